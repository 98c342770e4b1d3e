// SPDX-License-Identifier: GPL-2.0

//! Access control: modes, POSIX lists and rich lists. `Documentation/acls.md` has the model.
//!
//! An inode keeps its summary where a path walk can read it without a lock. Its decoded list is
//! cached only once a check has needed it.

mod cache;
mod check;
mod names;
mod options;
mod posix;
mod rich;

pub(crate) use cache::Cache;
pub(crate) use check::{is_append_only, may_write_user_xattr, require, Caller};
pub(crate) use names::{may_add, may_remove};
pub(crate) use options::{Options, Settings};
pub(crate) use posix::{view as posix_view, xattr as posix_xattr};
pub(crate) use rich::{after_chmod, get, inherit, set, Route};

use crate::{
    error::errno,
    inode::{InodeExt, Locked},
    platform::Kernel,
    Inode,
};
use amfs_core::{
    acl::{Bounds, Class, Model, Rights, Summary},
    Changes,
};
use amfs_vfs::task::Process;
use core::sync::atomic::{
    AtomicU32,
    Ordering::{Acquire, Release},
};
use kernel::{new_spinlock, prelude::*, sync::SpinLock};

type Acl = amfs_core::acl::Acl<Kernel>;

const RIGHTS_BITS: u32 = Rights::ALL.bits().count_ones();

fn pack(model: Model, Bounds { floor, ceiling }: Bounds) -> u32 {
    let word = ((model as u32) << RIGHTS_BITS) | u32::from(ceiling.bits());
    (word << RIGHTS_BITS) | u32::from(floor.bits())
}

fn words(summary: &Summary) -> [u32; 4] {
    let [owner, group, other] = summary.classes;
    [owner, group, other, summary.of_everybody()].map(|bounds| pack(summary.model, bounds))
}

/// What an inode carries for access control.
#[pin_data]
pub(crate) struct State {
    /// The model and the bounds of each class, and then of everybody. A check is answered from one
    /// word, and so sees no mixture.
    summary: [AtomicU32; 4],
    /// Filled under the shared tree lock, and emptied under the exclusive one.
    #[pin]
    list: SpinLock<Option<cache::Handle>>,
    /// The process that set the list by [`Route::Backup`], and may go on to set the mode.
    #[pin]
    restorer: SpinLock<Option<Process>>,
}

impl State {
    pub(crate) fn new(summary: Summary) -> impl PinInit<Self> {
        pin_init!(Self {
            summary: words(&summary).map(AtomicU32::new),
            list <- new_spinlock!(None),
            restorer <- new_spinlock!(None),
        })
    }

    pub(crate) fn model(&self) -> Model {
        self.of(Class::Other).0
    }

    fn of(&self, class: Class) -> (Model, Bounds) {
        Self::unpack(&self.summary[class as usize])
    }

    fn of_everybody(&self) -> (Model, Bounds) {
        Self::unpack(&self.summary[Class::ALL.len()])
    }

    fn unpack(word: &AtomicU32) -> (Model, Bounds) {
        let word = word.load(Acquire);
        let rights =
            |word: u32| Rights::from_bits(word as u16 & Rights::ALL.bits()).unwrap_or(Rights::NONE);
        let (floor, ceiling) = (rights(word), rights(word >> RIGHTS_BITS));
        let model = Model::of((word >> (2 * RIGHTS_BITS)) as u8);
        (model, Bounds { floor, ceiling })
    }

    fn publish(&self, summary: &Summary) {
        for (word, value) in self.summary.iter().zip(words(summary)) {
            word.store(value, Release);
        }
    }
}

/// Commits `changes`, which may bear on access. `show` puts the new mode and any POSIX lists in the
/// VFS's inode. The caller holds `i_rwsem`.
///
/// A check that runs meanwhile follows the old state or the new one. The mode is never in charge
/// while it is only the summary of a rich list.
pub(crate) fn commit(
    inode: &Inode,
    locked: &mut Locked<'_>,
    changes: &Changes<'_>,
    show: impl FnOnce(),
) -> Result {
    inode.core().update(locked, changes).map_err(errno)?;
    let (state, summary) = (&inode.data().acl, locked.acl_summary());
    if !changes.xattrs.is_empty() {
        forget(inode);
    }
    if summary.model == Model::Rich {
        inode.let_lookups_trust_mode(false);
        state.publish(&summary);
        show();
    } else {
        show();
        state.publish(&summary);
    }
    Ok(())
}

/// Drops what an inode has cached. The caller holds its tree lock exclusively.
pub(crate) fn forget(inode: &Inode) {
    let state = &inode.data().acl;
    let (list, _restorer) = (state.list.lock().take(), state.restorer.lock().take());
    if let Some(handle) = list {
        inode.volume().acls.release(handle);
    }
}
