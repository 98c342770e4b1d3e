// SPDX-License-Identifier: GPL-2.0

//! The operations on an inode as a whole, from its creation to its deletion.

mod acl;
mod create;
mod evict;
mod load;
mod setattr;

pub(crate) use create::InodeAlloc;
pub use create::NewInode;
pub use setattr::Changes;
