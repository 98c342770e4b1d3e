// SPDX-License-Identifier: GPL-2.0

//! Restores the structures that have a fixed place.

use super::{Loss, Lost};
use crate::check::{check_superblocks, Report, Witness};
use crate::error::{MountError, Result};
use crate::format::{seal, VolumeState, BACKUP_SUPERBLOCK, STATE_BLOCK, SUPERBLOCK};
use crate::platform::{Media, Platform};
use crate::superblock;
use crate::units::{Block, BLOCK_SIZE};
use crate::volume::Volume;
use alloc::vec::Vec;
use core::sync::atomic::Ordering::Relaxed;
use zerocopy::{FromZeros, IntoBytes};

/// Zeroes a block that cannot be read, as only overwriting all of it heals it.
pub(super) fn heal(media: &impl Media, block: Block) {
    if media.read(block.addr(), &mut [0; BLOCK_SIZE]).is_err() {
        media.zero(block.addr(), BLOCK_SIZE);
    }
}

/// Returns a volume with an empty journal, which accepts transactions.
pub(super) fn restore<P: Platform<Media: Witness>>(
    media: &P::Media,
    losses: &mut Vec<Loss>,
) -> Result<Volume<P>, MountError> {
    heal(media, SUPERBLOCK);
    check_superblocks::<P>(media, &mut Report::default())?;
    let (found, geometry) = superblock::read::<P>(media, SUPERBLOCK)?;
    if found.read_only != 0 {
        return Err(MountError::ReadOnlyFeatures(found.read_only.get()));
    }
    media.flush(SUPERBLOCK.addr(), found.as_bytes().len());
    for extent in geometry.fixed() {
        (0..extent.len).for_each(|index| heal(media, extent.start + index));
    }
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
        state.checksum = seal::<P>(STATE_BLOCK.0, &state);
        media.stream(STATE_BLOCK.addr(), state.as_bytes());
        losses.push(Loss::of_volume(Lost::Label));
    }
    media.fence();

    // A failed replay has shut the first one down.
    let volume = Volume::unloaded(media.clone())?;
    volume.load_state()?;
    volume.writable.store(true, Relaxed);
    Ok(volume)
}
