// SPDX-License-Identifier: GPL-2.0

//! The last step of a move: one journal record that changes slots of the live leaf in place.
//!
//! So it needs no free block, and the shadow of a write section, which shares that leaf or has a copy
//! of it, stays as it is in all else.

use super::transfer::moving;
use super::{Move, Transferred};
use crate::error::Result;
use crate::format::Pointer;
use crate::inode::{Edit, Inode};
use crate::platform::{Media, MediaExt, Platform};
use crate::tree::{Run, Tally};
use crate::units::{Addr, Extent, Page, BLOCK_SIZE};
use core::iter;
use core::ops::Range;

/// How many bytes are compared at a time.
const STEP: usize = 512;

fn holds(media: &impl Media, at: Addr, expected: &[u8]) -> bool {
    let mut found = [0; STEP];
    (0..)
        .step_by(STEP)
        .zip(expected.chunks(STEP))
        .all(|(offset, expected)| media.read(at + offset, &mut found).is_ok() && found == expected)
}

/// The pages that have a copy, as long runs: the first's index, their old blocks and their new ones.
fn runs<'a>(old: &'a [Pointer], new: &'a [Pointer]) -> impl Iterator<Item = (u64, Run, Run)> + 'a {
    let mut pages = (0..).zip(iter::zip(old, new)).peekable();
    iter::from_fn(move || {
        let (index, (&old, &new)) = pages.find(|(_, (_, new))| !new.is_null())?;
        let [mut old, mut new] = [old, new].map(|first| Run { first, len: 1 });
        while (pages.next_if(|(_, next)| *next == (&old.nth(old.len), &new.nth(new.len)))).is_some()
        {
            (old.len, new.len) = (old.len + 1, new.len + 1);
        }
        Some((index, old, new))
    })
}

impl<P: Platform> Transferred<'_, P> {
    /// The pages whose blocks the commit may free. It is empty if nothing has been copied.
    pub fn pages(&self) -> Range<Page> {
        let Move { stage, pages, .. } = &self.0;
        let has_copy = |new: &Pointer| !new.is_null();
        let first = stage.new.iter().position(has_copy).unwrap_or(0);
        let end = stage
            .new
            .iter()
            .rposition(has_copy)
            .map_or(0, |last| last + 1);
        pages.start + first as u64..pages.start + end as u64
    }

    /// Step 3. Returns how many pages have changed their tier. No user can see any other change.
    ///
    /// The caller has removed [`pages`](Self::pages) from every mapping, and no read of their cold
    /// blocks is under way.
    pub fn commit(mut self, inode: &mut Inode) -> Result<u64> {
        self.drop_outdated(inode)?;
        let Move {
            volume,
            ref mut stage,
            ref pages,
            ..
        } = self.0;
        let moves = || runs(&stage.old, &stage.new);
        if moves().next().is_none() {
            return Ok(0);
        }
        let slots_of = |root| Ok(volume.leaf_slot(root, pages.start)?.map(|(_, at, _)| at));
        let live: Result<_> = slots_of(inode.shadow.live());
        let live = live?;
        let private = slots_of(inode.shadow.root())?.filter(|&at| Some(at) != live);

        let mut txn = volume.begin()?;
        let (mut edit, mut tally) = (Edit::without_content(inode), Tally::of(&inode.record));
        for (index, old, new) in moves() {
            txn.relocate(old.extent(), new.first.block())?;
            tally.replace(old.extent(), new.extent());
            let Some(at) = live else {
                edit.record.data = new.first.0.into();
                continue;
            };
            let slots = txn.store_in_place(at + 8 * index, 8 * new.len as usize)?;
            for (index, slot) in (0..).zip(slots.chunks_mut(8)) {
                slot.copy_from_slice(&new.nth(index).0.to_le_bytes());
            }
        }
        let moved = tally.cold.abs_diff(edit.record.cold.get());
        edit.record.cold = tally.cold.into();
        edit.stage(&mut txn, inode)?;

        for (index, old, new) in moves() {
            for (at, offset) in private.into_iter().cycle().zip(0..new.len) {
                let slot = at + 8 * (index + offset);
                volume.media.put(slot, &new.nth(offset).0.to_le_bytes());
            }
            inode.shadow.follow_move(pages.start + index, old, new);
        }
        txn.commit();
        inode.adopt(&edit);
        stage.new.fill(Pointer::NULL);
        Ok(moved)
    }

    /// Frees the copies of the pages that have changed since step 1.
    ///
    /// Small writes change a block in place, and a freed block can return to the same page. So in
    /// persistent memory only the bytes themselves can tell.
    fn drop_outdated(&mut self, inode: &Inode) -> Result {
        let Move {
            volume,
            ref mut stage,
            ref pages,
            ..
        } = self.0;
        let stage = &mut **stage;
        let len = (pages.end.0 - pages.start.0) as usize;
        volume.movable(inode, pages.start, &mut stage.current[..len])?;
        for ((index, old), bytes) in moving(&stage.old).zip(stage.outgoing.chunks(BLOCK_SIZE)) {
            let is_same = || {
                old == stage.current[index]
                    && (old.is_cold()
                        || old.is_unwritten()
                        || holds(&volume.media, old.block().addr(), bytes))
            };
            if !stage.new[index].is_null() && !is_same() {
                volume.release(Extent::one(core::mem::take(&mut stage.new[index]).block()));
            }
        }
        Ok(())
    }
}
