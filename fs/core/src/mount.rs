// SPDX-License-Identifier: GPL-2.0

//! Opens a volume, and makes it writable.

use crate::format::CHANGE_COUNTER_BITS;
use crate::mount_error::MountError;
use crate::platform::Platform;
use crate::superblock_update;
use crate::volume::Volume;
use core::sync::atomic::Ordering::Relaxed;

impl<P: Platform> Volume<P> {
    /// Opens a volume read-only. It writes only to finish what a crash has interrupted, and
    /// fails instead unless `may_recover`.
    pub fn open(media: P::Media, may_recover: bool) -> Result<Self, MountError> {
        superblock_update::recover::<P>(&media, may_recover)?;
        let volume = Self::unloaded(media)?;
        volume.journal.recover(may_recover)?;
        volume.load_state()?;
        volume.allocator().load()?;
        volume.inodes.load(&volume.journal)?;
        Ok(volume)
    }

    /// Allows changes. `epoch` is a random number that names this mount.
    ///
    /// The first time, this deletes the files that an earlier mount left unlinked but open.
    pub fn make_writable(&self, epoch: u64) -> Result<(), MountError> {
        if self.read_only_features != 0 {
            return Err(MountError::ReadOnlyFeatures(self.read_only_features));
        }
        self.disk().set_writable(true);
        let state = self.change_state(|state| state.begin_mount(epoch))?;
        // A mark may have been taken already.
        self.journal
            .last_change
            .fetch_max(state.mounts.get() << CHANGE_COUNTER_BITS, Relaxed);
        self.generation_salt.store(epoch as u32, Relaxed);
        if !self.was_writable.swap(true, Relaxed) {
            self.delete_orphans();
        }
        Ok(())
    }
}
