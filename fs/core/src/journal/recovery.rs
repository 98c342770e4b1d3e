// SPDX-License-Identifier: GPL-2.0

//! Finishes the commits that a crash interrupted.

use super::record::{Op, Ops};
use super::{Journal, Lane};
use crate::error::Result;
use crate::format::{struct_checksum, LaneState, RecordHeader, FANOUT, STATE_BLOCK};
use crate::mount_error::MountError;
use crate::platform::{Media, MediaExt, Platform};
use crate::units::{Addr, Block, Extent, BLOCK_BYTES};
use core::mem::size_of;

impl<P: Platform> Journal<P> {
    /// Empties every lane, and loads its state.
    pub(crate) fn recover(&self, may_write: bool) -> Result<(), MountError> {
        (0..self.disk().geometry().lanes).try_for_each(|lane| self.recover_lane(lane, may_write))
    }

    pub(crate) fn recover_lane(&self, index: usize, may_write: bool) -> Result<(), MountError> {
        let mut lane = self.lanes.lock(index);
        let at = lane.record_at;
        if self.disk().media.load(at)? != 0 {
            if !may_write {
                return Err(MountError::NeedsRecovery);
            }
            let Lane { buffer, freed, .. } = &mut *lane;
            match self.read_record(index, buffer)? {
                Some(record) => self.apply(at, record, Ops::of(record), freed)?,
                // The next record must not be able to complete a torn one.
                None => self.retire(at),
            }
        }
        lane.state = self.disk().media.get(lane.state_at)?;
        Ok(())
    }

    /// The lane's record, unless it is torn.
    fn read_record<'a>(&self, lane: usize, buffer: &'a mut [u8]) -> Result<Option<&'a [u8]>> {
        let at = self.disk().geometry().lane_record(lane);
        let header: RecordHeader = self.disk().media.get(at)?;
        let record = buffer
            .get_mut(..header.len.get() as usize)
            .filter(|record| record.len() >= size_of::<RecordHeader>())
            .ok_or_else(|| {
                self.disk()
                    .media
                    .corrupt("journal record of impossible length", at)
            })?;
        self.disk().media.read(at, record)?;
        if header.checksum != struct_checksum::<P>(lane as u64, &*record) {
            return Ok(None);
        }
        if !Ops::of(record).all(|op| self.is_valid(lane, op)) {
            return Err(self
                .disk()
                .media
                .corrupt("impossible operation in the journal", at));
        }
        Ok(Some(record))
    }

    fn is_valid(&self, lane: usize, op: Op<'_>) -> bool {
        match op {
            Op::Store { at, bytes } => self.may_store(lane, at, bytes.len()),
            Op::Switch { old, new } => {
                self.disk().geometry().admits(old) && self.disk().geometry().admits(new)
            }
            Op::SetBit { block, .. } => self.disk().geometry().is_allocatable(block),
            Op::Move { old, new } => self.may_move(old) && self.may_move(new),
            Op::Malformed => false,
        }
    }

    fn may_move(&self, Extent { start, len }: Extent) -> bool {
        len <= FANOUT && (0..len).all(|index| self.disk().geometry().may_hold_data(start + index))
    }

    fn may_store(&self, lane: usize, at: Addr, len: usize) -> bool {
        if at == self.disk().geometry().lane_state(lane) {
            return len <= size_of::<LaneState>();
        }
        let block = Block(at.0 / BLOCK_BYTES);
        at.0 % BLOCK_BYTES + len as u64 <= BLOCK_BYTES
            && (block == STATE_BLOCK || self.disk().geometry().is_allocatable(block))
    }
}
