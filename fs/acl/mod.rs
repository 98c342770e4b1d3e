// SPDX-License-Identifier: GPL-2.0

//! Access control: modes, POSIX lists and rich lists. `Documentation/acls.md` has the model.

mod cache;
mod check;
mod names;
mod posix;
mod rich;

pub(crate) use check::{is_append_only, may_write_user_xattr, require, Caller};
pub(crate) use names::{may_add, may_remove};
pub(crate) use posix::{view as posix_view, xattr as posix_xattr};
pub(crate) use rich::{after_chmod, get, inherit, set, Route};

use crate::{
    device::errno,
    state::{InodeExt, Locked, Reservation},
    Inode,
};
use amfs_core::{acl::Model, Changes};
use kernel::prelude::*;

/// Commits `changes`, which may bear on access. `show` puts the new mode and any POSIX lists in the
/// VFS's inode. The caller holds `i_rwsem`.
///
/// A check that runs meanwhile follows the old state or the new one. The mode is never in charge
/// while it is only the summary of a rich list.
pub(crate) fn commit(
    reservation: &Reservation<'_>,
    inode: &Inode,
    locked: &mut Locked<'_>,
    changes: &Changes<'_>,
    show: impl FnOnce(),
) -> Result {
    inode
        .core()
        .update(reservation, locked, changes)
        .map_err(errno)?;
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
    state.set_named(None);
    if let Some(handle) = list {
        inode.volume().acls.release(handle);
    }
}
