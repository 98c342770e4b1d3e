// SPDX-License-Identifier: GPL-2.0

//! Moves a part of a file between the tiers. The file is not locked while the cold device works.

use crate::{
    cache::RegularFile,
    device::{errno, Counter},
    state::{InodeExt, Reservation},
    Inode,
};
use amfs_core::{tier::Tier, Page};
use core::ops::Range;
use kernel::prelude::*;

/// Moves those of `pages` that share a leaf with the first, and returns how many changed their tier.
/// Only a promotion takes blocks from `reservation`.
///
/// The caller keeps the volume thawed, and holds no lock of a file but `i_rwsem`.
pub(crate) fn move_part(
    inode: &Inode,
    pages: Range<Page>,
    to: Tier,
    reservation: &Reservation<'_>,
) -> Result<u64> {
    let file = RegularFile::new(inode);
    let check_unpinned = |tree: &amfs_core::Inode| {
        if to == Tier::Cold && tree.is_pinned() {
            return Err(EBUSY);
        }
        Ok(())
    };
    let mut buffer = inode.volume().tiering.as_ref().ok_or(ENODEV)?.buffer.lock();
    let planned = {
        let tree = inode.read();
        check_unpinned(&tree)?;
        file.core().plan_move(&tree, pages, to, &mut buffer)
    };
    let transferred = planned
        .and_then(|planned| planned.transfer(reservation))
        .map_err(errno)?;
    let pages = transferred.pages().start.0..transferred.pages().end.0;
    if pages.is_empty() {
        return Ok(0);
    }

    let no_faults = file.lock_invalidate();
    no_faults.wait_for_reads(pages.clone());
    if to == Tier::Cold {
        file.mapping().unmap(pages.clone());
    }
    let mut tree = inode.lock();
    check_unpinned(&tree)?;
    let moved = transferred.commit(&mut tree).map_err(errno)?;
    drop((tree, no_faults, buffer));

    let counter = match to {
        Tier::Cold => Counter::Demoted,
        Tier::Fast => {
            file.mapping().drop_unused(pages);
            Counter::Promoted
        }
    };
    file.core().media().count(counter, moved as usize);
    Ok(moved)
}
