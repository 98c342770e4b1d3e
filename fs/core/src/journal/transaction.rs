// SPDX-License-Identifier: GPL-2.0

//! Collects operations and commits them as one.

use super::record::Ops;
use super::{Journal, Lane};
use crate::disk::Disk;
use crate::error::{Error, Result};
use crate::format::{struct_checksum, LaneState, Map, OpHeader, Pointer, RecordHeader};
use crate::platform::{Guard, Media, MediaExt, Platform, CACHE_LINE};
use crate::tree::{Roots, Run};
use crate::units::{Addr, Block, Extent};
use core::mem::{offset_of, size_of};
use core::ops::Range;
use zerocopy::{little_endian::U64, IntoBytes};

/// Operations that will happen together. Dropping it before the commit changes nothing.
pub(crate) struct Transaction<'a, P: Platform> {
    pub(crate) journal: &'a Journal<P>,
    lane: Guard<'a, P, Lane<P>>,
}

/// What a lane knows of the record that is being put together in it.
#[derive(Default)]
pub(super) struct Draft {
    len: usize,
    follows_data: bool,
    /// A part of the record that holds all the operations that free blocks.
    frees: Range<usize>,
    /// The lane's new state, and where it lies in the record.
    state: Option<(LaneState, usize)>,
}

/// A transaction that has happened. Dropping it frees the blocks that it replaced.
pub(crate) struct Committed<'a, P: Platform>(Transaction<'a, P>);

impl<P: Platform> Journal<P> {
    /// Starts a transaction in this CPU's lane, or in any other that is idle.
    #[inline(always)]
    pub(crate) fn begin(&self) -> Result<Transaction<'_, P>> {
        let lanes = &self.lanes;
        let lane = lanes
            .try_lock(lanes.home())
            .unwrap_or_else(|| self.other_lane());
        Transaction::new(self, lane)
    }

    #[cold]
    fn other_lane(&self) -> Guard<'_, P, Lane<P>> {
        let lanes = &self.lanes;
        let idle = lanes
            .nearest_first()
            .find_map(|index| lanes.try_lock(index));
        idle.unwrap_or_else(|| lanes.lock(lanes.home()))
    }

    pub(crate) fn begin_in(&self, index: usize) -> Result<Transaction<'_, P>> {
        Transaction::new(self, self.lanes.lock(index))
    }
}

impl<'a, P: Platform> Transaction<'a, P> {
    #[inline(always)]
    fn new(journal: &'a Journal<P>, mut lane: Guard<'a, P, Lane<P>>) -> Result<Self> {
        if lane.is_paused {
            lane = journal.await_lane(lane);
        }
        journal.disk().check_writable()?;
        lane.draft = Draft {
            len: size_of::<RecordHeader>(),
            ..Draft::default()
        };
        Ok(Self { journal, lane })
    }

    #[inline]
    pub(crate) fn disk(&self) -> &'a Disk<P> {
        self.journal.disk()
    }

    pub(crate) fn lane(&self) -> usize {
        self.lane.index
    }

    /// The lane's state as this transaction leaves it.
    pub(crate) fn lane_state(&self) -> &LaneState {
        (self.lane.draft.state.as_ref()).map_or(&self.lane.state, |(state, _)| state)
    }

    #[inline]
    pub(crate) fn change_lane_state(&mut self, change: impl FnOnce(&mut LaneState)) -> Result {
        const USED: usize = offset_of!(LaneState, reserved);
        if self.lane.draft.state.is_none() {
            self.store_in_place(self.lane.state_at, USED)?;
        }
        let Lane {
            draft,
            buffer,
            state,
            ..
        } = &mut *self.lane;
        let (state, at) = draft
            .state
            .get_or_insert_with(|| (*state, draft.len - USED));
        change(state);
        buffer[*at..][..USED].copy_from_slice(&state.as_bytes()[..USED]);
        Ok(())
    }

    #[inline]
    fn record(&self) -> &[u8] {
        self.lane
            .buffer
            .get(..self.lane.draft.len)
            .unwrap_or_default()
    }

    /// Adds an operation and returns the room for its payload.
    #[inline(always)]
    fn push(&mut self, kind: u32, subject: u64, len: usize) -> Result<&mut [u8]> {
        let Lane { draft, buffer, .. } = &mut *self.lane;
        let size = size_of::<OpHeader>() + ((len + 7) & !7);
        let room = buffer
            .get_mut(draft.len..)
            .and_then(|rest| rest.get_mut(..size));
        let (header, payload) = room
            .ok_or(Error::NoSpace)?
            .split_at_mut(size_of::<OpHeader>());
        let op = OpHeader {
            kind: kind.into(),
            len: (len as u32).into(),
            subject: subject.into(),
        };
        header.copy_from_slice(op.as_bytes());
        draft.len += size;
        Ok(&mut payload[..len])
    }

    /// Will store `len` bytes, which must lie in one block. The caller fills them in.
    #[inline(always)]
    pub(crate) fn store_in_place(&mut self, at: Addr, len: usize) -> Result<&mut [u8]> {
        if self.disk().media.is_poisoned(at) {
            return Err(Error::Poisoned);
        }
        self.push(OpHeader::STORE, at.0, len)
    }

    #[inline(always)]
    pub(crate) fn store(&mut self, at: Addr, bytes: &[u8]) -> Result {
        self.store_in_place(at, bytes.len())?.copy_from_slice(bytes);
        Ok(())
    }

    /// Will publish the blocks that only `new` has, and free those that only `old` has.
    ///
    /// Recovery compares the trees again, so the transaction must store into no node in which they
    /// differ. The record thus stays small however many blocks change hands.
    #[inline(always)]
    pub(crate) fn switch(&mut self, old: Pointer, new: Pointer) -> Result {
        if old != new {
            let start = self.lane.draft.len;
            self.push(OpHeader::SWITCH, old.0, 8)?
                .copy_from_slice(&new.0.to_le_bytes());
            if !old.is_null() {
                self.note_freeing(start);
            }
        }
        Ok(())
    }

    /// Will free the data blocks of `old`, and publish as many from `new` on.
    pub(crate) fn relocate(&mut self, old: Extent, new: Block) -> Result {
        let start = self.lane.draft.len;
        let words = [new.0, old.len].map(U64::new);
        self.push(OpHeader::MOVE, old.start.0, size_of::<[U64; 2]>())?
            .copy_from_slice(words.as_bytes());
        if old.start != new {
            self.note_freeing(start);
        }
        Ok(())
    }

    /// Notes that the last operation, which lies at `start`, frees blocks.
    #[inline(always)]
    fn note_freeing(&mut self, start: usize) {
        let Draft { frees, len, .. } = &mut self.lane.draft;
        *frees = if frees.end == 0 { start } else { frees.start }..*len;
    }

    /// Will free the blocks of `old` and publish those of `new`, which is as long. Either may be a hole.
    #[inline(always)]
    pub(crate) fn exchange(&mut self, old: Run, new: Run) -> Result {
        match (old.first, new.first) {
            (old, new) if old.has_block_of(new) => Ok(()),
            (from, to) if new.len == 1 => self.switch(from, to),
            (from, to) if from.is_null() => self.relocate(new.extent(), to.block()),
            (_, to) if to.is_null() => {
                (0..old.len).try_for_each(|index| self.switch(old.nth(index), to))
            }
            (_, to) => self.relocate(old.extent(), to.block()),
        }
    }

    /// Will free all the blocks of a tree.
    #[inline]
    pub(crate) fn free_tree(&mut self, roots: Roots<'_>) -> Result {
        self.switch(roots.first, Pointer::NULL)?;
        (roots.rest.iter()).try_for_each(|slot| self.switch(Pointer(slot.get()), Pointer::NULL))
    }

    pub(crate) fn set_bit(&mut self, map: Map, block: Block, value: bool) -> Result {
        self.push(OpHeader::MARK, block.0, 2)?
            .copy_from_slice(&[map as u8, value.into()]);
        Ok(())
    }

    /// Notes that this thread has written bytes that must be durable before the record is.
    pub(crate) fn follow_data(&mut self) {
        self.lane.draft.follows_data = true;
    }

    /// Makes the operations happen, durably.
    pub(crate) fn commit(mut self) -> Committed<'a, P> {
        let (journal, media) = (self.journal, &self.disk().media);
        let Lane {
            index,
            record_at,
            state,
            draft,
            buffer,
            freed,
            ..
        } = &mut *self.lane;
        if draft.follows_data {
            media.fence();
        }

        let header = RecordHeader {
            checksum: 0.into(),
            len: (draft.len as u32).into(),
            reserved: 0.into(),
        };
        let lines = &mut buffer[..(draft.len + CACHE_LINE - 1) & !(CACHE_LINE - 1)];
        lines[..size_of::<RecordHeader>()].copy_from_slice(header.as_bytes());
        let checksum = struct_checksum::<P>(*index as u64, &lines[..draft.len]);
        lines[..4].copy_from_slice(checksum.as_bytes());
        media.stream(*record_at, lines);
        media.fence();

        let record = &lines[..draft.len];
        if journal
            .apply(
                *record_at,
                record,
                Ops::within(record, draft.frees.clone()),
                freed,
            )
            .is_err()
        {
            // The record stays, and still needs the old blocks.
            draft.frees = 0..0;
        }
        if let Some((changed, _)) = &draft.state {
            *state = *changed;
        }
        Committed(self)
    }
}

impl<P: Platform> Drop for Committed<'_, P> {
    #[inline(always)]
    fn drop(&mut self) {
        if self.0.lane.draft.frees.end > 0 {
            self.0
                .journal
                .release_replaced(self.0.record(), &self.0.lane.freed);
        }
    }
}
