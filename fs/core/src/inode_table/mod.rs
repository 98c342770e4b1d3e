// SPDX-License-Identifier: GPL-2.0

//! The slots of inode blocks. Such blocks are allocated on demand and freed when empty.

mod orphans;
mod scan;

use crate::bitmap;
use crate::disk::Disk;
use crate::error::{Error, Result};
use crate::format::{
    struct_checksum, InodeBlockHeader, InodeRecord, Map, Pointer, INODE_SLOTS, MAX_LANES,
};
use crate::geometry::{group_of, Geometry};
use crate::journal::{Journal, Transaction};
use crate::platform::{Guard, LockClass, Media, MediaExt, Platform};
use crate::shards::Shards;
use crate::space::{NewExtent, Reservation, ReserveClass};
use crate::units::{Block, Extent, Ino};
use core::sync::atomic::{AtomicI64, AtomicU64, Ordering::Relaxed};
use zerocopy::IntoBytes;

/// The `used` mask of a block with only its header.
const EMPTY: u16 = 1;
const FULL: u16 = u16::MAX;

/// What is known about the inode blocks of one group that have a free slot.
#[derive(Default)]
struct Vacancies {
    count: u64,
    /// One of them, if any is known without a search of the bitmap.
    known: Option<Block>,
    /// Its `used` mask, if that has been checked.
    used: Option<u16>,
}

pub(crate) struct InodeTable<P: Platform> {
    /// A CPU's home is the group in which it last put an inode.
    groups: Shards<P, Vacancies>,
    vacant_blocks: AtomicU64,
    /// All but the root.
    inodes: AtomicI64,
}

impl<P: Platform> InodeTable<P> {
    pub(crate) fn new(geometry: &Geometry) -> Result<Self> {
        let group = |_| Ok(Vacancies::default());
        Ok(Self {
            groups: Shards::new(geometry.groups(), LockClass::InodeGroup, group)?,
            vacant_blocks: AtomicU64::new(0),
            inodes: AtomicI64::new(0),
        })
    }

    /// Adds the groups that `geometry` has more.
    pub(crate) fn extend(&self, geometry: &Geometry) -> Result {
        (self.groups).prepare(geometry.groups(), |_| Ok(Vacancies::default()))?;
        self.groups.extend(geometry.groups());
        Ok(())
    }

    pub(crate) fn count(&self) -> u64 {
        self.inodes.load(Relaxed).max(0) as u64 + 1
    }
}

/// An inode's slot, with the lock of its group.
pub(crate) struct Slot<'a, P: Platform> {
    table: &'a InodeTable<P>,
    ino: Ino,
    vacancies: Guard<'a, P, Vacancies>,
    /// The slot's block, if it is not yet an inode block.
    new_block: Option<NewExtent<'a, P>>,
    /// The block's `used` mask before and after the logged change.
    change: (u16, u16),
}

#[inline]
fn is_vacant(used: u16) -> bool {
    used != EMPTY && used != FULL
}

/// How many inodes a change of a `used` mask adds.
#[inline]
fn growth((old, new): (u16, u16)) -> i64 {
    // They differ in one bit at most.
    new.cmp(&old) as i64
}

impl<P: Platform> Slot<'_, P> {
    #[inline]
    pub(crate) fn ino(&self) -> Ino {
        self.ino
    }

    #[inline]
    pub(crate) fn log_allocate(&mut self, txn: &mut Transaction<'_, P>) -> Result {
        let used = self.change.0;
        self.log(txn, used, used | self.ino.bit())
    }

    pub(crate) fn log_free(&mut self, txn: &mut Transaction<'_, P>) -> Result {
        let used = used_slots(txn.disk(), self.ino.block())?;
        self.log(txn, used, used & !self.ino.bit())
    }

    fn log(&mut self, txn: &mut Transaction<'_, P>, old: u16, new: u16) -> Result {
        self.change = (old, new);
        let block = self.ino.block();
        txn.store(
            block.addr(),
            InodeBlockHeader::with_checksum::<P>(block, new).as_bytes(),
        )?;
        if is_vacant(old) != is_vacant(new) {
            txn.set_bit(Map::Vacant, block, is_vacant(new))?;
        }
        if old == EMPTY || new == EMPTY {
            let pointer = |used| match used {
                EMPTY => Pointer::NULL,
                _ => Pointer::new(block, 0, false),
            };
            txn.set_bit(Map::Inodes, block, new != EMPTY)?;
            txn.switch(pointer(old), pointer(new))?;
        }
        let added = growth(self.change);
        txn.change_lane_state(|state| state.inodes = state.inodes.get().wrapping_add(added).into())
    }

    /// Follows the commit of the logged change.
    #[inline]
    pub(crate) fn apply(mut self) {
        let (table, block) = (self.table, self.ino.block());
        let (old, new) = self.change;
        table.inodes.fetch_add(growth(self.change), Relaxed);
        if is_vacant(new) && !is_vacant(old) {
            self.vacancies.count += 1;
            self.vacancies.known = Some(block);
            table.vacant_blocks.fetch_add(1, Relaxed);
        } else if is_vacant(old) && !is_vacant(new) && self.vacancies.count > 0 {
            self.vacancies.count -= 1;
            self.vacancies.known.take_if(|known| *known == block);
            table.vacant_blocks.fetch_sub(1, Relaxed);
        }
        if self.vacancies.known == Some(block) {
            self.vacancies.used = Some(new);
        }
        if let Some(new) = self.new_block {
            new.into_extent();
        }
    }
}

/// Whether `ino` is a slot for an inode, in use or not.
#[inline]
pub(crate) fn is_in_inode_block<P: Platform>(disk: &Disk<P>, ino: Ino) -> Result<bool> {
    Ok(ino.bit() != EMPTY
        && disk.geometry().is_allocatable(ino.block())
        && bitmap::test(&disk.media, disk.geometry(), Map::Inodes, ino.block())?)
}

/// The `used` mask of an inode block.
#[inline]
pub(crate) fn used_slots<P: Platform>(disk: &Disk<P>, block: Block) -> Result<u16> {
    let header: InodeBlockHeader = disk.media.get(block.addr())?;
    if header.checksum != struct_checksum::<P>(block.0, &header) || header.used.get() & EMPTY == 0 {
        return Err(disk
            .media
            .corrupt("bad header of an inode block", block.addr()));
    }
    Ok(header.used.get())
}

impl<P: Platform> InodeTable<P> {
    /// Counts the inodes and the blocks with free slots.
    pub(crate) fn load(&self, journal: &Journal<P>) -> Result {
        let disk = journal.disk();
        for group in 0..disk.geometry().groups() {
            let mut count = 0;
            bitmap::scan(
                &disk.media,
                disk.geometry(),
                Map::Vacant,
                group,
                |_, word| {
                    count += u64::from(word.count_ones());
                    None::<()>
                },
            )?;
            self.groups.lock(group).count = count;
            self.vacant_blocks.fetch_add(count, Relaxed);
            P::relax();
        }
        for state in journal.states() {
            self.inodes.fetch_add(state.inodes.get(), Relaxed);
        }
        Ok(())
    }

    pub(crate) fn read(&self, disk: &Disk<P>, ino: Ino) -> Result<InodeRecord> {
        let _slot = self.lock_slot(ino);
        if !is_in_inode_block(disk, ino)? || used_slots(disk, ino.block())? & ino.bit() == 0 {
            return Err(Error::Stale);
        }
        disk.media.get(ino.addr())
    }

    #[inline]
    pub(crate) fn lock_slot(&self, ino: Ino) -> Slot<'_, P> {
        let vacancies = self.groups.lock(group_of(ino.block()));
        Slot {
            table: self,
            ino,
            vacancies,
            new_block: None,
            change: (EMPTY, EMPTY),
        }
    }

    /// Finds a free slot, near this CPU's last one if possible.
    pub(crate) fn find_slot<'a>(&'a self, reservation: &Reservation<'a, P>) -> Result<Slot<'a, P>> {
        let disk = &reservation.allocator().disk;
        if let Some(slot) = self.find_slot_in(disk, self.groups.home())? {
            return Ok(slot);
        }
        // Each CPU may be filling a block of its own. Vacancies beyond those are worth a search.
        let slot = if self.vacant_blocks.load(Relaxed) > MAX_LANES as u64 {
            self.search_slot(disk)?
                .map_or_else(|| self.new_inode_block(reservation), Ok)?
        } else {
            let new = self.new_inode_block(reservation);
            new.or_else(|error| self.search_slot(disk)?.ok_or(error))?
        };
        self.groups.set_home(group_of(slot.ino.block()));
        Ok(slot)
    }

    fn search_slot(&self, disk: &Disk<P>) -> Result<Option<Slot<'_, P>>> {
        self.groups
            .nearest_first()
            .find_map(|group| self.find_slot_in(disk, group).transpose())
            .transpose()
    }

    #[inline]
    fn find_slot_in(&self, disk: &Disk<P>, group: usize) -> Result<Option<Slot<'_, P>>> {
        let mut vacancies = self.groups.lock(group);
        let is_unpoisoned = |block: &Block| disk.media.unpoisoned_len(Extent::one(*block)) > 0;
        vacancies.known = vacancies.known.filter(is_unpoisoned);
        if vacancies.known.is_none() && vacancies.count > 0 {
            vacancies.used = None;
            let first = |base, word| bitmap::blocks_of(base, word).find(is_unpoisoned);
            vacancies.known =
                bitmap::scan(&disk.media, disk.geometry(), Map::Vacant, group, first)?;
        }
        let Some(block) = vacancies.known else {
            return Ok(None);
        };
        let first = Ino(block.0 * INODE_SLOTS + 1);
        let used = match vacancies.used {
            Some(used) => used,
            None if is_in_inode_block(disk, first)? => used_slots(disk, block)?,
            None => FULL,
        };
        if !is_vacant(used) {
            let at = disk.geometry().map_word(Map::Vacant, block);
            return Err(disk
                .media
                .corrupt("block wrongly marked as having a free inode", at));
        }
        let ino = Ino(block.0 * INODE_SLOTS + u64::from(used.trailing_ones()));
        Ok(Some(Slot {
            table: self,
            ino,
            vacancies,
            new_block: None,
            change: (used, used),
        }))
    }

    fn new_inode_block<'a>(&'a self, reservation: &Reservation<'a, P>) -> Result<Slot<'a, P>> {
        let new = reservation.allocate_metadata(ReserveClass::Grow)?;
        let mut slot = self.lock_slot(Ino(new.extent().start.0 * INODE_SLOTS + 1));
        slot.new_block = Some(new);
        Ok(slot)
    }
}
