// SPDX-License-Identifier: GPL-2.0

//! Gives the core its surroundings: the two devices, the kernel's locks and memory, and the
//! handling of errors.

mod cold;
mod errno;
mod errors;
mod media;
mod platform;
mod reporter;

pub(crate) use cold::Cold;
pub(crate) use errno::{errno, mount_errno};
pub(crate) use errors::OnError;
pub(crate) use media::{Counter, Media};
pub(crate) use platform::{Array, Kernel};
