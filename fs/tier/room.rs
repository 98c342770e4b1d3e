// SPDX-License-Identifier: GPL-2.0

//! Keeps room in persistent memory: in the background above the watermark, and by making a writer
//! demote for itself when that has not been enough.

use super::{sweep::Progress, Tiering};
use crate::{media::Counter, volume::Core, Amfs, SuperBlock};
use amfs_core::tier::Tier;
use amfs_vfs::{background::Job, task};
use core::sync::atomic::Ordering::Relaxed;
use kernel::prelude::*;

/// More than a change of names or of attributes takes.
pub(crate) const METADATA_BLOCKS: u64 = 128;

/// Once it has started, the demoter goes on until so many points below the watermark.
const HYSTERESIS: u64 = 10;

/// How often an operation is tried that finds no space although there seemed to be room. Others may
/// have been quicker to take that, or it may lack something else.
const ATTEMPTS: u32 = 16;

/// After a vain search the demoter rests so long for each of its steps.
const PAUSE_PER_STEP: u32 = 20;

/// Whether more than `percent` of persistent memory is in use, and the cold device can take some.
fn is_above(core: &Core, percent: u64) -> bool {
    let room = core.room(Tier::Fast);
    room.blocks.saturating_sub(room.free) * 100 > room.blocks * percent
        && core.room(Tier::Cold).free > 0
}

/// Runs an operation that takes up to `blocks` of persistent memory. On a volume with a cold device
/// this first makes room, and tells `operation` whether there is any. It tries again if that is gone.
#[inline]
pub(crate) fn with_room<R>(
    volume: &SuperBlock,
    blocks: u64,
    mut operation: impl FnMut(bool) -> Result<R>,
) -> Result<R> {
    let tiering = volume.data().tiering.as_deref();
    let mut attempts = 0;
    loop {
        let has_room = match tiering {
            Some(tiering) => tiering.make_room(volume, blocks, &mut attempts)?,
            None => false,
        };
        match operation(has_room) {
            Err(ENOSPC) if has_room => {}
            outcome => {
                tiering.inspect(|tiering| tiering.watch(&volume.data().core));
                return outcome;
            }
        }
    }
}

impl Tiering {
    /// Starts the demoter if it is needed.
    pub(crate) fn watch(&self, core: &Core) {
        if is_above(core, self.settings.watermark()) {
            self.demoter.start_in(self.pause.load(Relaxed));
        }
    }

    /// Whether [`with_room`] would not wait.
    pub(crate) fn has_room(core: &Core, blocks: u64) -> bool {
        // Large writers leave something for those who need little.
        core.room(Tier::Fast).free >= blocks + blocks.min(2 * METADATA_BLOCKS)
    }

    /// Returns false if there can be no room, or if this is the last attempt.
    fn make_room(&self, volume: &SuperBlock, blocks: u64, attempts: &mut u32) -> Result<bool> {
        let core = &volume.data().core;
        if Self::has_room(core, blocks) {
            *attempts += 1;
            return Ok(*attempts < ATTEMPTS);
        }
        core.media().count(Counter::Throttles, 1);
        let mut has_written_back = false;
        while core.room(Tier::Cold).free > 0 && core.check_writable().is_ok() {
            if task::is_killed() {
                return Err(EINTR);
            }
            let mut sweep = self.sweep.lock();
            if Self::has_room(core, blocks) {
                return Ok(true);
            }
            match sweep.advance(self, volume) {
                Progress::Some => {}
                // What is promised to dirty pages can be demoted once they have their blocks.
                Progress::Exhausted { .. } if !has_written_back => {
                    drop(sweep);
                    volume.try_write_back();
                    has_written_back = true;
                }
                Progress::Exhausted { .. } | Progress::Failed => break,
            }
        }
        Ok(false)
    }
}

/// Demotes until usage is well below the watermark.
pub(super) struct Demoter;

impl Job for Demoter {
    type FileSystem = Amfs;

    fn step(volume: &SuperBlock) -> bool {
        let (core, Some(tiering)) = (&volume.data().core, &volume.data().tiering) else {
            return false;
        };
        let mut sweep = tiering.sweep.lock();
        let target = tiering.settings.watermark().saturating_sub(HYSTERESIS);
        let (has_more, pause) = match is_above(core, target) && core.check_writable().is_ok() {
            false => (false, 0),
            true => match sweep.advance(tiering, volume) {
                Progress::Some => (true, 0),
                Progress::Exhausted { steps } => (false, steps.saturating_mul(PAUSE_PER_STEP)),
                Progress::Failed => (false, 1000),
            },
        };
        if (has_more, pause) == (false, 0) {
            sweep.relax();
        }
        tiering.pause.store(pause, Relaxed);
        has_more
    }
}
