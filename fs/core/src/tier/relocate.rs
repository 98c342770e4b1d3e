// SPDX-License-Identifier: GPL-2.0

//! The last step of a move: finds the pages that are still as they were copied, and switches them.

use super::transfer::{moving, Part};
use super::{MigrationBuffer, Move, Transferred};
use crate::error::{Error, Result};
use crate::file::Relocation;
use crate::format::Pointer;
use crate::inode::Inode;
use crate::platform::{Media, Platform};
use crate::tree::Run;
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

/// The pages for which one tree, with the pointers `tree`, has a block that has been copied. They come
/// as long runs.
fn runs<'a, P: Platform>(
    buffer: &'a MigrationBuffer<P>,
    part: Part,
    tree: &'a [Pointer],
) -> impl Iterator<Item = Relocation> + 'a {
    let retarget = |(&pointer, (old, new)): (&Pointer, (&Pointer, &Pointer))| {
        if new.is_null() || pointer.block() != old.block() {
            return (pointer, Pointer::NULL);
        }
        (
            pointer,
            Pointer::new(new.block(), 0, pointer.is_unwritten()),
        )
    };
    let moves = iter::zip(
        tree,
        iter::zip(&buffer.old[part.entries()], &buffer.new[part.entries()]),
    )
    .map(retarget);
    let mut pages = (0..).zip(moves).peekable();
    iter::from_fn(move || {
        let (index, (old, new)) = pages.find(|(_, (_, new))| !new.is_null())?;
        let [mut old, mut new] = [old, new].map(|first| Run { first, len: 1 });
        while (pages.next_if(|(_, next)| *next == (old.nth(old.len), new.nth(new.len)))).is_some() {
            (old.len, new.len) = (old.len + 1, new.len + 1);
        }
        Some(Relocation { index, old, new })
    })
}

impl<P: Platform> Transferred<'_, P> {
    /// The first part that has been neither committed nor skipped.
    fn part(&self) -> Option<Part> {
        self.0.buffer.parts[self.0.parts.clone()].first().copied()
    }

    /// The pages whose blocks the next commit may free. It is empty if nothing has been copied.
    pub fn pages(&self) -> Range<Page> {
        let part = self.part().unwrap_or_default();
        let (new, has_copy) = (&self.0.buffer.new[part.entries()], |new: &Pointer| {
            !new.is_null()
        });
        let first = new.iter().position(has_copy).unwrap_or(0);
        let end = new.iter().rposition(has_copy).map_or(0, |last| last + 1);
        part.first + first as u64..part.first + end as u64
    }

    /// Leaves the next part as it is.
    pub fn skip(&mut self) {
        self.0.parts.next();
    }

    /// Step 3, for the next part, which is of `inode`. Returns how many pages have changed their tier.
    /// No user can see any other change.
    ///
    /// The caller has removed [`pages`](Self::pages) from every mapping, and no read of their cold
    /// blocks is under way.
    pub fn commit(&mut self, inode: &mut Inode) -> Result<u64> {
        let part = self.part().ok_or(Error::Invalid)?;
        self.skip();
        self.drop_outdated(inode, part)?;
        let Move {
            volume,
            ref mut buffer,
            ..
        } = self.0;
        let pairs = || iter::zip(&buffer.old[part.entries()], &buffer.new[part.entries()]);
        let copies = || pairs().filter(|(_, new)| !new.is_null());
        if copies().next().is_none() {
            return Ok(0);
        }
        let moved = copies()
            .filter(|(old, new)| old.is_cold() != new.is_cold())
            .count();
        volume.relocate(
            inode,
            part.first,
            || runs(buffer, part, &buffer.live),
            || runs(buffer, part, &buffer.visible),
        )?;
        buffer.new[part.entries()].fill(Pointer::NULL);
        Ok(moved as u64)
    }

    /// Frees the copies of the pages that have changed since step 1.
    ///
    /// Small writes change a block in place, and a freed block can return to the same page. So in
    /// persistent memory only the bytes themselves can tell.
    fn drop_outdated(&mut self, inode: &Inode, part: Part) -> Result {
        let Move {
            volume,
            ref mut buffer,
            to,
            ..
        } = self.0;
        let (buffer, entries) = (&mut **buffer, part.entries());
        volume.read_leaf(inode, &part.pages(), buffer)?;
        let contents = buffer
            .outgoing
            .chunks(BLOCK_SIZE)
            .skip(moving(&buffer.old[..entries.start]).count());
        for ((index, old), bytes) in moving(&buffer.old[entries.clone()]).zip(contents) {
            let is_same = || {
                let pointers = [buffer.live[index], buffer.visible[index]];
                old == volume.movable(inode, part.first + index as u64, pointers, to)
                    && (old.is_cold()
                        || old.is_unwritten()
                        || holds(volume.media(), old.block().addr(), bytes))
            };
            let copy = &mut buffer.new[entries.start + index];
            if !copy.is_null() && !is_same() {
                volume
                    .allocator()
                    .release(Extent::one(core::mem::take(copy).block()));
            }
        }
        Ok(())
    }
}
