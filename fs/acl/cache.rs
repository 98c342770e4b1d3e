// SPDX-License-Identifier: GPL-2.0

//! Decoded lists. Inodes that have the same one share it, and it goes with the last of them, so the
//! inode cache's shrinker reclaims it.

use super::{Acl, State};
use crate::{error::errno, inode::InodeExt, media::Counter, Inode};
use amfs_core::acl::{Model, Origin};
use amfs_vfs::task::NoFsReclaim;
use kernel::{
    new_mutex,
    prelude::*,
    rbtree::RBTree,
    sync::{Arc, Mutex},
};

/// An inode's share of a list. It ends in [`Cache::release`].
pub(super) struct Handle {
    list: Arc<Acl>,
    /// Where the cache has the list, unless another with the same digest was there first.
    key: Option<u64>,
}

struct Shared {
    list: Arc<Acl>,
    inodes: usize,
}

/// The lists of one volume, by their digests.
#[pin_data]
pub(crate) struct Cache {
    #[pin]
    lists: Mutex<RBTree<u64, Shared>>,
}

impl Cache {
    pub(crate) fn new() -> impl PinInit<Self> {
        pin_init!(Self { lists <- new_mutex!(RBTree::new()) })
    }

    fn share(&self, acl: Acl) -> Result<Handle> {
        let digest = acl.digest();
        let mut lists = self.lists.lock();
        let (list, key) = match lists.get_mut(&digest) {
            Some(shared) if shared.list.entries() == acl.entries() => {
                shared.inodes += 1;
                (shared.list.clone(), Some(digest))
            }
            Some(_) => (Arc::new(acl, GFP_KERNEL_ACCOUNT)?, None),
            None => {
                let list = Arc::new(acl, GFP_KERNEL_ACCOUNT)?;
                let shared = Shared {
                    list: list.clone(),
                    inodes: 1,
                };
                lists.try_create_and_insert(digest, shared, GFP_KERNEL_ACCOUNT)?;
                (list, Some(digest))
            }
        };
        Ok(Handle { list, key })
    }

    pub(super) fn release(&self, handle: Handle) {
        let Some(key) = handle.key else { return };
        let mut lists = self.lists.lock();
        match lists.get_mut(&key) {
            Some(Shared {
                inodes: inodes @ 2..,
                ..
            }) => *inodes -= 1,
            _ => drop(lists.remove(&key)),
        }
    }
}

/// Uses an inode's list if that is cached and short. This never sleeps, so a path walk stays under
/// RCU.
pub(super) fn with_cached<R>(state: &State, with: impl FnOnce(&Acl) -> R) -> Option<R> {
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
    if let Some(_thawed) = inode.super_block().try_start_internal() {
        let _ = inode.core().store_conversion(&mut inode.lock());
    }
}
