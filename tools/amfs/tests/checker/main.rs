// SPDX-License-Identifier: GPL-2.0

//! Damages a sound volume in one way at a time, and expects the checker to say what happened and
//! the repair to undo it.

mod cold;
mod directories;
mod extents;
mod growth;
mod inline;
mod inodes;
mod repair;
mod sample;
mod volume;
