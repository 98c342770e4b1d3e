// SPDX-License-Identifier: GPL-2.0

//! The ioctls by which a policy in user space sees accesses and moves data.

use super::args::{answer, answer_to, request, require_administrator};
use crate::{
    device::{errno, Counter},
    space::{move_part, with_reservation, Batch},
    state::{InodeExt, Tiering, Volume},
    Amfs, File, Inode,
};
use amfs_core::{
    format::{FANOUT, MAX_FILE_SIZE},
    tier::{Access, Tier, HEAT_ENTRIES, MAX_PARTS},
    Block, Kind, Page, BLOCK_BYTES,
};
use amfs_vfs::{compat::ESTALE, export::Operations as _, task, uapi};
use kernel::{
    prelude::*,
    uaccess::{UserPtr, UserSlice},
};
use zerocopy::{FromZeros, IntoBytes};

kernel::static_assert!(uapi::AMFS_HEAT_MAX as usize == HEAT_ENTRIES);
kernel::static_assert!(uapi::AMFS_DEMOTE_MAX as usize == MAX_PARTS);
kernel::static_assert!(uapi::AMFS_COLD_OFFSET == Block::COLD.addr().0);

/// The most parts that one call passes without moving any.
const STEP_PARTS: usize = 512;

fn tiering(volume: &Volume) -> Result<&Tiering> {
    volume.tiering.as_deref().ok_or(ENODEV)
}

pub(super) fn get_tiers(volume: &Volume, argument: UserSlice) -> Result {
    let mut writer = answer_to(argument)?;
    let (settings, media) = (&tiering(volume)?.settings, volume.media());
    let [fast, cold] = [Tier::Fast, Tier::Cold].map(|tier| volume.core.tier_usage(tier));
    let tiers = uapi::amfs_tiers {
        region_bytes: settings.region_bytes(),
        watermark: settings.watermark(),
        fast_bytes: fast.blocks * BLOCK_BYTES,
        fast_free_bytes: fast.free * BLOCK_BYTES,
        cold_bytes: cold.blocks * BLOCK_BYTES,
        cold_free_bytes: cold.free * BLOCK_BYTES,
        cold_device: media.cold_device().map_or(0, |cold| cold.number().into()),
        reads: media.total(Counter::Reads),
        writes: media.total(Counter::Writes),
        cold_waits: media.total(Counter::ColdWaits),
        cold_wait_ns: media.total(Counter::ColdWaitNanoseconds),
        promoted_bytes: media.total(Counter::Promoted) * BLOCK_BYTES,
        demoted_bytes: media.total(Counter::Demoted) * BLOCK_BYTES,
        throttles: media.total(Counter::Throttles),
        cold_errors: media.total(Counter::ColdErrors),
        ..FromZeros::new_zeroed()
    };
    writer.write_slice(tiers.as_bytes())
}

pub(super) fn get_heat(volume: &Volume, argument: UserPtr) -> Result {
    require_administrator()?;
    let mut list: uapi::amfs_heat_list = request(argument)?;
    if list.flags != 0 || list.reserved != [0; 4] {
        return Err(EINVAL);
    }
    let capacity = (list.capacity as usize).min(HEAT_ENTRIES);
    let address = UserPtr::from_addr(list.entries as usize);
    let mut writer = UserSlice::new(address, capacity * size_of::<uapi::amfs_heat>()).writer();
    list.count = 0;
    for entry in tiering(volume)?.heat.entries().take(capacity) {
        let heat = uapi::amfs_heat {
            inode: entry.region.ino.0,
            generation: entry.region.generation.into(),
            offset: entry.region.offset,
            serial: entry.serial,
            reads: entry.reads,
            writes: entry.writes,
        };
        writer.write_slice(heat.as_bytes())?;
        list.count += 1;
    }
    answer(argument, &list)
}

pub(super) fn move_data(through: &File, argument: UserPtr) -> Result {
    require_administrator()?;
    let mut step: uapi::amfs_move = request(argument)?;
    let end = step.offset.checked_add(step.length).ok_or(EINVAL)?;
    let to = match u32::try_from(step.direction) {
        _ if step.flags != 0 || step.reserved != [0; 7] => return Err(EINVAL),
        Ok(uapi::AMFS_MOVE_NOWHERE) => None,
        Ok(uapi::AMFS_MOVE_TO_FAST) => Some(Tier::Fast),
        Ok(uapi::AMFS_MOVE_TO_COLD) => Some(Tier::Cold),
        _ => return Err(EINVAL),
    };
    let volume = through.inode().super_block();
    tiering(volume.data())?;
    volume.data().check_alive()?;
    let generation = u32::try_from(step.generation).map_err(|_| ESTALE)?;
    let inode = Amfs::find(volume, step.inode, generation)?;
    if inode.kind() != Some(Kind::Regular) {
        return Err(EINVAL);
    }
    {
        let _thawed = to.map(|_| through.want_write()).transpose()?;
        take_step(&inode, &mut step, end, to)?;
    }
    answer(argument, &step)
}

pub(super) fn demote(through: &File, argument: UserPtr) -> Result {
    require_administrator()?;
    let mut list: uapi::amfs_demote = request(argument)?;
    if list.flags != 0 || list.reserved != [0; 4] || list.count > MAX_PARTS as u64 {
        return Err(EINVAL);
    }
    let volume = through.inode().super_block();
    tiering(volume.data())?;
    volume.data().check_alive()?;
    let (_thawed, mut batch) = (through.want_write()?, Batch::new());
    for index in 0..list.count as usize {
        let address = UserPtr::from_addr(list.files as usize);
        let id: uapi::amfs_file_id =
            request(address.wrapping_byte_add(index * size_of::<uapi::amfs_file_id>()))?;
        let generation = u32::try_from(id.generation).map_err(|_| ESTALE);
        let inode = match generation.and_then(|it| Amfs::find(volume, id.inode, it)) {
            Err(ESTALE) => continue,
            inode => inode?,
        };
        let tree = inode.read();
        if inode.kind() != Some(Kind::Regular) || tree.is_pinned() {
            continue;
        }
        let part = inode.core().scan_leaf(&tree, Page(0)..Page(FANOUT));
        drop(tree);
        match part.map_err(errno)? {
            part if part.fast > 0 => batch.add(inode, part)?,
            _ => {}
        }
    }
    let (moved, outcome) = batch.demote();
    list.moved = moved * BLOCK_BYTES;
    answer(argument, &list).and(outcome)
}

fn take_step(inode: &Inode, step: &mut uapi::amfs_move, end: u64, to: Option<Tier>) -> Result {
    let (volume, tiering) = (inode.super_block(), tiering(inode.volume())?);
    let mut pages = Page::covering(&(step.offset..end.min(MAX_FILE_SIZE)));
    if step.offset == end {
        pages.end = pages.start;
    }
    let scan_leaf = |pages| inode.core().scan_leaf(&inode.read(), pages).map_err(errno);
    (step.moved, step.fast_bytes, step.cold_bytes) = (0, 0, 0);
    for _ in 0..STEP_PARTS {
        if pages.is_empty() || step.moved > 0 {
            break;
        }
        let mut part = scan_leaf(pages.clone())?;
        let work = |to| {
            with_reservation(volume, |reservation| {
                move_part(inode, part.pages.clone(), to, reservation)
            })
        };
        let moved = match to {
            Some(Tier::Cold) if part.fast > 0 => Some(work(Tier::Cold)?),
            Some(Tier::Fast) if part.cold > 0 => {
                let start = part.pages.start.start();
                tiering.record_access(inode, start..start + 1, Access::Promotion);
                Some(work(Tier::Fast)?)
            }
            _ => None,
        };
        // Even if this has moved nothing, the background worker may have done so meanwhile.
        if let Some(moved) = moved {
            step.moved = moved * BLOCK_BYTES;
            part = scan_leaf(part.pages)?;
        }
        step.fast_bytes += part.fast * BLOCK_BYTES;
        step.cold_bytes += part.cold * BLOCK_BYTES;
        pages.start = part.pages.end;
        task::cond_resched();
    }
    step.offset = if pages.is_empty() {
        end
    } else {
        pages.start.start()
    };
    step.length = end - step.offset;
    Ok(())
}
