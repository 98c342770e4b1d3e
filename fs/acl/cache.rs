// SPDX-License-Identifier: GPL-2.0

//! Gets an inode's decoded list from the cache, or from media.

use crate::{
    device::{errno, Counter},
    state::{Acl, AclState, InodeExt},
    Inode,
};
use amfs_core::acl::{Model, Origin};
use amfs_vfs::task::NoFsReclaim;
use kernel::{prelude::*, sync::Arc};

/// Uses an inode's list if that is cached and short. This never sleeps, so a path walk stays under
/// RCU.
pub(super) fn with_cached<R>(state: &AclState, with: impl FnOnce(&Acl) -> R) -> Option<R> {
    /// Bounds the time for which the spinlock is held.
    const MOST_ENTRIES: usize = 256;

    let handle = state.list.lock();
    let list = &handle.as_ref()?.list;
    (list.entries().len() <= MOST_ENTRIES).then(|| with(list))
}

/// The rich or converted list of an inode, and the counter for where it came from. There is none
/// if the inode has just got another model.
pub(super) fn list_of(inode: &Inode) -> Result<Option<(Arc<Acl>, Counter)>> {
    let (state, volume) = (&inode.data().acl, inode.volume());
    if let Some(handle) = &*state.list.lock() {
        return Ok(Some((handle.list.clone(), Counter::ChecksByCache)));
    }

    let locked = inode.read();
    if !matches!(locked.acl_summary().model, Model::Rich | Model::Posix) {
        return Ok(None);
    }
    let (acl, origin) = volume.core.access_acl(&locked).map_err(errno)?;
    // Reclaim may evict an inode, which takes a tree lock and the cache's.
    let no_reclaim = NoFsReclaim::enter();
    let handle = volume.acls.share(acl)?;
    let list = handle.list.clone();
    let earlier = state.list.lock().replace(handle);
    earlier.into_iter().for_each(|one| volume.acls.release(one));
    drop((no_reclaim, locked));

    if matches!(origin, Origin::Converted(entries) if volume.acl_settings.stores(entries)) {
        store_conversion(inode);
    }
    Ok(Some((list, Counter::ChecksFromMedia)))
}

/// This only saves time, so it neither waits for a thaw nor minds a full or read-only volume.
fn store_conversion(inode: &Inode) {
    if let Some(_thawed) = inode.super_block().try_start_intwrite() {
        let _ = inode.core().store_conversion(&mut inode.lock());
    }
}
