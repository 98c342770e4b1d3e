// SPDX-License-Identifier: GPL-2.0

//! What AMFS keeps in DRAM for a volume, an inode and an open file.
//!
//! This layer holds data and answers questions about it. The layers above act on it.

mod acl;
mod acl_cache;
mod acl_options;
mod changers;
mod content;
mod file;
mod inode;
mod pins;
mod reclaim;
mod section;
mod stores;
mod stranded;
mod tier;
mod tier_options;
mod volume;
mod xattrs;

pub(crate) use acl::{Acl, AclState};
pub(crate) use acl_options::AclOptions;
pub(crate) use changers::{Change, Changers, Role, BY_BEGINNER};
pub(crate) use content::{ContentState, StackedWriter};
pub(crate) use file::{FileState, Refusal};
pub(crate) use inode::{sectors, time, timestamp, InodeData, InodeExt, Locked};
pub(crate) use pins::PinWatch;
pub(crate) use reclaim::{Reclaim, Sweep};
pub(crate) use section::{Ending, Owner, Section, Style};
pub(crate) use stores::{Slots, StoreHistory, MAX_AHEAD};
pub(crate) use stranded::{Stranded, StrandedSummary};
pub(crate) use tier::{can_demote, is_above, Tiering};
pub(crate) use tier_options::TierOptions;
pub(crate) use volume::{Core, Reservation, Volume, DEFAULT_PREFAULT};
pub(crate) use xattrs::XattrIndex;
