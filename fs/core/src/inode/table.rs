// SPDX-License-Identifier: GPL-2.0

//! The slots of inode blocks. Such blocks are allocated on demand and freed when empty.

use crate::error::{Error, Result};
use crate::format::{
    seal, InodeBlockHeader, InodeRecord, Map, Pointer, INODE_SIZE, INODE_SLOTS, MAX_LANES,
};
use crate::geometry::{group_of, Geometry};
use crate::journal::Transaction;
use crate::platform::{Guard, LockClass, Media, MediaExt, Platform};
use crate::shards::Shards;
use crate::space::{bitmap, Floor, Fresh, Funds};
use crate::units::{Addr, Block, Extent, Ino};
use crate::volume::Volume;

use core::sync::atomic::{AtomicI64, AtomicU64, Ordering::Relaxed};
use zerocopy::{FromZeros, IntoBytes};

/// The `used` mask of a block with only its header.
const EMPTY: u16 = 1;
const FULL: u16 = u16::MAX;

impl Ino {
    pub(crate) fn block(self) -> Block {
        Block(self.0 / INODE_SLOTS)
    }

    pub(crate) fn bit(self) -> u16 {
        1 << (self.0 % INODE_SLOTS)
    }

    /// Where the inode lies.
    pub fn addr(self) -> Addr {
        Addr(self.0.wrapping_mul(INODE_SIZE))
    }
}

impl InodeBlockHeader {
    pub(crate) fn sealed<P: Platform>(block: Block, used: u16) -> Self {
        let mut header = Self {
            used: used.into(),
            ..Self::new_zeroed()
        };
        header.checksum = seal::<P>(block.0, &header);
        header
    }
}

/// What is known about the inode blocks of one group that have a free slot.
#[derive(Default)]
struct Vacancies {
    count: u64,
    /// One of them, if any is known without a search of the bitmap.
    known: Option<Block>,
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

    pub(crate) fn count(&self) -> u64 {
        self.inodes.load(Relaxed).max(0) as u64 + 1
    }
}

/// An inode's slot, with the lock of its group.
pub(super) struct Slot<'a, P: Platform> {
    volume: &'a Volume<P>,
    ino: Ino,
    vacancies: Guard<'a, P, Vacancies>,
    /// The slot's block, if it is not yet an inode block.
    fresh: Option<Fresh<'a, P>>,
    /// The block's `used` mask before and after the staged change.
    change: (u16, u16),
}

fn is_vacant(used: u16) -> bool {
    used != EMPTY && used != FULL
}

/// How many inodes a change of a `used` mask adds.
fn growth((old, new): (u16, u16)) -> i64 {
    i64::from(new.count_ones()) - i64::from(old.count_ones())
}

impl<P: Platform> Slot<'_, P> {
    pub(super) fn ino(&self) -> Ino {
        self.ino
    }

    pub(super) fn stage_occupy(&mut self, txn: &mut Transaction<'_, P>) -> Result {
        let used = self.change.0;
        self.stage(txn, used, used | self.ino.bit())
    }

    pub(super) fn stage_vacate(&mut self, txn: &mut Transaction<'_, P>) -> Result {
        let used = self.volume.used_slots(self.ino.block())?;
        self.stage(txn, used, used & !self.ino.bit())
    }

    fn stage(&mut self, txn: &mut Transaction<'_, P>, old: u16, new: u16) -> Result {
        self.change = (old, new);
        let block = self.ino.block();
        txn.store(
            block.addr(),
            InodeBlockHeader::sealed::<P>(block, new).as_bytes(),
        )?;
        if is_vacant(old) != is_vacant(new) {
            txn.mark(Map::Vacant, block, is_vacant(new))?;
        }
        if old == EMPTY || new == EMPTY {
            let pointer = |used| match used {
                EMPTY => Pointer::NULL,
                _ => Pointer::new(block, 0, false),
            };
            txn.mark(Map::Inodes, block, new != EMPTY)?;
            txn.switch(pointer(old), pointer(new))?;
        }
        let added = growth(self.change);
        txn.change_lane_state(|state| state.inodes = state.inodes.get().wrapping_add(added).into())
    }

    /// Follows the commit of the staged change.
    pub(super) fn settle(mut self) {
        let (table, block) = (&self.volume.inodes, self.ino.block());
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
        if let Some(fresh) = self.fresh {
            fresh.keep();
        }
    }
}

impl<P: Platform> Volume<P> {
    pub(crate) fn load_inode_table(&self) -> Result {
        let table = &self.inodes;
        for group in 0..self.geometry.groups() {
            let mut count = 0;
            bitmap::scan(
                &self.media,
                &self.geometry,
                Map::Vacant,
                group,
                |_, word| {
                    count += u64::from(word.count_ones());
                    None::<()>
                },
            )?;
            table.groups.lock(group).count = count;
            table.vacant_blocks.fetch_add(count, Relaxed);
            P::relax();
        }
        for state in self.journal.states() {
            table.inodes.fetch_add(state.inodes.get(), Relaxed);
        }
        Ok(())
    }

    /// Whether `ino` is a slot for an inode, in use or not.
    pub(crate) fn is_in_inode_block(&self, ino: Ino) -> Result<bool> {
        Ok(ino.bit() != EMPTY
            && self.geometry.is_allocatable(ino.block())
            && bitmap::test(&self.media, &self.geometry, Map::Inodes, ino.block())?)
    }

    /// The `used` mask of an inode block.
    pub(crate) fn used_slots(&self, block: Block) -> Result<u16> {
        let header: InodeBlockHeader = self.media.get(block.addr())?;
        if header.checksum != seal::<P>(block.0, &header) || header.used.get() & EMPTY == 0 {
            return Err(self
                .media
                .corrupt("bad header of an inode block", block.addr()));
        }
        Ok(header.used.get())
    }

    pub(super) fn read_slot(&self, ino: Ino) -> Result<InodeRecord> {
        let _slot = self.lock_slot(ino);
        if !self.is_in_inode_block(ino)? || self.used_slots(ino.block())? & ino.bit() == 0 {
            return Err(Error::Stale);
        }
        self.media.get(ino.addr())
    }

    pub(super) fn lock_slot(&self, ino: Ino) -> Slot<'_, P> {
        let vacancies = self.inodes.groups.lock(group_of(ino.block()));
        Slot {
            volume: self,
            ino,
            vacancies,
            fresh: None,
            change: (EMPTY, EMPTY),
        }
    }

    /// Finds a free slot, near this CPU's last one if possible.
    pub(super) fn find_slot(&self) -> Result<Slot<'_, P>> {
        let table = &self.inodes;

        if let Some(slot) = self.find_slot_in(table.groups.home())? {
            return Ok(slot);
        }
        // Each CPU may be filling a block of its own. Vacancies beyond those are worth a search.
        let slot = match table.vacant_blocks.load(Relaxed) > MAX_LANES as u64 {
            true => self
                .search_slot()?
                .map_or_else(|| self.new_inode_block(), Ok),
            false => self
                .new_inode_block()
                .or_else(|error| self.search_slot()?.ok_or(error)),
        }?;
        table.groups.set_home(group_of(slot.ino.block()));
        Ok(slot)
    }

    fn search_slot(&self) -> Result<Option<Slot<'_, P>>> {
        self.inodes
            .groups
            .nearest_first()
            .find_map(|group| self.find_slot_in(group).transpose())
            .transpose()
    }

    fn find_slot_in(&self, group: usize) -> Result<Option<Slot<'_, P>>> {
        let mut vacancies = self.inodes.groups.lock(group);
        let is_sound = |block: &Block| self.media.sound_blocks(Extent::one(*block)) > 0;
        vacancies.known = vacancies.known.filter(is_sound);
        if vacancies.known.is_none() && vacancies.count > 0 {
            let first = |base, word| bitmap::blocks_of(base, word).find(is_sound);
            vacancies.known = bitmap::scan(&self.media, &self.geometry, Map::Vacant, group, first)?;
        }
        let Some(block) = vacancies.known else {
            return Ok(None);
        };
        let first = Ino(block.0 * INODE_SLOTS + 1);
        let used = if self.is_in_inode_block(first)? {
            self.used_slots(block)?
        } else {
            FULL
        };
        if !is_vacant(used) {
            let at = self.geometry.map_word(Map::Vacant, block);
            return Err(self
                .media
                .corrupt("block wrongly marked as having a free inode", at));
        }
        let ino = Ino(block.0 * INODE_SLOTS + u64::from(used.trailing_ones()));
        Ok(Some(Slot {
            volume: self,
            ino,
            vacancies,
            fresh: None,
            change: (used, used),
        }))
    }

    fn new_inode_block(&self) -> Result<Slot<'_, P>> {
        let fresh = Funds::new(self, Floor::All).allocate_metadata(Floor::All)?;
        let mut slot = self.lock_slot(Ino(fresh.extent().start.0 * INODE_SLOTS + 1));
        slot.fresh = Some(fresh);
        Ok(slot)
    }
}
