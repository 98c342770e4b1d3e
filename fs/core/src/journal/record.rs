// SPDX-License-Identifier: GPL-2.0

//! Reads the operations of a record and carries them out, for a commit and for recovery alike.

use super::Journal;
use crate::error::Result;
use crate::format::{Map, OpHeader, Pointer, RecordHeader};
use crate::platform::{Array, Media, MediaExt, Platform};
use crate::space::BitWriter;
use crate::tree::Tree;
use crate::units::{Addr, Block, Extent};
use core::mem::{size_of, take};
use core::ops::Range;
use zerocopy::{little_endian::U64, FromBytes};

#[derive(Clone, Copy)]
pub(super) enum Op<'a> {
    Store { at: Addr, bytes: &'a [u8] },
    Switch { old: Pointer, new: Pointer },
    SetBit { map: Map, block: Block, value: bool },
    Move { old: Extent, new: Extent },
    Malformed,
}

/// The extents that a record has unpublished. If there are more than fit, they must be found again.
pub(super) struct Freed<P: Platform> {
    extents: P::Array<Extent>,
    count: usize,
}

impl<P: Platform> Freed<P> {
    pub(super) fn new() -> Result<Self> {
        let extents = Array::filled(256, Extent::default())?;
        Ok(Self { extents, count: 0 })
    }

    #[inline]
    fn add(&mut self, extent: Extent) {
        if let Some(slot) = self.extents.get_mut(self.count) {
            *slot = extent;
        }
        self.count += 1;
    }
}

/// The operations of a record, in order.
pub(super) struct Ops<'a>(&'a [u8]);

impl<'a> Ops<'a> {
    #[inline]
    pub(super) fn of(record: &'a [u8]) -> Self {
        Self(record.get(size_of::<RecordHeader>()..).unwrap_or_default())
    }

    /// Those in some `bytes` of a record.
    #[inline]
    pub(super) fn within(record: &'a [u8], bytes: Range<usize>) -> Self {
        Self(record.get(bytes).unwrap_or_default())
    }

    #[inline(always)]
    fn parse(&mut self) -> Option<Op<'a>> {
        let (header, rest) = OpHeader::read_from_prefix(take(&mut self.0)).ok()?;
        let len = header.len.get() as usize;
        let (padded, rest) = rest.split_at_checked((len + 7) & !7)?;
        self.0 = rest;
        let subject = header.subject.get();
        match (header.kind.get(), padded.get(..len)?) {
            (OpHeader::STORE, bytes) => Some(Op::Store {
                at: Addr(subject),
                bytes,
            }),
            (OpHeader::SWITCH, new) => {
                let new = Pointer(u64::from_le_bytes(new.try_into().ok()?));
                Some(Op::Switch {
                    old: Pointer(subject),
                    new,
                })
            }
            (OpHeader::MARK, &[map, value]) => {
                let map = [Map::Inodes, Map::Vacant]
                    .into_iter()
                    .find(|&m| m as u8 == map)?;
                Some(Op::SetBit {
                    map,
                    block: Block(subject),
                    value: value != 0,
                })
            }
            (OpHeader::MOVE, words) => {
                let [new, len] = <[U64; 2]>::ref_from_bytes(words).ok()?.map(U64::get);
                let [old, new] = [subject, new].map(|start| Extent {
                    start: Block(start),
                    len,
                });
                Some(Op::Move { old, new })
            }
            _ => None,
        }
    }
}

impl<'a> Iterator for Ops<'a> {
    type Item = Op<'a>;

    #[inline(always)]
    fn next(&mut self) -> Option<Op<'a>> {
        (!self.0.is_empty()).then(|| self.parse().unwrap_or(Op::Malformed))
    }
}

impl<P: Platform> Journal<P> {
    /// Carries out the durable record that lies `at` a lane, and then retires it. Only the operations `freeing` may free blocks,
    /// and `freed` learns which.
    ///
    /// The change has happened, so this goes on past errors. A damaged part of an old tree then
    /// stays allocated. Failing to mark a new block would let it be handed out twice, so that shuts
    /// the volume down, and the record stays for the next mount.
    pub(super) fn apply(
        &self,
        at: Addr,
        record: &[u8],
        freeing: Ops<'_>,
        freed: &mut Freed<P>,
    ) -> Result {
        let (mut outcome, mut bits) = (Ok(()), BitWriter::new(&self.allocator));
        // A block can leave one place and arrive at another, so all clearing comes first.
        freed.count = 0;
        self.each_replaced(freeing, &mut |gone| {
            freed.add(gone);
            bits.set(Map::Used, gone, false)
        });
        for op in Ops::of(record) {
            outcome = outcome.and(match op {
                // The block was poisoned after the record was made. It is lost just as if that had
                // happened after the store, and the rest of the volume can go on.
                Op::Store { at, .. } if self.disk().media.is_poisoned(at) => Ok(()),
                Op::Store { at, bytes } => {
                    self.disk().media.put(at, bytes);
                    Ok(())
                }
                Op::Switch { old, new } => Tree::new(self.disk(), new)
                    .extents_not_in(old, &mut |added| bits.set(Map::Used, added, true)),
                Op::SetBit { map, block, value } => bits.set(map, Extent::one(block), value),
                Op::Move { new, .. } => bits.set(Map::Used, new, true),
                Op::Malformed => Ok(()),
            });
        }
        drop(bits);
        self.disk().media.fence();
        match outcome {
            Ok(()) => self.retire(at),
            Err(_) => self.disk().shut_down(),
        }
        outcome
    }

    #[inline(always)]
    pub(crate) fn retire(&self, record: Addr) {
        self.disk().media.put(record, &[0; 8]);
        self.disk().media.fence();
    }

    /// Frees the blocks that a retired record has unpublished.
    #[inline]
    pub(super) fn release_replaced(&self, record: &[u8], freed: &Freed<P>) {
        match freed.extents.get(..freed.count) {
            Some(extents) => extents
                .iter()
                .for_each(|&gone| self.allocator.release(gone)),
            None => self.find_and_release_replaced(record),
        }
    }

    #[cold]
    fn find_and_release_replaced(&self, record: &[u8]) {
        self.each_replaced(Ops::of(record), &mut |gone| {
            self.allocator.try_release(gone)
        });
    }

    /// Visits the blocks that `ops` take out of their places. What damage hides is left out.
    #[inline(always)]
    fn each_replaced(&self, ops: Ops<'_>, visit: &mut impl FnMut(Extent) -> Result) {
        for op in ops {
            let _ = match op {
                Op::Switch { old, new } => Tree::new(self.disk(), old).extents_not_in(new, visit),
                Op::Move { old, new } if old != new => visit(old),
                _ => Ok(()),
            };
        }
    }
}
