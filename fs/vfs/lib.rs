// SPDX-License-Identifier: GPL-2.0

//! Safe wrappers for the VFS, mm and DAX interfaces that the `kernel` crate lacks.
//!
//! There is one file per kernel object. All of the module's `unsafe` code is here, and nothing
//! here knows the format of a volume.

pub mod address_space;
pub mod address_space_operations;
pub mod anon_file;
pub mod background;
mod bindings;
pub mod block_device;
pub mod compat;
pub mod crc32c;
pub mod dax;
pub mod descriptor;
pub mod directory;
pub mod export;
pub mod fiemap;
pub mod file;
pub mod file_attributes;
pub mod file_operations;
mod file_system;
pub mod folio;
pub mod freeze;
pub mod fs_context;
pub mod fs_parser;
pub mod fserror;
pub mod iattr;
pub mod inode;
mod inode_list;
pub mod inode_operations;
pub mod iov_iter;
pub mod kiocb;
mod lent;
pub mod log;
mod memory;
pub mod module;
pub mod names;
pub mod new_inode;
pub mod page_table;
pub mod percpu;
pub mod permission;
pub mod pmem;
mod pmem_address;
mod poison;
pub mod posix_acl;
pub mod random;
pub mod readahead;
pub mod rwsem;
mod site;
pub mod super_block;
pub mod super_operations;
pub mod sysfs;
pub mod table;
pub mod task;
pub mod time;
#[cfg(CONFIG_AMFS_TRACE)]
mod trace;
pub mod tracepoints;
pub mod uapi;
pub mod versions;
pub mod vm_operations;
pub mod vma;
mod weak_super_block;
mod write_queues;
pub mod xattr;

pub use file_system::FileSystem;
pub use inode::Inode;
pub use lent::CHUNK_PAGES;
pub use pmem::Pmem;
pub use rwsem::RwSem;
pub use super_block::SuperBlock;

/// The prefix of this crate's log lines, which the `pr_*` macros look for.
#[allow(dead_code)]
const __LOG_PREFIX: &[u8] = b"amfs\0";
