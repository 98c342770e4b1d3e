// SPDX-License-Identifier: GPL-2.0

//! `AMFS_IOC_GET_SECTIONS`. It searches the inode cache, so that no commit has to keep a list.

use super::args::{answer, answer_entries, request, require_administrator};
use crate::{state::InodeExt, Inode, SuperBlock};
use amfs_core::BLOCK_BYTES;
use amfs_vfs::{time, uapi};
use kernel::{prelude::*, uaccess::UserPtr};
use zerocopy::FromZeros;

pub(super) fn get_sections(volume: &SuperBlock, argument: UserPtr) -> Result {
    require_administrator()?;
    let mut list: uapi::amfs_sections = request(argument)?;
    if list.flags != 0 || list.reserved != [0; 3] {
        return Err(EINVAL);
    }
    let capacity = list.capacity.min(uapi::AMFS_SECTIONS_MAX.into()) as usize;
    let mut found = KVVec::with_capacity(capacity, GFP_KERNEL)?;
    list.total = 0;
    volume.for_each_written(|inode| {
        if let Some(section) = describe(inode) {
            list.total += 1;
            _ = found.push_within_capacity(section);
        }
    });
    // The allocator may have given more room than the caller has.
    found.truncate(capacity);
    list.count = found.len() as u64;
    answer_entries(list.entries, &found)?;
    answer(argument, &list)
}

fn describe(inode: &Inode) -> Option<uapi::amfs_section> {
    let mut entry = inode
        .data()
        .content
        .section
        .lock()
        .as_ref()
        .map(|section| {
            let owner = section.owner.as_ref();
            uapi::amfs_section {
                inode: inode.number(),
                generation: inode.generation().into(),
                seconds: time::uptime().saturating_sub(section.since),
                kind: section.kind(),
                pid: owner.map_or(0, |owner| owner.beginner.number()),
                ..FromZeros::new_zeroed()
            }
        })?;
    // Damage has been reported, and must not hide the other sections.
    entry.bytes = inode.core().held_by_section(&inode.read()).unwrap_or(0) * BLOCK_BYTES;
    Some(entry)
}
