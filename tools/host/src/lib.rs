// SPDX-License-Identifier: GPL-2.0

//! What the AMFS core needs in order to run in a user program: the tools, and tests on the host.
//!
//! ```
//! use amfs_core::{mkfs, MkfsOptions, Volume};
//! use amfs_host::{Host, Image};
//!
//! let image = Image::in_memory(16 << 20);
//! mkfs::<Host>(&image, &MkfsOptions::default())?;
//! let volume = Volume::<Host>::open(image.clone(), true)?;
//! assert_eq!(volume.usage().inodes, 1);
//! # Ok::<(), amfs_core::MountError>(())
//! ```

#![forbid(unsafe_code)]

mod blocks;
mod image;
mod platform;

pub use image::Image;
pub use platform::{Host, HostArray, HostLock, HostVersions};
