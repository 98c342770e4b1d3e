// SPDX-License-Identifier: GPL-2.0

//! Chooses what the module demotes by itself.
//!
//! A hand goes round all files, as in the clock algorithm, and takes the parts that free much and
//! have been used little. A lap that finds none makes the next one four times less particular. Only
//! a lap after one that has moved data cools the regions: the others take next to no time.

use super::migrate::move_part;
use crate::{
    device::errno,
    iget,
    state::{InodeExt, Sweep, Tiering},
    Inode, SuperBlock,
};
use amfs_core::{
    format::FANOUT,
    tier::{LeafUsage, Tier},
    Ino, Kind, Page,
};
use amfs_vfs::task::NoFsReclaim;
use kernel::prelude::*;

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
        self.pressure = 0;
    }

    /// How many blocks an idle part must free.
    fn least_blocks(&self) -> u64 {
        (FANOUT / 2) >> (2 * self.pressure)
    }

    /// Takes a bounded step, which demotes at most one part.
    pub(super) fn advance(&mut self, tiering: &Tiering, volume: &SuperBlock) -> Progress {
        let _no_reclaim = NoFsReclaim::enter();
        self.lap.steps = self.lap.steps.saturating_add(1);
        let outcome = match self.file.take() {
            Some((ino, page)) => iget::get_by_number(volume, ino)
                .and_then(|inode| self.search_file(tiering, &inode, page)),
            None => {
                let (core, least) = (&volume.data().core, self.least_blocks());
                match core.next_to_demote(&mut self.next_inode, least) {
                    Ok(None) => return self.end_lap(),
                    found => found
                        .map(|ino| self.file = ino.flatten().map(|ino| (ino, Page(0))))
                        .map_err(errno),
                }
            }
        };
        match outcome {
            // It was deleted or pinned meanwhile.
            Ok(()) | Err(ESTALE | EBUSY) => Progress::Some,
            Err(_) => Progress::Failed,
        }
    }

    fn end_lap(&mut self) -> Progress {
        let lap = core::mem::take(&mut self.lap);
        (self.next_inode, self.region) = Default::default();
        self.lap.cools = lap.has_demoted;
        match self.pressure {
            _ if lap.has_demoted => self.pressure = self.pressure.saturating_sub(1),
            MAX_PRESSURE => return Progress::Exhausted { steps: lap.steps },
            _ => self.pressure += 1,
        }
        Progress::Some
    }

    fn search_file(&mut self, tiering: &Tiering, inode: &Inode, mut page: Page) -> Result {
        let end = Page(amfs_core::format::MAX_PAGES);
        for _ in 0..STEP_PARTS {
            let tree = inode.read();
            if page >= end || inode.kind() != Some(Kind::Regular) || !tree.may_demote() {
                return Ok(());
            }
            let part = inode.core().scan_leaf(&tree, page..end).map_err(errno)?;
            drop(tree);
            page = part.pages.end;
            if self.is_worth_it(tiering, inode, &part) {
                self.file = Some((Ino(inode.number()), page));
                let moved = move_part(inode, part.pages, Tier::Cold, &inode.core().reservation())?;
                self.lap.has_demoted |= moved > 0;
                return Ok(());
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
