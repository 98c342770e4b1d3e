// SPDX-License-Identifier: GPL-2.0

//! Collects operations and commits them as one.

use super::record::{Op, Ops};
use super::{Journal, Lane};
use crate::disk::Disk;
use crate::error::{Error, Result};
use crate::format::{struct_checksum, LaneState, Map, OpHeader, Pointer, RecordHeader};
use crate::geometry::Geometry;
use crate::platform::{Guard, Media, MediaExt, Platform};
use crate::units::{Addr, Block, Extent};
use core::mem::{offset_of, size_of};
use zerocopy::{little_endian::U64, FromBytes, IntoBytes};

pub(crate) const CACHE_LINE: usize = 64;

/// Operations that will happen together. Dropping it before the commit changes nothing.
pub(crate) struct Transaction<'a, P: Platform> {
    pub(crate) journal: &'a Journal<P>,
    index: usize,
    lane: Guard<'a, P, Lane<P>>,
    state: LaneState,
    len: usize,
    follows_data: bool,
}

/// A transaction that has happened. Dropping it frees the blocks that it replaced.
pub(crate) struct Committed<'a, P: Platform>(Transaction<'a, P>);

impl<P: Platform> Journal<P> {
    /// Starts a transaction in this CPU's lane, or in any other that is idle.
    pub(crate) fn begin(&self) -> Result<Transaction<'_, P>> {
        let lanes = &self.lanes;
        let idle = lanes
            .nearest_first()
            .find_map(|index| Some((index, lanes.try_lock(index)?)));
        match idle {
            Some((index, lane)) => Transaction::new(self, index, lane),
            None => self.begin_in(lanes.home()),
        }
    }

    pub(crate) fn begin_in(&self, index: usize) -> Result<Transaction<'_, P>> {
        Transaction::new(self, index, self.lanes.lock(index))
    }
}

impl<'a, P: Platform> Transaction<'a, P> {
    fn new(journal: &'a Journal<P>, index: usize, lane: Guard<'a, P, Lane<P>>) -> Result<Self> {
        journal.disk().check_writable()?;
        let (state, len) = (lane.state, size_of::<RecordHeader>());
        Ok(Self {
            journal,
            index,
            lane,
            state,
            len,
            follows_data: false,
        })
    }

    #[inline]
    pub(crate) fn disk(&self) -> &'a Disk<P> {
        self.journal.disk()
    }

    pub(crate) fn lane(&self) -> usize {
        self.index
    }

    /// The lane's state as this transaction leaves it.
    pub(crate) fn lane_state(&self) -> &LaneState {
        &self.state
    }

    pub(crate) fn change_lane_state(&mut self, change: impl FnOnce(&mut LaneState)) -> Result {
        change(&mut self.state);
        let state = self.state;
        let used = &state.as_bytes()[..offset_of!(LaneState, reserved)];
        self.store(Geometry::lane_state(self.index), used)
    }

    fn record(&self) -> &[u8] {
        self.lane.buffer.get(..self.len).unwrap_or_default()
    }

    /// Adds an operation and returns the room for its payload.
    fn push(&mut self, kind: u32, subject: u64, len: usize) -> Result<&mut [u8]> {
        let end = self.len + size_of::<OpHeader>() + len.next_multiple_of(8);
        let room = self
            .lane
            .buffer
            .get_mut(self.len..end)
            .ok_or(Error::NoSpace)?;
        let (header, payload) = room.split_at_mut(size_of::<OpHeader>());
        let op = OpHeader {
            kind: kind.into(),
            len: (len as u32).into(),
            subject: subject.into(),
        };
        header.copy_from_slice(op.as_bytes());
        self.len = end;
        Ok(&mut payload[..len])
    }

    /// Will store `len` bytes, which must lie in one block. The caller fills them in.
    pub(crate) fn store_in_place(&mut self, at: Addr, len: usize) -> Result<&mut [u8]> {
        if self.disk().media.is_poisoned(at) {
            return Err(Error::Poisoned);
        }
        self.push(OpHeader::STORE, at.0, len)
    }

    pub(crate) fn store(&mut self, at: Addr, bytes: &[u8]) -> Result {
        self.store_in_place(at, bytes.len())?.copy_from_slice(bytes);
        Ok(())
    }

    /// Will publish the blocks that only `new` has, and free those that only `old` has.
    ///
    /// Recovery compares the trees again, so the transaction must store into no node in which they
    /// differ. The record thus stays small however many blocks change hands.
    pub(crate) fn switch(&mut self, old: Pointer, new: Pointer) -> Result {
        if old != new {
            self.push(OpHeader::SWITCH, old.0, 8)?
                .copy_from_slice(&new.0.to_le_bytes());
        }
        Ok(())
    }

    /// Will free the data blocks of `old`, and publish as many from `new` on.
    pub(crate) fn relocate(&mut self, old: Extent, new: Block) -> Result {
        let words = [new.0, old.len].map(U64::new);
        self.push(OpHeader::MOVE, old.start.0, size_of::<[U64; 2]>())?
            .copy_from_slice(words.as_bytes());
        Ok(())
    }

    pub(crate) fn set_bit(&mut self, map: Map, block: Block, value: bool) -> Result {
        self.push(OpHeader::MARK, block.0, 2)?
            .copy_from_slice(&[map as u8, value.into()]);
        Ok(())
    }

    /// Notes that this thread has written bytes that must be durable before the record is.
    pub(crate) fn follow_data(&mut self) {
        self.follows_data = true;
    }

    /// Reads a structure as this transaction will leave it.
    pub(crate) fn get<T: FromBytes + IntoBytes>(&self, at: Addr) -> Result<T> {
        let mut value: T = self.disk().media.get(at)?;
        for op in Ops::of(self.record()) {
            if let Op::Store { at: stored, bytes } = op {
                let to = value
                    .as_mut_bytes()
                    .iter_mut()
                    .skip(stored.0.saturating_sub(at.0) as usize);
                let from = bytes.iter().skip(at.0.saturating_sub(stored.0) as usize);
                to.zip(from).for_each(|(to, from)| *to = *from);
            }
        }
        Ok(value)
    }

    /// Makes the operations happen, durably.
    pub(crate) fn commit(mut self) -> Committed<'a, P> {
        let media = &self.disk().media;
        if self.follows_data {
            media.fence();
        }

        let mut header = RecordHeader {
            checksum: 0.into(),
            len: (self.len as u32).into(),
            reserved: 0.into(),
        };
        self.lane.buffer[..size_of::<RecordHeader>()].copy_from_slice(header.as_bytes());
        header.checksum = struct_checksum::<P>(self.index as u64, self.record());
        self.lane.buffer[..size_of::<RecordHeader>()].copy_from_slice(header.as_bytes());
        let lines = self
            .lane
            .buffer
            .get(..self.len.next_multiple_of(CACHE_LINE));
        media.stream(
            Geometry::lane_record(self.index),
            lines.unwrap_or(self.record()),
        );
        media.fence();

        if self.journal.apply(self.index, self.record()).is_err() {
            // The record stays, and still needs the old blocks.
            self.len = 0;
        }
        self.lane.state = self.state;
        Committed(self)
    }
}

impl<P: Platform> Drop for Committed<'_, P> {
    fn drop(&mut self) {
        self.0.journal.release_replaced(self.0.record());
    }
}
