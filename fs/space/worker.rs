// SPDX-License-Identifier: GPL-2.0

//! The background worker of a volume. It demotes data while usage is above the watermark, and makes
//! room for tasks that must not do that themselves.

use super::{
    reclaim::{is_reachable, reclaim},
    sweep::Progress,
};
use crate::{
    state::{can_demote, is_above, Sweep, Tiering, Volume},
    Amfs, SuperBlock,
};
use amfs_vfs::background::Job;
use core::sync::atomic::Ordering::Relaxed;
use kernel::time::{delay::fsleep, Delta};

/// Once it has started, demotion goes on until usage is so many points below the watermark.
const HYSTERESIS: u64 = 10;

/// After a search that found nothing, the worker rests so many milliseconds for each of its steps.
const PAUSE_PER_STEP: u32 = 20;
const LONGEST_PAUSE: u32 = 60_000;
const PAUSE_AFTER_FAILURE: u32 = 1000;

/// A task that has delegated its request polls for the outcome, at most so many times.
const POLL_INTERVAL: Delta = Delta::from_millis(10);
const POLLS: u32 = 3000;

/// Asks the worker for `level` available blocks, and waits a bounded time until `is_met`.
///
/// This is for a task that memory reclaim may be waiting for, such as the worker of a loop device.
/// Making room waits for the locks of other files, and their holders may be in memory reclaim.
pub(super) fn delegate(volume: &Volume, level: u64, mut is_met: impl FnMut() -> bool) -> bool {
    let state = &volume.reclaim;
    let refusals = state.refusals.load(Relaxed);
    for _ in 0..POLLS {
        if is_met() {
            return true;
        }
        // The first request that the worker gives up on may be an earlier one.
        if !is_reachable(&volume.core, level)
            || state.refusals.load(Relaxed).wrapping_sub(refusals) >= 2
        {
            break;
        }
        state.delegated.fetch_max(level, Relaxed);
        state.worker.start_now();
        fsleep(POLL_INTERVAL);
    }
    is_met()
}

impl Job for Amfs {
    type FileSystem = Amfs;

    fn step(volume: &SuperBlock) -> bool {
        let (core, state) = (&volume.data().core, &volume.data().reclaim);
        let mut sweep = state.sweep.lock();
        let level = state.delegated.swap(0, Relaxed);
        if level > 0 {
            let has_room = reclaim(volume, &mut sweep, level, &mut || {
                core.available_blocks() >= level
            });
            if has_room != Ok(true) {
                state.refusals.fetch_add(1, Relaxed);
            }
        }
        let Some(tiering) = &volume.data().tiering else {
            return false;
        };
        let pause = demote_in_background(volume, tiering, &mut sweep);
        pause
            .inspect(|&pause| state.pause.store(pause, Relaxed))
            .is_none()
    }
}

/// Takes one step towards a usage well below the watermark. Unless there is more to do, this returns
/// how many milliseconds must pass before the worker starts again.
fn demote_in_background(volume: &SuperBlock, tiering: &Tiering, sweep: &mut Sweep) -> Option<u32> {
    let core = &volume.data().core;
    let target = match tiering.settings.watermark() {
        100 => 100,
        watermark => watermark.saturating_sub(HYSTERESIS),
    };
    if !is_above(core, target) || !can_demote(core) {
        sweep.relax();
        return Some(0);
    }
    match sweep.advance(tiering, volume) {
        Progress::Some => None,
        Progress::Exhausted { steps } => {
            Some(steps.saturating_mul(PAUSE_PER_STEP).min(LONGEST_PAUSE))
        }
        Progress::Failed => Some(PAUSE_AFTER_FAILURE),
    }
}
