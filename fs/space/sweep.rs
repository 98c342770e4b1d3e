// SPDX-License-Identifier: GPL-2.0

//! Chooses what the module demotes by itself.
//!
//! A hand goes round all files, as in the clock algorithm, and takes the parts that free much and
//! have been used little. A lap that finds none makes the next one four times less particular. Only
//! a lap after one that has moved data cools the regions: the others take next to no time.

use super::migrate::Batch;
use crate::{
    device::errno,
    iget,
    state::{InodeExt, Sweep, Tiering},
    Inode, SuperBlock,
};
use amfs_core::{
    format::FANOUT,
    tier::{LeafUsage, MAX_PARTS},
    Ino, Kind, Page,
};
use amfs_vfs::{compat::ESTALE, task::NoFsReclaim};
use kernel::{prelude::*, sync::aref::ARef};

/// At this pressure anything goes.
const MAX_PRESSURE: u32 = 8;

/// So many recent accesses make a part count half.
const HALVING_WARMTH: u64 = 16;

/// The most parts that one step looks at.
const STEP_PARTS: usize = 256;

/// The outcome of a step.
pub(super) enum Progress {
    /// It has demoted, or come closer to that.
    Some,
    /// A lap of so many steps has found nothing at all.
    Exhausted { steps: u32 },
    /// The cold device or a file has failed.
    Failed,
}

impl Sweep {
    /// Follows the end of a shortage.
    pub(super) fn relax(&mut self) {
        (self.pressure, self.lap.is_full) = (0, false);
    }

    /// How many blocks an idle part must free.
    fn least_blocks(&self) -> u64 {
        (FANOUT / 2) >> (2 * self.pressure)
    }

    /// Takes a bounded step, which demotes one large part or several small ones.
    pub(super) fn advance(&mut self, tiering: &Tiering, volume: &SuperBlock) -> Progress {
        if tiering.has_nothing_to_demote() {
            return Progress::Exhausted { steps: 1 };
        }
        if self.lap.steps == 0 && self.pressure == MAX_PRESSURE {
            self.lap.is_full = true;
            tiering.begin_full_search();
        }
        let _no_reclaim = NoFsReclaim::enter();
        let mut batch = Batch::new();
        let mut outcome = self.search(tiering, volume, &mut batch);
        if outcome == Ok(false) {
            return self.end_lap(tiering);
        }
        // One request to the cold device and one flush serve all the parts.
        for _ in 0..2 * MAX_PARTS {
            if outcome != Ok(true) || !batch.wants_more() {
                break;
            }
            outcome = self.search(tiering, volume, &mut batch);
        }
        let (moved, failure) = batch.demote();
        self.lap.has_demoted |= moved > 0;
        match failure.and(outcome) {
            // It was deleted or pinned meanwhile.
            Ok(_) | Err(ESTALE | EBUSY) => Progress::Some,
            Err(_) => Progress::Failed,
        }
    }

    /// Moves the hand on a little, and adds at most one part to `batch`. Returns false at the end of the lap.
    fn search(
        &mut self,
        tiering: &Tiering,
        volume: &SuperBlock,
        batch: &mut Batch,
    ) -> Result<bool> {
        self.lap.steps = self.lap.steps.saturating_add(1);
        if let Some((ino, page)) = self.file.take() {
            let inode = iget::get_by_number(volume, ino)?;
            return self.search_file(tiering, inode, page, batch).map(|()| true);
        }
        let (core, least) = (&volume.data().core, self.least_blocks());
        let found = core.next_to_demote(&mut self.next_inode, least);
        // What could not be read may be one.
        if !matches!(found, Ok(None | Some(None))) {
            tiering.note_candidate();
        }
        let found = found.map_err(errno)?;
        self.file = found.flatten().map(|ino| (ino, Page(0)));
        Ok(found.is_some())
    }

    fn end_lap(&mut self, tiering: &Tiering) -> Progress {
        let lap = core::mem::take(&mut self.lap);
        if lap.is_full {
            tiering.end_full_search();
        }
        (self.next_inode, self.region) = Default::default();
        self.lap.cools = lap.has_demoted;
        match self.pressure {
            _ if lap.has_demoted => self.pressure = self.pressure.saturating_sub(1),
            MAX_PRESSURE => return Progress::Exhausted { steps: lap.steps },
            _ => self.pressure += 1,
        }
        Progress::Some
    }

    fn search_file(
        &mut self,
        tiering: &Tiering,
        inode: ARef<Inode>,
        mut page: Page,
        batch: &mut Batch,
    ) -> Result {
        let end = Page(amfs_core::format::MAX_PAGES);
        for _ in 0..STEP_PARTS {
            let tree = inode.read();
            if page >= end || inode.kind() != Some(Kind::Regular) || !tree.may_demote() {
                return Ok(());
            }
            let part = inode.core().scan_leaf(&tree, page..end).map_err(errno)?;
            let is_last = part.fast + part.cold >= tree.committed_blocks();
            drop(tree);
            page = part.pages.end;
            if self.is_worth_it(tiering, &inode, &part) {
                self.file = (!is_last).then(|| (Ino(inode.number()), page));
                return batch.add(inode, part);
            }
        }
        self.file = Some((Ino(inode.number()), page));
        Ok(())
    }

    fn is_worth_it(&mut self, tiering: &Tiering, inode: &Inode, part: &LeafUsage) -> bool {
        if part.fast == 0 {
            return false;
        }
        let region = tiering.region_at(inode, part.pages.start.start());
        if self.region.0 != region {
            self.region = (region, tiering.heat.warmth(region, self.lap.cools));
        }
        let benefit = (part.fast * HALVING_WARMTH) << (2 * self.pressure);
        let cost = FANOUT / 2 * (HALVING_WARMTH + u64::from(self.region.1));
        self.pressure == MAX_PRESSURE || benefit >= cost
    }
}
