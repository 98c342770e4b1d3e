// SPDX-License-Identifier: GPL-2.0

//! Keeps room in persistent memory: in the background above the watermark, and by making a writer
//! demote for itself when that has not been enough.

use super::sweep::Progress;
use crate::{
    device::Counter,
    state::{can_demote, is_above, Core, Sweep, Tiering},
    Amfs, SuperBlock,
};
use amfs_core::tier::Tier;
use amfs_vfs::{background::Job, task};
use core::sync::atomic::Ordering::Relaxed;
use kernel::{
    prelude::*,
    time::{delay::fsleep, Delta},
};

/// More than a change of names or of attributes takes.
pub(crate) const METADATA_BLOCKS: u64 = 128;

/// Once it has started, the demoter goes on until so many points below the watermark.
const HYSTERESIS: u64 = 10;

/// How often an operation is tried that finds no space although there seemed to be room. Others may
/// have been quicker to take that, or it may lack something else.
const ATTEMPTS: u32 = 16;

/// After a vain search the demoter rests so many milliseconds for each of its steps.
const PAUSE_PER_STEP: u32 = 20;
const LONGEST_PAUSE: u32 = 60_000;
const PAUSE_AFTER_FAILURE: u32 = 1000;

/// A writer gives up after so many failed moves.
const FAILURES: u32 = 4;

/// What cannot be waited for is polled, and for at most so many naps.
const NAP: Delta = Delta::from_millis(10);
const NAPS: u32 = 3000;
const WRITEBACK_NAPS: u32 = 100;

/// Large writers leave something for those who need little.
fn with_margin(blocks: u64) -> u64 {
    blocks + blocks.min(2 * METADATA_BLOCKS)
}

fn is_free(core: &Core, blocks: u64) -> bool {
    core.room(Tier::Fast).free >= blocks
}

/// Runs an operation that takes up to `blocks` of persistent memory. On a volume with a cold device
/// this first makes room, and tells `operation` whether there is any. It tries again if that is gone.
#[inline]
pub(crate) fn with_room<R>(
    volume: &SuperBlock,
    blocks: u64,
    mut operation: impl FnMut(bool) -> Result<R>,
) -> Result<R> {
    let (core, tiering) = (&volume.data().core, volume.data().tiering.as_deref());
    let (mut attempts, mut has_been_full) = (0, false);
    loop {
        let has_room = match tiering {
            Some(tiering) => tiering.make_room(volume, blocks, &mut attempts)?,
            None => false,
        };
        let is_full = !has_room && tiering.is_some() && !can_demote(core);
        match operation(has_room) {
            Err(ENOSPC) if has_room => {}
            // It may have written back dirty pages, which frees the cold blocks that they replace.
            Err(ENOSPC) if is_full && !has_been_full => has_been_full = true,
            outcome => {
                tiering.inspect(|tiering| tiering.watch(core));
                return outcome;
            }
        }
    }
}

impl Tiering {
    /// Whether [`with_room`] would not wait.
    pub(crate) fn has_room(&self, core: &Core, blocks: u64) -> bool {
        blocks == 0
            || is_free(
                core,
                with_margin(blocks) + self.demand.awaited.load(Relaxed),
            )
    }

    /// Returns false if there can be no room, or if this is the last attempt.
    fn make_room(&self, volume: &SuperBlock, blocks: u64, attempts: &mut u32) -> Result<bool> {
        let core = &volume.data().core;
        if self.has_room(core, blocks) {
            *attempts += 1;
            return Ok(*attempts < ATTEMPTS);
        }
        core.media().count(Counter::Throttles, 1);
        if task::may_hold_up_reclaim() {
            return Ok(self.delegate(core, with_margin(blocks)));
        }
        let mut sweep = self.sweep.lock();
        self.demand.awaited.store(with_margin(blocks), Relaxed);
        let outcome = self.demote_until_free(&mut sweep, volume, with_margin(blocks));
        self.demand.awaited.store(0, Relaxed);
        outcome
    }

    fn demote_until_free(
        &self,
        sweep: &mut Sweep,
        volume: &SuperBlock,
        blocks: u64,
    ) -> Result<bool> {
        let core = &volume.data().core;
        let (mut failures, mut has_written_back) = (0, false);
        while !is_free(core, blocks) {
            if task::is_killed() {
                return Err(EINTR);
            }
            if !can_demote(core) || failures == FAILURES {
                return Ok(false);
            }
            match sweep.advance(self, volume) {
                Progress::Some => {}
                Progress::Failed => failures += 1,
                Progress::Exhausted { .. } if has_written_back => return Ok(false),
                // What is promised to dirty pages can be demoted once they have their blocks. A
                // freeze keeps the writeback out, and may be waiting for this very task.
                Progress::Exhausted { .. } => {
                    for _ in (0..WRITEBACK_NAPS).take_while(|_| !volume.try_write_back()) {
                        fsleep(NAP);
                    }
                    has_written_back = true;
                }
            }
        }
        Ok(true)
    }

    /// Leaves the work to the demoter, and waits for a bounded time. Demoting waits for the locks
    /// of other files, whose holders may be in reclaim and so be waiting for this task.
    fn delegate(&self, core: &Core, blocks: u64) -> bool {
        let stops = self.demand.stops.load(Relaxed);
        for _ in 0..NAPS {
            // It may have been about to stop before it could know of this.
            if is_free(core, blocks) || self.demand.stops.load(Relaxed).wrapping_sub(stops) >= 2 {
                break;
            }
            self.demand.delegated.fetch_max(blocks, Relaxed);
            self.demoter.start_now();
            fsleep(NAP);
        }
        is_free(core, blocks)
    }
}

/// Demotes until usage is well below the watermark.
impl Job for Amfs {
    type FileSystem = Amfs;

    fn step(volume: &SuperBlock) -> bool {
        let (core, Some(tiering)) = (&volume.data().core, &volume.data().tiering) else {
            return false;
        };
        let (mut sweep, demand) = (tiering.sweep.lock(), &tiering.demand);
        let target = match tiering.settings.watermark() {
            100 => 100,
            watermark => watermark.saturating_sub(HYSTERESIS),
        };
        let is_needed = is_above(core, target) || !is_free(core, demand.delegated.load(Relaxed));
        let pause = match (is_needed && can_demote(core)).then(|| sweep.advance(tiering, volume)) {
            Some(Progress::Some) => return true,
            Some(Progress::Exhausted { steps }) => {
                steps.saturating_mul(PAUSE_PER_STEP).min(LONGEST_PAUSE)
            }
            Some(Progress::Failed) => PAUSE_AFTER_FAILURE,
            None => {
                sweep.relax();
                0
            }
        };
        demand.pause.store(pause, Relaxed);
        demand.delegated.store(0, Relaxed);
        demand.stops.fetch_add(1, Relaxed);
        false
    }
}
