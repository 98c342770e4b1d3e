// SPDX-License-Identifier: GPL-2.0

//! Leads small files into the gaps of an aged volume, so that its chunks stay whole for large ones.
//!
//! Without this, each window that finds no gap of its size breaks a chunk, and after some time none is left.

use super::group::{Group, CHUNK_BLOCKS};
use super::pool::{group_of, Grant, Pool, Request};
use crate::platform::Platform;
use crate::units::Block;
use core::iter::successors;

/// A file that grows in small steps counts as large from this page on.
const LARGE_FROM: u64 = 2 * CHUNK_BLOCKS;

/// A request takes a gap that has an eighth of its size, or else so many blocks.
const AMPLE_GAP: u64 = 32;

/// One request searches at most so many groups. The next goes on from there.
const MOST_GROUPS: usize = 4;

impl Request {
    /// The same for at most the blocks from `start` to the end of its chunk.
    fn to_end_of_chunk(self, start: u64) -> Self {
        let room = CHUNK_BLOCKS - start % CHUNK_BLOCKS;
        let want = self.want.min(room);
        let extra = self.extra.min(room - want);
        Self {
            want,
            extra,
            ..self
        }
    }

    /// Whether the blocks may become part of a chunk that a huge entry maps.
    fn deserves_chunk(self, page: u64) -> bool {
        match page % CHUNK_BLOCKS {
            0 => page >= LARGE_FROM || self.want >= CHUNK_BLOCKS,
            offset => {
                page >= LARGE_FROM
                    && self
                        .goal
                        .is_some_and(|goal| goal.0 % CHUNK_BLOCKS == offset)
            }
        }
    }
}

impl<P: Platform> Pool<P> {
    /// Serves the growth of a file from a broken chunk, if there are many and it deserves no whole one.
    #[inline(never)]
    pub(super) fn take_gap(&self, request: Request) -> Option<Grant> {
        let page = request.page?.0;
        let first = self
            .group_with_gaps(None)
            .filter(|_| !request.deserves_chunk(page))?;
        let request = request.to_end_of_chunk(page);
        let take = |group: &mut Group<P>, start: Block| {
            Self::grant(group, start, request.to_end_of_chunk(start.0))
        };
        let at_goal =
            (request.goal.filter(|&goal| group_of(goal) < self.count())).and_then(|goal| {
                self.with(group_of(goal), |group| {
                    (!group.is_chunk_free(goal)).then(|| take(group, goal))?
                })
            });
        let most = request.want + request.extra;
        let least = (most / 8).clamp(2, AMPLE_GAP);
        let halved = |&len: &u64| (len > least).then_some((len / 2).max(least));
        let next = |&index: &usize| {
            self.group_with_gaps(Some(index))
                .filter(|&next| next != first)
        };
        at_goal.or_else(|| {
            successors(Some(first), next)
                .take(MOST_GROUPS)
                .find_map(|index| {
                    self.set_home(index);
                    successors(Some(most), halved).find_map(|len| {
                        self.with(index, |group| {
                            group.find_gap(len).and_then(|start| take(group, start))
                        })
                    })
                })
        })
    }
}
