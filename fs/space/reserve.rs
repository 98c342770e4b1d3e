// SPDX-License-Identifier: GPL-2.0

//! The one place where an operation waits for space and is retried.
//!
//! An operation learns how many blocks it needs only under the locks of its file, where it must not
//! wait. So it first runs with an empty reservation, and takes what it needs from the free space.
//! Only if that is too little does it come back here, with no lock held and with its exact shortage.

use super::{reclaim::reclaim, worker};
use crate::{device::Counter, state::Reservation, SuperBlock};
use amfs_core::Shortage;
use amfs_vfs::task;
use kernel::prelude::*;

/// Runs `operation`, which may take blocks. Each time that it fails for lack of them, this makes room,
/// reserves that, and runs it again. If there can be no room, it runs once more as a short write.
///
/// The caller keeps the volume thawed, and holds no lock of a file but `i_rwsem`.
#[inline]
pub(crate) fn with_reservation<R>(
    volume: &SuperBlock,
    operation: impl FnMut(&Reservation<'_>) -> Result<R>,
) -> Result<R> {
    with_reservation_nowait(volume, false, operation)
}

/// As [`with_reservation`], but if `nowait` is set it fails with `EAGAIN` instead of making room.
#[inline]
pub(crate) fn with_reservation_nowait<R>(
    volume: &SuperBlock,
    nowait: bool,
    mut operation: impl FnMut(&Reservation<'_>) -> Result<R>,
) -> Result<R> {
    let mut reservation = volume.data().core.reservation();
    reservation.set_accepts_short_write(false);
    loop {
        match operation(&reservation) {
            Err(ENOSPC) => prepare_retry(volume, &mut reservation, nowait)?,
            outcome => {
                volume.data().watch_room();
                return outcome;
            }
        }
    }
}

/// Follows an operation that has failed with `ENOSPC`. Fails unless another attempt could succeed.
///
/// Each new shortage is larger than the reservation that the attempt began with, so the attempts end.
#[cold]
fn prepare_retry(volume: &SuperBlock, reservation: &mut Reservation<'_>, nowait: bool) -> Result {
    let shortage = reservation.take_shortage().ok_or(ENOSPC)?;
    if nowait {
        volume.data().watch_room();
        return Err(EAGAIN);
    }
    if make_room(volume, reservation, shortage)? {
        return Ok(());
    }
    if reservation.accepts_short_write() {
        return Err(ENOSPC);
    }
    reservation.set_accepts_short_write(true);
    Ok(())
}

/// Fills `reservation` with the blocks of `shortage`. Returns false if the volume cannot free so many.
fn make_room(
    volume: &SuperBlock,
    reservation: &mut Reservation<'_>,
    shortage: Shortage,
) -> Result<bool> {
    let state = volume.data();
    if state.tiering.is_some() {
        state.media().count(Counter::Throttles, 1);
    }
    let level = shortage.floor + shortage.blocks;
    if task::may_hold_up_reclaim() {
        return Ok(worker::delegate(state, level, || {
            reservation.fill(shortage)
        }));
    }
    // Those who are short of space take turns, so that a large request is not starved by small ones.
    let mut sweep = state.reclaim.sweep.lock();
    reservation.waiting_for(shortage, |reservation| {
        reclaim(volume, &mut sweep, level, &mut || {
            reservation.fill(shortage)
        })
    })
}
