// SPDX-License-Identifier: GPL-2.0

//! Safe wrappers for the VFS, mm and DAX interfaces that the `kernel` crate lacks.
//!
//! There is one file per kernel object. All of the module's `unsafe` code is here, and nothing
//! here knows the format of a volume.

mod bindings;
pub mod export;
pub mod file_attributes;
pub mod file_system;
pub mod fs_context;
pub mod iattr;
pub mod inode;
pub mod inode_operations;
pub mod names;
pub mod new_inode;
pub mod posix_acl;
pub mod super_block;
pub mod super_operations;
pub mod table;
pub mod time;
pub mod uapi;
pub mod xattr;

pub use file_system::FileSystem;
pub use inode::Inode;
pub use super_block::SuperBlock;

/// The prefix of this crate's log lines, which the `pr_*` macros look for.
#[allow(dead_code)]
const __LOG_PREFIX: &[u8] = b"amfs\0";
