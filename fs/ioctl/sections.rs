// SPDX-License-Identifier: GPL-2.0

//! `AMFS_IOC_GET_SECTIONS`. It searches the inode cache, so that no commit has to keep a list.

use super::args::{answer, answer_entries, request, require_administrator};
use crate::{
    state::{Owner, Style},
    Inode, SuperBlock,
};
use amfs_vfs::{time, uapi};
use kernel::{prelude::*, uaccess::UserPtr};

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
    let section = inode.data().content.section.lock();
    let section = section.as_ref()?;
    let (kind, pid) = match &section.owner {
        Some(Owner {
            style, beginner, ..
        }) => {
            let kind = match style {
                Style::Once => uapi::AMFS_SECTION_ONCE,
                Style::Repeating => uapi::AMFS_SECTION_REPEATING,
                Style::Batch => uapi::AMFS_SECTION_BATCH,
                Style::Enclosing => uapi::AMFS_SECTION_ENCLOSING,
            };
            (kind, beginner.number())
        }
        None => (uapi::AMFS_SECTION_ATOMIC, 0),
    };
    Some(uapi::amfs_section {
        inode: inode.number(),
        generation: inode.generation().into(),
        seconds: time::uptime().saturating_sub(section.since),
        kind,
        pid,
        reserved: [0; 4],
    })
}
