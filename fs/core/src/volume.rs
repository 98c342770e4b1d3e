// SPDX-License-Identifier: GPL-2.0

//! An open volume: the public face of the layers below, and the state that belongs to no one file.

use crate::disk::Disk;
use crate::error::{Error, Result};
use crate::format::{struct_checksum, VolumeState, FANOUT, LABEL_MAX, STATE_BLOCK, SUPERBLOCK};
use crate::geometry::Geometry;
use crate::inode::Inode;
use crate::inode_table::InodeTable;
use crate::journal::{Journal, Transaction};
use crate::mount_error::MountError;
use crate::pairing::Pairing;
use crate::platform::{Lock, LockClass, MediaExt, Platform};
use crate::space::{
    Allocator, FreeSpaceHistogram, Prealloc, Reservation, ReserveClass, Tier, TierUsage,
};
use crate::superblock;
use crate::tree::{Roots, Tree};
use crate::units::{Ino, Time, BLOCK_BYTES};
use core::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use zerocopy::{FromZeros, IntoBytes};

/// How many empty files with short names take one block, with their entries in a directory.
const INODES_PER_BLOCK: u64 = 12;

/// How full a volume is. The emergency reserve counts as neither total nor free.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Usage {
    /// Blocks that files can take, on both devices.
    pub blocks: u64,
    /// Those of them that are neither used nor reserved.
    pub free_blocks: u64,
    /// Inodes that exist.
    pub inodes: u64,
    /// Empty files that the free blocks could hold.
    pub free_inodes: u64,
}

/// An open volume.
pub struct Volume<P: Platform> {
    /// It owns the allocator, which owns the disk.
    pub(crate) journal: Journal<P>,
    pub(crate) inodes: InodeTable<P>,
    pub(crate) hash_key: [u64; 2],
    /// As in the superblock. [`Self::pairing`] adds what has changed since the mount.
    pub(crate) pairing: Option<Pairing>,
    uuid: [u8; 16],
    root: Ino,
    pub(crate) read_only_features: u64,
    pub(crate) state: P::Lock<VolumeState>,
    /// Until the volume is first writable, every orphan was left by an earlier mount.
    pub(crate) was_writable: AtomicBool,
    pub(crate) generation_salt: AtomicU32,
}

impl<P: Platform> Volume<P> {
    /// A volume of which only the superblock has been read. It has no free block.
    pub(crate) fn unloaded(media: P::Media) -> Result<Self, MountError> {
        let (found, geometry) = superblock::read::<P>(&media, SUPERBLOCK)?;
        Ok(Self {
            hash_key: found.hash_key.map(Into::into),
            journal: Journal::new(Allocator::new(Disk::new(media, geometry)?)?)?,
            inodes: InodeTable::new(&geometry)?,
            pairing: Pairing::of(&found),
            uuid: found.uuid,
            root: Ino(found.root.get()),
            read_only_features: found.read_only.get(),
            state: Lock::new(VolumeState::new_zeroed(), LockClass::State)?,
            was_writable: AtomicBool::new(false),
            generation_salt: AtomicU32::new(0),
        })
    }

    pub(crate) fn load_state(&self) -> Result {
        let state: VolumeState = self.media().get(STATE_BLOCK.addr())?;
        if state.checksum != struct_checksum::<P>(STATE_BLOCK.0, &state) {
            return Err(self
                .media()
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
        state.checksum = struct_checksum::<P>(STATE_BLOCK.0, &state);
        let mut txn = self.begin()?;
        txn.store(STATE_BLOCK.addr(), state.as_bytes())?;
        txn.commit();
        *current = state;
        Ok(state)
    }

    /// Makes later changes fail with [`Error::ReadOnly`].
    pub fn make_read_only(&self) {
        // The VFS does not wait for a mark that is being taken, as it does for other changes.
        let _no_mark = self.state.lock();
        self.disk().set_writable(false);
    }

    /// Makes later changes fail with [`Error::ShutDown`], for good. The media then stays as a
    /// power cut would leave it.
    pub fn shut_down(&self) {
        self.disk().shut_down();
    }

    /// Fails if the volume has been shut down.
    #[inline]
    pub fn check_alive(&self) -> Result {
        self.disk().check_alive()
    }

    /// Fails unless the volume may be changed.
    #[inline]
    pub fn check_writable(&self) -> Result {
        self.disk().check_writable()
    }

    /// The memory that the volume lives in.
    #[inline]
    pub fn media(&self) -> &P::Media {
        &self.disk().media
    }

    /// The same, for a caller that has yet to give it the cold device.
    pub fn media_mut(&mut self) -> &mut P::Media {
        &mut self.journal.allocator.disk.media
    }

    #[inline]
    pub(crate) fn allocator(&self) -> &Allocator<P> {
        &self.journal.allocator
    }

    #[inline]
    pub(crate) fn disk(&self) -> &Disk<P> {
        self.journal.disk()
    }

    #[inline]
    pub(crate) fn geometry(&self) -> &Geometry {
        self.disk().geometry()
    }

    #[inline]
    pub(crate) fn tree<'a>(&'a self, roots: impl Into<Roots<'a>>) -> Tree<'a, P> {
        Tree::new(self.disk(), roots)
    }

    #[inline]
    pub(crate) fn begin(&self) -> Result<Transaction<'_, P>> {
        self.journal.begin()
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

    /// How full the volume is, if it `may_demote` more data or else if it has none that could move.
    pub fn usage_if(&self, may_demote: bool) -> Usage {
        self.allocator().reclaim_unpinned();
        let [fast, cold] = [Tier::Fast, Tier::Cold].map(|tier| self.tier_usage(tier));
        let (inodes, overdraft) = (self.inodes.count(), self.allocator().overdraft());
        let free_blocks = fast.free + cold.free.saturating_sub(overdraft);
        // Inodes, directories and nodes stay in persistent memory.
        let most_for_metadata = if may_demote {
            free_blocks
                .min(fast.blocks.saturating_sub(inodes / INODES_PER_BLOCK))
                .max(fast.free)
        } else {
            fast.free
        };
        Usage {
            blocks: fast.blocks + cold.blocks,
            free_blocks: free_blocks.min(most_for_metadata * FANOUT),
            inodes,
            free_inodes: most_for_metadata * INODES_PER_BLOCK,
        }
    }

    /// How full the volume is.
    pub fn usage(&self) -> Usage {
        self.usage_if(true)
    }

    /// How full a tier is. The emergency reserve counts as neither total nor free, and so does the
    /// unused part of a cold device that is missing.
    pub fn tier_usage(&self, tier: Tier) -> TierUsage {
        self.allocator().tier_usage(tier)
    }

    /// How the free space is laid out. On a busy volume this is not of one instant.
    pub fn free_space(&self) -> FreeSpaceHistogram {
        self.allocator().free_space()
    }

    /// An empty reservation, for one operation.
    #[inline]
    pub fn reservation(&self) -> Reservation<'_, P> {
        Reservation::new(self.allocator())
    }

    /// How many blocks of persistent memory are free and not reserved, the emergency reserve included.
    pub fn available_blocks(&self) -> u64 {
        self.allocator().available_to(ReserveClass::Reclaim)
    }

    /// Whether `blocks` could be set aside for a change that may never come, and still leave more for any
    /// other purpose.
    #[inline]
    pub fn can_spare(&self, blocks: u64) -> bool {
        self.allocator().available_to(ReserveClass::Unmovable) > blocks
    }

    /// The bytes that the volume spans on a device, which are 0 if it has none.
    pub fn size(&self, tier: Tier) -> u64 {
        match tier {
            Tier::Fast => self.geometry().blocks * BLOCK_BYTES,
            Tier::Cold => self.geometry().cold_blocks * BLOCK_BYTES,
        }
    }

    /// How many transactions can run at once.
    pub fn lanes(&self) -> usize {
        self.geometry().lanes
    }

    /// How many blocks of persistent memory can be allocated at all.
    pub fn capacity(&self) -> u64 {
        self.geometry().capacity()
    }

    /// The most that can become available once dirty pages are written back and running operations end.
    pub fn attainable_blocks(&self) -> u64 {
        self.allocator().attainable()
    }

    /// Panics if the accounting of space is wrong. No inode may be loaded, and no operation running.
    pub fn assert_idle(&self) {
        self.allocator().assert_idle();
    }

    /// How large new windows are.
    pub fn prealloc(&self) -> Prealloc {
        self.allocator().prealloc()
    }

    /// Changes that. Open windows stay as they are.
    pub fn set_prealloc(&self, prealloc: Prealloc) {
        self.allocator().set_prealloc(prealloc);
    }

    /// Frees what is left of the window of a file that has stopped growing.
    #[inline]
    pub fn release_window(&self, inode: &mut Inode) {
        self.allocator().close_window(&mut inode.window);
    }

    /// Notes that the content is changing. The times become durable with the content.
    #[inline]
    pub fn touch(&self, inode: &mut Inode, now: Time) {
        inode.change = self.journal.next_change();
        if !inode.keeps_times {
            (inode.mtime, inode.ctime) = (now, now);
        }
    }

    pub(crate) fn next_generation(&self) -> u32 {
        (self.journal.next_change() as u32).wrapping_add(self.generation_salt.load(Relaxed))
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
