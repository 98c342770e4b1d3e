// SPDX-License-Identifier: GPL-2.0

//! The AMFS format and its algorithms.
//!
//! This crate is the file system. The kernel module and the tools both compile it, and it reaches
//! them only through [`Platform`] and [`Media`].
//!
//! Every operation is a method of [`Volume`] on one or more [`Inode`]s. Unless the file has a write
//! section, an operation that succeeds is durable and one that fails has changed nothing. An
//! operation that may allocate takes a [`Reservation`], which tells the caller what was missing if
//! space runs out.
//!
//! # Lock order
//!
//! 1. The caller's lock on each [`Inode`], which `&mut Inode` stands for.
//! 2. [`LockClass::State`] or [`LockClass::InodeGroup`].
//! 3. [`LockClass::Growth`].
//! 4. [`LockClass::Lane`].
//! 5. [`LockClass::BlockGroup`] or [`LockClass::Heat`].
//!
//! Whatever a transaction changes stays locked until its record is retired. So the records that a
//! crash leaves in different lanes are independent, and recovery may replay them in any order.

#![no_std]
#![forbid(unsafe_code)]

#[cfg(feature = "check")]
extern crate alloc;

// The layers, from the bottom up. A module may use only those of an earlier group. The test in
// `xtask/tests/layers.rs` reads this list and enforces that.
mod kind;
mod units;
mod xattr_name;

mod error;

mod platform;

pub mod format;
mod shards;

pub mod acl;
mod geometry;
mod mount_error;
mod pairing;

mod bitmap;
pub mod error_record;
mod superblock;

mod disk;
mod superblock_update;

mod tree;

mod space;

mod journal;

mod inode_table;
mod shadow;

mod inode;

mod volume;

mod file;
mod history;

mod directory;
pub mod tier;
mod xattr;

mod inode_ops;

mod grow;
mod mkfs;
mod mount;
mod namei;

#[cfg(feature = "check")]
pub mod check;

#[cfg(feature = "check")]
pub mod offline;

#[cfg(feature = "check")]
pub mod repair;

pub use directory::{Directory, Entry, FIRST_COOKIE};
pub use error::{Damage, Error, Result};
pub use file::{
    DefragStep, DirtyPages, Mapping, Member, Snapshot, StagedWrite, Storage, COMPARED_PAGES,
    MAX_ATOMIC_WRITE, MAX_COMMIT_FILES, MAX_SNAPSHOTS,
};
pub use grow::GrowError;
pub use history::{Changed, Continuity, Mark, MARKED_MOUNTS};
pub use inode::{Attributes, Inode};
pub use inode_ops::{Changes, NewInode};
pub use kind::Kind;
pub use mkfs::{mkfs, MkfsOptions};
pub use mount_error::MountError;
pub use namei::{Rename, Target};
pub use platform::{Array, Line, Lock, LockClass, Media, Platform, Source, Versions, CACHE_LINE};
pub use space::{FreeSpaceHistogram, Prealloc, PreallocError, Reservation, Shortage};
pub use units::{Addr, Block, Extent, Ino, Page, Time, BLOCK_BYTES, BLOCK_SIZE};
pub use volume::{Usage, Volume};
pub use xattr::XattrIndex;
pub use xattr_name::{Namespace, Xattr, XattrName};
