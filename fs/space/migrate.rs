// SPDX-License-Identifier: GPL-2.0

//! Moves parts of files between the tiers. The files are not locked while the cold device works.

use crate::{
    cache::RegularFile,
    device::{errno, Counter, Kernel},
    state::{InodeExt, Reservation},
    Inode,
};
use amfs_core::{
    format::FANOUT,
    tier::{LeafUsage, Tier, Transferred, MAX_PARTS},
    Page,
};
use amfs_vfs::tracepoints;
use core::{iter, ops::Range};
use kernel::{alloc::flags::__GFP_NOWARN, prelude::*, sync::aref::ARef};

/// Parts of files that are to be demoted together.
pub(crate) struct Batch {
    parts: KVec<(ARef<Inode>, Range<Page>)>,
    blocks: u64,
}

impl Batch {
    pub(crate) fn new() -> Self {
        Self {
            parts: KVec::new(),
            blocks: 0,
        }
    }

    /// Whether it has only small parts so far, and room for more.
    pub(super) fn wants_more(&self) -> bool {
        (1..MAX_PARTS).contains(&self.parts.len()) && self.blocks < FANOUT / 2
    }

    pub(crate) fn add(&mut self, inode: ARef<Inode>, part: LeafUsage) -> Result {
        // Freeing persistent memory must not depend on other memory.
        if self.parts.reserve(1, GFP_KERNEL | __GFP_NOWARN).is_err() {
            return move_part(&inode, part.pages, Tier::Cold, &inode.core().reservation())
                .map(drop);
        }
        self.blocks += part.fast;
        Ok(self.parts.push_within_capacity((inode, part.pages))?)
    }

    /// Returns how many pages have moved, and the first error.
    pub(crate) fn demote(self) -> (u64, Result) {
        let (mut rest, mut moved, mut outcome) = (&self.parts[..], 0, Ok(()));
        while let Some((first, _)) = rest.first() {
            let parts = rest.iter().map(|(inode, pages)| (&**inode, pages.clone()));
            let (taken, result) =
                move_parts(parts, Tier::Cold, &first.core().reservation(), &mut moved);
            (rest, outcome) = (&rest[taken.max(1)..], outcome.and(result));
        }
        (moved, outcome)
    }
}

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
    let mut moved = 0;
    let (_, outcome) = move_parts(iter::once((inode, pages)), to, reservation, &mut moved);
    outcome.map(|()| moved)
}

/// As [`move_part`], for as many of the first `parts` as fit in one move. Returns how many that is, or
/// 0 if the first is refused.
fn move_parts<'a>(
    parts: impl Iterator<Item = (&'a Inode, Range<Page>)> + Clone,
    to: Tier,
    reservation: &Reservation<'_>,
    moved: &mut u64,
) -> (usize, Result) {
    let volume = parts.clone().next().map(|(inode, _)| inode.volume());
    let Some((volume, tiering)) = volume.zip(volume.and_then(|volume| volume.tiering.as_ref()))
    else {
        return (0, Err(ENODEV));
    };
    let mut buffer = tiering.buffer.lock();
    let (mut planned, mut taken) = (volume.core.start_move(to, &mut buffer), 0);
    for (inode, pages) in parts.clone() {
        // A process that has locked pages must not wait for the cold device.
        let leaf = pages.start.0
            ..pages
                .end
                .0
                .min((pages.start.0 + 1).next_multiple_of(FANOUT));
        let is_locked = to == Tier::Cold && inode.mapping().has_locked(leaf);
        let pages = pages.start..if is_locked { pages.start } else { pages.end };
        let tree = inode.read();
        match check_unpinned(&tree, to).and_then(|()| planned.add(&tree, pages).map_err(errno)) {
            Ok(true) => taken += 1,
            Err(error) if taken == 0 => return (0, Err(error)),
            _ => break,
        }
    }
    let outcome = planned
        .transfer(reservation)
        .map_err(errno)
        .and_then(|mut transferred| {
            // One file's failure does not keep the others from moving.
            let mut outcome = Ok(());
            for (inode, _) in parts.take(taken) {
                let count = commit(inode, to, &mut transferred);
                outcome = outcome.and(count.map(|count| *moved += count));
            }
            outcome
        });
    (taken, outcome)
}

fn check_unpinned(tree: &amfs_core::Inode, to: Tier) -> Result {
    if to == Tier::Cold && tree.is_pinned() {
        return Err(EBUSY);
    }
    Ok(())
}

/// Commits or skips the next part, which is of `inode`.
fn commit(inode: &Inode, to: Tier, transferred: &mut Transferred<'_, Kernel>) -> Result<u64> {
    let pages = transferred.pages().start.0..transferred.pages().end.0;
    if pages.is_empty() {
        transferred.skip();
        return Ok(0);
    }
    let file = RegularFile::new(inode);
    let no_faults = file.lock_invalidate();
    if to == Tier::Cold && file.mapping().has_locked(pages.clone()) {
        transferred.skip();
        return Ok(0);
    }
    match to {
        Tier::Cold => no_faults.prepare_to_free(pages.clone()),
        Tier::Fast => no_faults.wait_for_reads(pages.clone()),
    }
    let mut tree = inode.lock();
    check_unpinned(&tree, to).inspect_err(|_| transferred.skip())?;
    let moved = transferred.commit(&mut tree).map_err(errno)?;
    drop((tree, no_faults));

    let (ino, to_cold) = (inode.number(), to == Tier::Cold);
    tracepoints::migrate(|| (file.device(), ino, pages.start, moved, to_cold));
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
