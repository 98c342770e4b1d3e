// SPDX-License-Identifier: GPL-2.0

//! Runs the tools on image files, as a user does.

mod administration;
mod bench;
mod cold;
mod signatures;
mod volume;
