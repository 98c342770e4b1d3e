// SPDX-License-Identifier: GPL-2.0

//! The AMFS format and its algorithms.
//!
//! This crate is the file system. The kernel module and the tools both compile it, and it reaches
//! them only through [`Platform`] and [`Media`].
//!
//! Every operation is a method of [`Volume`] on one or more [`Inode`]s. Unless the file has a write
//! section, an operation that succeeds is durable and one that fails has changed nothing.
//!
//! # Lock order
//!
//! 1. The caller's lock on each [`Inode`], which `&mut Inode` stands for.
//! 2. [`LockClass::State`] or [`LockClass::InodeGroup`].
//! 3. [`LockClass::Lane`].
//! 4. [`LockClass::BlockGroup`] or [`LockClass::Heat`].
//!
//! Whatever a transaction changes stays locked until its record is retired. So the records that a
//! crash leaves in different lanes are independent, and recovery may replay them in any order.

#![no_std]
#![forbid(unsafe_code)]

#[cfg(feature = "check")]
extern crate alloc;

pub mod acl;
#[cfg(feature = "check")]
pub mod check;
mod directory;
mod error;
mod file;
pub mod format;
mod geometry;
mod history;
mod inode;
mod journal;
mod mkfs;
mod names;
mod platform;
#[cfg(feature = "check")]
pub mod repair;
#[cfg(feature = "check")]
pub mod reshape;
mod shards;
mod space;
mod superblock;
pub mod tier;
mod tree;
mod units;
mod volume;
mod xattr;

pub use directory::{Directory, Entry, FIRST_COOKIE};
pub use error::{Damage, Error, MountError, Result};
pub use file::{
    DirtyPage, DirtyPages, Mapping, Member, PageCopier, Repacked, Snapshot, Storage,
    COMPARED_PAGES, MAX_ATOMIC_WRITE, MAX_COMMIT_FILES, MAX_SNAPSHOTS,
};
pub use history::{Changed, Continuity, Mark, MARKED_MOUNTS};
pub use inode::{Attributes, Changes, Inode, Kind, NewInode};
pub use mkfs::{mkfs, Blueprint};
pub use names::{Rename, Target};
pub use platform::{Array, Lock, LockClass, Media, Platform, Source};
pub use space::{Census, Prealloc, PreallocError};
pub use units::{Addr, Block, Extent, Ino, Page, Time, BLOCK_BYTES, BLOCK_SIZE};
pub use volume::{Usage, Volume};
pub use xattr::{Namespace, Xattr, XattrName};
