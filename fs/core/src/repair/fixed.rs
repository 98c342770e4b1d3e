// SPDX-License-Identifier: GPL-2.0

//! Restores the structures that have a fixed place.

use super::{Loss, Lost};
use crate::check::{check_superblocks, fixed_blocks, heal, is_readable, Report, Witness};
use crate::error::Result;
use crate::error_record;
use crate::format::{
    struct_checksum, VolumeState, BACKUP_SUPERBLOCK, STATE_BLOCK, SUPERBLOCK, UNKNOWN_GENERATION,
};
use crate::geometry::Geometry;
use crate::mount_error::MountError;
use crate::platform::{Lock, Media, Platform};
use crate::superblock;
use crate::units::{Block, Time, BLOCK_SIZE};
use crate::volume::Volume;
use alloc::vec::Vec;
use zerocopy::{FromZeros, IntoBytes};

/// With the state lost, only the inodes tell the count of mounts, and only up to the last change.
/// The count skips this many more, so that it passes the marks of later mounts too.
const MOUNTS_WITHOUT_CHANGE: u64 = 1 << 16;

fn lane_blocks(geometry: &Geometry, lane: usize) -> impl Iterator<Item = Block> {
    let lane = geometry.lane(lane);
    (lane.start.0..lane.end().0).map(Block)
}

/// Ends every mark so far, and tells backup programs that data may be gone.
pub(super) fn record_loss(state: &mut VolumeState) {
    state.begin_mount(0);
    state.last_loss = state.mounts;
}

/// Whether [`restore`] found no state. It then leaves the block damaged, so that an interrupted
/// repair finds it so again, until [`count_mounts`] stores the new one.
pub(super) fn has_lost_state(losses: &[Loss]) -> bool {
    losses.iter().any(|loss| loss.what == Lost::Label)
}

/// Makes the count of mounts at least `seen`, so that change numbers go on growing.
pub(super) fn count_mounts<P: Platform>(volume: &Volume<P>, seen: u64, losses: &[Loss]) -> Result {
    let mut least = seen;
    if has_lost_state(losses) {
        least += MOUNTS_WITHOUT_CHANGE;
    }
    volume.change_state(|state| {
        if state.mounts.get() < least {
            state.mounts = least.into();
            record_loss(state);
        }
    })?;
    Ok(())
}

/// Returns a volume with an empty journal, which accepts transactions.
pub(super) fn restore<P: Platform<Media: Witness>>(
    media: &P::Media,
    now: Time,
    losses: &mut Vec<Loss>,
) -> Result<Volume<P>, MountError> {
    check_superblocks::<P>(media, &mut Report::default())?;
    let (found, geometry) = superblock::read::<P>(media, SUPERBLOCK)?;
    if found.read_only != 0 {
        return Err(MountError::ReadOnlyFeatures(found.read_only.get()));
    }
    media.flush(SUPERBLOCK.addr(), found.as_bytes().len());
    fixed_blocks(&geometry)
        .filter(|&block| !geometry.journal.contains(block))
        .for_each(|block| heal(media, block));
    // Another tool may have left its signature behind the superblock.
    let len = found.as_bytes().len();
    media.zero(SUPERBLOCK.addr() + len as u64, BLOCK_SIZE - len);
    // This fences, as it must: if both superblocks were written at once, an interruption could tear both.
    error_record::add(media, now.seconds, format_args!("a repair has not ended"))?;
    media.stream(BACKUP_SUPERBLOCK.addr(), found.as_bytes());

    empty_journal::<P>(media, losses)?;

    let volume = Volume::<P>::unloaded(media.clone())?;
    if volume.load_state().is_err() {
        *volume.state.lock() = VolumeState {
            has_rich_acls: 1.into(),
            cold_generation: UNKNOWN_GENERATION.into(),
            next_cold_generation: UNKNOWN_GENERATION.into(),
            ..VolumeState::new_zeroed()
        };
        losses.push(Loss::of_volume(Lost::Label));
    }
    volume.disk().set_writable(true);
    Ok(volume)
}

/// Replays what it can. The other records are given up, but only once that loss is on record.
fn empty_journal<P: Platform<Media: Witness>>(
    media: &P::Media,
    losses: &mut Vec<Loss>,
) -> Result<(), MountError> {
    // A failed replay shuts this one down.
    let volume = Volume::<P>::unloaded(media.clone())?;
    let (geometry, lanes) = (volume.geometry(), 0..volume.geometry().lanes);
    let failed = |&lane: &usize| volume.journal.recover_lane(lane, true).is_err();
    let failed: Vec<usize> = lanes.clone().filter(failed).collect();
    let is_whole =
        |&&lane: &&usize| lane_blocks(geometry, lane).all(|block| is_readable(media, block));
    let unreplayable = failed.iter().filter(is_whole).count();
    if unreplayable < failed.len() {
        losses.push(Loss::of_volume(Lost::Lane));
    }
    losses.extend((0..unreplayable).map(|_| Loss::of_volume(Lost::JournalRecord)));

    if !failed.is_empty() && volume.load_state().is_ok() {
        // There may be no lane left to use. If this is torn, the state is lost, which is a loss too.
        let mut state = *volume.state.lock();
        record_loss(&mut state);
        state.checksum = struct_checksum::<P>(STATE_BLOCK.0, &state);
        media.stream(STATE_BLOCK.addr(), state.as_bytes());
    }
    media.fence();
    lanes
        .flat_map(|lane| lane_blocks(geometry, lane))
        .for_each(|block| heal(media, block));
    media.fence();
    failed
        .into_iter()
        .for_each(|lane| volume.journal.retire(geometry.lane_record(lane)));
    Ok(())
}

/// Opens a volume whose fixed structures are valid, for transactions that need no free block.
pub(super) fn open<P: Platform<Media: Witness>>(media: &P::Media) -> Result<Volume<P>, MountError> {
    let volume = Volume::unloaded(media.clone())?;
    volume.load_state()?;
    volume.disk().set_writable(true);
    Ok(volume)
}
