// SPDX-License-Identifier: GPL-2.0

//! An open volume, and the state that belongs to no one file.

use crate::error::{Error, MountError, Result};
use crate::format::{
    seal, VolumeState, CHANGE_COUNTER_BITS, INODE_SLOTS, LABEL_MAX, STATE_BLOCK, SUPERBLOCK,
};
use crate::geometry::Geometry;
use crate::inode::InodeTable;
use crate::journal::Journal;
use crate::platform::{Lock, LockClass, Media, MediaExt, Platform};
use crate::space::Allocator;
use crate::superblock;
use crate::tier::{Pairing, Tier};
use crate::units::Ino;
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};
use zerocopy::{FromZeros, IntoBytes};

/// How full a volume is. The emergency reserve counts as neither total nor free.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Usage {
    /// Blocks that files can take, on both devices.
    pub blocks: u64,
    /// Those of them that are neither used nor promised.
    pub free_blocks: u64,
    /// Inodes that exist.
    pub inodes: u64,
    /// Inodes that the free blocks could hold.
    pub free_inodes: u64,
}

/// An open volume.
pub struct Volume<P: Platform> {
    pub(crate) media: P::Media,
    pub(crate) geometry: Geometry,
    pub(crate) hash_key: [u64; 2],
    pub(crate) journal: Journal<P>,
    pub(crate) allocator: Allocator<P>,
    pub(crate) inodes: InodeTable<P>,
    /// As in the superblock. [`Self::pairing`] adds what the state says.
    pub(crate) pairing: Option<Pairing>,
    uuid: [u8; 16],
    root: Ino,
    pub(crate) read_only_features: u64,
    pub(crate) state: P::Lock<VolumeState>,
    pub(crate) writable: AtomicBool,
    shut_down: AtomicBool,
    /// Until the volume is first writable, every orphan was left by an earlier mount.
    was_writable: AtomicBool,
    pub(crate) last_change: AtomicU64,
    generation_salt: AtomicU32,
}

impl<P: Platform> Volume<P> {
    /// Opens a volume read-only. It writes only to finish what a crash left in the journal, and
    /// fails instead unless `may_recover`.
    pub fn open(media: P::Media, may_recover: bool) -> Result<Self, MountError> {
        let volume = Self::unloaded(media)?;
        volume.recover(may_recover)?;
        volume.load_state()?;
        volume.load_allocator()?;
        volume.load_inode_table()?;
        Ok(volume)
    }

    /// A volume of which only the superblock has been read. It has no free block.
    pub(crate) fn unloaded(media: P::Media) -> Result<Self, MountError> {
        let (found, geometry) = superblock::read::<P>(&media, SUPERBLOCK)?;
        Ok(Self {
            media,
            geometry,
            hash_key: found.hash_key.map(Into::into),
            journal: Journal::new(&geometry)?,
            allocator: Allocator::new(&geometry)?,
            inodes: InodeTable::new(&geometry)?,
            pairing: Pairing::of(&found),
            uuid: found.uuid,
            root: Ino(found.root.get()),
            read_only_features: found.read_only.get(),
            state: Lock::new(VolumeState::new_zeroed(), LockClass::State)?,
            writable: AtomicBool::new(false),
            shut_down: AtomicBool::new(false),
            was_writable: AtomicBool::new(false),
            last_change: AtomicU64::new(0),
            generation_salt: AtomicU32::new(0),
        })
    }

    pub(crate) fn load_state(&self) -> Result {
        let state: VolumeState = self.media.get(STATE_BLOCK.addr())?;
        if state.checksum != seal::<P>(STATE_BLOCK.0, &state) {
            return Err(self
                .media
                .corrupt("bad checksum of the volume state", STATE_BLOCK.addr()));
        }
        *self.state.lock() = state;
        Ok(())
    }

    pub(crate) fn change_state(
        &self,
        change: impl FnOnce(&mut VolumeState),
    ) -> Result<VolumeState> {
        let mut current = self.state.lock();
        let mut state = *current;
        change(&mut state);
        state.checksum = seal::<P>(STATE_BLOCK.0, &state);
        let mut txn = self.begin()?;
        txn.store(STATE_BLOCK.addr(), state.as_bytes())?;
        txn.commit();
        *current = state;
        Ok(state)
    }

    /// Allows changes. `epoch` is a random number that names this mount.
    ///
    /// The first time, this deletes the files that an earlier mount left unlinked but open.
    pub fn make_writable(&self, epoch: u64) -> Result<(), MountError> {
        if self.read_only_features != 0 {
            return Err(MountError::ReadOnlyFeatures(self.read_only_features));
        }
        self.writable.store(true, Relaxed);
        let state = self.change_state(|state| state.begin_mount(epoch))?;
        // A mark may have been taken already.
        self.last_change
            .fetch_max(state.mounts.get() << CHANGE_COUNTER_BITS, Relaxed);
        self.generation_salt.store(epoch as u32, Relaxed);
        if !self.was_writable.swap(true, Relaxed) {
            self.delete_orphans();
        }
        Ok(())
    }

    /// Makes later changes fail with [`Error::ReadOnly`].
    pub fn make_read_only(&self) {
        // The VFS does not wait for a mark that is being taken, as it does for other changes.
        let _no_mark = self.state.lock();
        self.writable.store(false, Relaxed);
    }

    /// Makes later changes fail with [`Error::ShutDown`], for good. The media then stays as a
    /// power cut would leave it.
    pub fn shut_down(&self) {
        self.shut_down.store(true, Relaxed);
    }

    /// Fails if the volume has been shut down.
    pub fn check_alive(&self) -> Result {
        if self.shut_down.load(Relaxed) {
            return Err(Error::ShutDown);
        }
        Ok(())
    }

    /// Fails unless the volume may be changed.
    pub fn check_writable(&self) -> Result {
        self.check_alive()?;
        if !self.writable.load(Relaxed) || !self.media.allows_changes() {
            return Err(Error::ReadOnly);
        }
        Ok(())
    }

    /// The memory that the volume lives in.
    pub fn media(&self) -> &P::Media {
        &self.media
    }

    /// The same, for a caller that has yet to give it the cold device.
    pub fn media_mut(&mut self) -> &mut P::Media {
        &mut self.media
    }

    /// The root directory.
    pub fn root(&self) -> Ino {
        self.root
    }

    /// The volume's identity.
    pub fn uuid(&self) -> [u8; 16] {
        self.uuid
    }

    /// The label, padded with zeros.
    pub fn label(&self) -> [u8; LABEL_MAX] {
        self.state.lock().label
    }

    /// Replaces the label.
    pub fn set_label(&self, label: &[u8]) -> Result {
        let label = padded_label(label)?;
        self.change_state(|state| state.label = label).map(drop)
    }

    /// Whether any inode may ever have been given a rich ACL.
    pub fn has_rich_acls(&self) -> bool {
        self.state.lock().has_rich_acls != 0
    }

    /// Comes before that.
    pub fn note_rich_acls(&self) -> Result {
        if !self.has_rich_acls() {
            self.change_state(|state| state.has_rich_acls = 1.into())?;
        }
        Ok(())
    }

    /// How full the volume is.
    pub fn usage(&self) -> Usage {
        self.reclaim_unpinned();
        let [fast, cold] = [Tier::Fast, Tier::Cold].map(|tier| self.room(tier));
        let free_blocks = fast.free + cold.free;
        Usage {
            blocks: fast.blocks + cold.blocks,
            free_blocks,
            inodes: self.inodes.count(),
            free_inodes: free_blocks.min(fast.blocks) * (INODE_SLOTS - 1),
        }
    }

    /// A change number above all earlier ones, those of earlier mounts included.
    pub(crate) fn next_change(&self) -> u64 {
        self.last_change.fetch_add(1, Relaxed).wrapping_add(1)
    }

    pub(crate) fn next_generation(&self) -> u32 {
        (self.next_change() as u32).wrapping_add(self.generation_salt.load(Relaxed))
    }
}

pub(crate) fn padded_label(label: &[u8]) -> Result<[u8; LABEL_MAX]> {
    let mut padded = [0; LABEL_MAX];
    padded
        .get_mut(..label.len())
        .ok_or(Error::Invalid)?
        .copy_from_slice(label);
    Ok(padded)
}
