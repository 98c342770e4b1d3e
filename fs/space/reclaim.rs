// SPDX-License-Identifier: GPL-2.0

//! Frees persistent memory without deleting anything.
//!
//! A dirty page has reserved a block, and writing it back frees the block that it replaces. A running
//! operation likewise holds its new blocks beside the old ones until it commits. With a cold device,
//! data can also be demoted.

use super::{migrate::move_part, sweep::Progress};
use crate::{
    cache::{RegularFile, ALL_PAGES},
    device::errno,
    state::{can_demote, Core, InodeExt, Sweep, Tiering},
    Inode, SuperBlock,
};
use amfs_core::{
    format::{FANOUT, MAX_PAGES},
    tier::Tier,
    Kind, Page,
};
use amfs_vfs::task::{self, NoFsReclaim};
use kernel::{
    prelude::*,
    time::{delay::fsleep, Delta},
};

/// How often everything is written back for one request. One round is enough unless an operation was
/// just ending, or pages are pinned and so stay dirty.
const ROUNDS: u32 = 6;
const PAUSE: Delta = Delta::from_millis(1);

/// A request gives up on demotion after so many failed moves.
const FAILURES: u32 = 4;

/// Finding a section's data takes long, so each time this fraction of persistent memory is freed too.
const SECTION_BATCH_SHARE: u64 = 8;

/// Whether `level` blocks could be available if nothing were dirty and the cold device were filled.
pub(super) fn is_reachable(core: &Core, level: u64) -> bool {
    let most = core.attainable_blocks() + core.tier_usage(Tier::Cold).free;
    level <= most.min(core.capacity())
}

/// Works towards `level` available blocks until `is_met` says that there are enough. Returns false if
/// there is nothing left to free.
pub(super) fn reclaim(
    volume: &SuperBlock,
    sweep: &mut Sweep,
    level: u64,
    is_met: &mut dyn FnMut() -> bool,
) -> Result<bool> {
    let core = &volume.data().core;
    for round in 0..ROUNDS {
        let is_any_reserved = core.attainable_blocks() > core.available_blocks();
        if is_met() {
            return Ok(true);
        }
        if !is_reachable(core, level) {
            return Ok(false);
        }
        if let Some(tiering) = &volume.data().tiering {
            if demote(volume, tiering, sweep, level, is_met)? {
                return Ok(true);
            }
        }
        if !is_any_reserved {
            break;
        }
        if round > 0 {
            fsleep(PAUSE);
        }
        write_back_all(volume);
    }
    Ok(is_met())
}

/// Writes back every dirty page of the volume, and waits for the changes of content that are running.
fn write_back_all(volume: &SuperBlock) {
    volume.for_each_written_or_dirty(|inode| {
        if inode.kind() == Some(Kind::Regular) {
            // The next `fsync` of the file reports an error.
            let _ = RegularFile::new(inode)
                .lock_invalidate()
                .write_back(ALL_PAGES);
        }
    });
}

/// Demotes committed data, and the data of write sections if that is not enough.
fn demote(
    volume: &SuperBlock,
    tiering: &Tiering,
    sweep: &mut Sweep,
    level: u64,
    is_met: &mut dyn FnMut() -> bool,
) -> Result<bool> {
    let (core, mut failures) = (&volume.data().core, 0);
    while can_demote(core) && failures < FAILURES {
        if task::is_killed() {
            return Err(EINTR);
        }
        let progress = sweep.advance(tiering, volume);
        if let Progress::Exhausted { .. } = progress {
            let level = level + core.capacity() / SECTION_BATCH_SHARE;
            // An error only ends the search in that file.
            volume.for_each_written(|inode| _ = demote_section(inode, level));
            return Ok(is_met());
        }
        if is_met() {
            return Ok(true);
        }
        failures += u32::from(matches!(progress, Progress::Failed));
    }
    Ok(false)
}

/// Demotes what the section of a file has written, until `level` blocks are available.
fn demote_section(inode: &Inode, level: u64) -> Result {
    let (core, mut page) = (inode.core(), Page(0));
    let _no_reclaim = NoFsReclaim::enter();
    while core.available_blocks() < level && can_demote(core) {
        let next = core.next_to_demote_in_section(&inode.read(), page);
        let Some(first) = next.map_err(errno)? else {
            break;
        };
        move_part(
            inode,
            first..Page(MAX_PAGES),
            Tier::Cold,
            &core.reservation(),
        )?;
        page = Page((first.0 + 1).next_multiple_of(FANOUT));
    }
    Ok(())
}
