// SPDX-License-Identifier: GPL-2.0

//! Decoded lists. Inodes that have the same one share it, and it goes with the last of them, so the
//! inode cache's shrinker reclaims it.

use super::acl::Acl;
use kernel::{
    new_mutex,
    prelude::*,
    rbtree::RBTree,
    sync::{Arc, Mutex},
};

/// An inode's share of a list. It ends in [`AclCache::release`].
pub(crate) struct AclHandle {
    pub(crate) list: Arc<Acl>,
    /// Where the cache has the list, unless another with the same digest was there first.
    key: Option<u64>,
}

struct Shared {
    list: Arc<Acl>,
    inodes: usize,
}

/// The lists of one volume, by their digests.
#[pin_data]
pub(crate) struct AclCache {
    #[pin]
    lists: Mutex<RBTree<u64, Shared>>,
}

impl AclCache {
    pub(crate) fn new() -> impl PinInit<Self> {
        pin_init!(Self { lists <- new_mutex!(RBTree::new()) })
    }

    pub(crate) fn share(&self, acl: Acl) -> Result<AclHandle> {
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
        Ok(AclHandle { list, key })
    }

    pub(crate) fn release(&self, handle: AclHandle) {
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
