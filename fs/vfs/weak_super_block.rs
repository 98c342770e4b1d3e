// SPDX-License-Identifier: GPL-2.0

//! A weak reference to a superblock, for callbacks that may outlive the mount.

use crate::bindings;
use kernel::{prelude::*, revocable::Revocable, sync::Arc};

struct Address(*mut bindings::super_block);

// SAFETY: Any task may use a superblock.
unsafe impl Send for Address {}
// SAFETY: As above.
unsafe impl Sync for Address {}

/// A reference that does not keep the superblock alive. It stops working when the superblock's
/// [`Revoker`] revokes it.
#[derive(Clone)]
pub(crate) struct WeakSuperBlock(Arc<Revocable<Address>>);

impl WeakSuperBlock {
    /// Calls `access`, which must not sleep, unless the reference has been revoked. The superblock
    /// is live during the call. If `access` acquires `s_umount`, the superblock is also mounted.
    pub(crate) fn with<R>(
        &self,
        access: impl FnOnce(*mut bindings::super_block) -> R,
    ) -> Option<R> {
        self.0.try_access_with(|address| access(address.0))
    }
}

/// Hands out the weak references to one superblock. Dropping it revokes them.
pub(crate) struct Revoker(Arc<Revocable<Address>>);

impl Revoker {
    /// # Safety
    ///
    /// The result must be dropped before `raw` is freed. Until then, `s_umount` must be held
    /// exclusively whenever `raw` is not a mounted [`SuperBlock`](crate::SuperBlock).
    pub(crate) unsafe fn new(raw: *mut bindings::super_block) -> Result<Self> {
        Arc::pin_init(Revocable::new(Address(raw)), GFP_KERNEL).map(Self)
    }

    pub(crate) fn downgrade(&self) -> WeakSuperBlock {
        WeakSuperBlock(self.0.clone())
    }

    /// Revokes all weak references. The first call waits for an RCU grace period.
    pub(crate) fn revoke(&self) {
        self.0.revoke();
    }
}

impl Drop for Revoker {
    fn drop(&mut self) {
        self.revoke();
    }
}
