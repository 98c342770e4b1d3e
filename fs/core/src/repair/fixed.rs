// SPDX-License-Identifier: GPL-2.0

//! Restores the structures that have a fixed place.

use super::{Loss, Lost};
use crate::check::{check_superblocks, fixed_blocks, heal, is_readable, Report, Witness};
use crate::error::{MountError, Result};
use crate::format::{seal, VolumeState, BACKUP_SUPERBLOCK, LANE_BLOCKS, STATE_BLOCK, SUPERBLOCK};
use crate::geometry::Geometry;
use crate::platform::{Media, Platform};
use crate::superblock;
use crate::units::{Block, BLOCK_BYTES, BLOCK_SIZE};
use crate::volume::Volume;
use alloc::vec::Vec;
use core::sync::atomic::Ordering::Relaxed;
use zerocopy::{FromZeros, IntoBytes};

/// Whether a part of a lane cannot be read, and the lane is not known to be empty.
fn may_hide_a_record(media: &impl Media, lane: usize) -> bool {
    let record = Geometry::lane_record(lane);
    let start = Block(record.0 / BLOCK_BYTES);
    media.load(record) != Ok(0) && !(0..LANE_BLOCKS).all(|index| is_readable(media, start + index))
}

/// Ends every mark so far, and tells backup programs that data may be gone.
pub(super) fn record_loss(state: &mut VolumeState) {
    state.begin_mount(0);
    state.last_loss = state.mounts;
}

/// Returns a volume with an empty journal, which accepts transactions.
pub(super) fn restore<P: Platform<Media: Witness>>(
    media: &P::Media,
    losses: &mut Vec<Loss>,
) -> Result<Volume<P>, MountError> {
    check_superblocks::<P>(media, &mut Report::default())?;
    let (found, geometry) = superblock::read::<P>(media, SUPERBLOCK)?;
    if found.read_only != 0 {
        return Err(MountError::ReadOnlyFeatures(found.read_only.get()));
    }
    media.flush(SUPERBLOCK.addr(), found.as_bytes().len());
    if (0..geometry.lanes).any(|lane| may_hide_a_record(media, lane)) {
        losses.push(Loss::of_volume(Lost::Lane));
    }
    fixed_blocks(&geometry).for_each(|block| heal(media, block));
    // Another tool may have left its signature behind the superblock.
    let len = found.as_bytes().len();
    media.zero(SUPERBLOCK.addr() + len as u64, BLOCK_SIZE - len);
    // If both were written at once, an interruption could tear both.
    media.fence();
    media.stream(BACKUP_SUPERBLOCK.addr(), found.as_bytes());

    let replaying = Volume::<P>::unloaded(media.clone())?;
    for lane in 0..geometry.lanes {
        if replaying.recover_lane(lane, true).is_err() {
            replaying.retire(lane);
            losses.push(Loss::of_volume(Lost::JournalRecord));
        }
    }
    if replaying.load_state().is_err() {
        let mut state = VolumeState::new_zeroed();
        record_loss(&mut state);
        state.checksum = seal::<P>(STATE_BLOCK.0, &state);
        media.stream(STATE_BLOCK.addr(), state.as_bytes());
        losses.push(Loss::of_volume(Lost::Label));
    }
    media.fence();

    // A failed replay has shut the first one down.
    open(media)
}

/// Opens a volume whose fixed structures are sound, for transactions that need no free block.
pub(super) fn open<P: Platform<Media: Witness>>(media: &P::Media) -> Result<Volume<P>, MountError> {
    let volume = Volume::unloaded(media.clone())?;
    volume.load_state()?;
    volume.writable.store(true, Relaxed);
    Ok(volume)
}
