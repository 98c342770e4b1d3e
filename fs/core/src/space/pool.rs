// SPDX-License-Identifier: GPL-2.0

//! All the groups of one device, and the choice of where a request is served.
//!
//! A request of less than a chunk fills a gap if it can, so that whole chunks stay whole. A larger
//! one takes whole chunks, and starts as far into the first as its page lies in its own 2 MiB of the
//! file. One huge page table entry can then map each chunk that the file fills.
//!
//! Each request looks at a bounded number of groups, which the sets name.

use super::group::{Group, CHUNKS, CHUNK_BLOCKS};
use super::group_set::GroupSet;
use crate::error::Result;
use crate::geometry::{self, group_start};
use crate::platform::{Array, Guard, LockClass, Platform, Versions};
use crate::shards::Shards;
use crate::units::{Block, Extent, Page};
use core::iter::successors;
use core::mem::replace;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// The set of groups that have a free block.
const ANY: usize = 0;
/// Those with more than [`WORKING_CHUNKS`] broken chunks.
const GAPS: usize = 1;
/// Those that have a window.
const WINDOWS: usize = 2;
/// Those that have a pinned block.
const PINS: usize = 3;
/// Set `RUNS + n` holds those with a run of 2^n whole chunks.
const RUNS: usize = 4;
const SETS: usize = RUNS + CHUNKS.ilog2() as usize + 1;

/// A few broken chunks are just where some CPU is at work, and others should not crowd in.
const WORKING_CHUNKS: u32 = 8;

/// The index of a block's group in the pool of its device.
#[inline]
pub(super) fn group_of(block: Block) -> usize {
    geometry::group_of(Block(block.on_device()))
}

/// The sets that a group belongs in, a bit for each.
#[inline]
fn memberships<P: Platform>(group: &Group<P>) -> u32 {
    let (whole, broken) = (group.whole_chunks(), group.broken_chunks());
    // Each set bit of `starts` begins a run of 2 to the `order` whole chunks.
    let (mut starts, mut order) = (whole, 0);
    while starts != 0 {
        starts &= starts.checked_shr(1 << order).unwrap_or(0);
        order += 1;
    }
    (u32::from(whole != 0 || broken > 0) << ANY)
        | (u32::from(broken > WORKING_CHUNKS) << GAPS)
        | (u32::from(group.window_blocks() > 0) << WINDOWS)
        | (u32::from(group.has_pins()) << PINS)
        | (((1 << order) - 1) << RUNS)
}

/// What a search looks for.
#[derive(Clone, Copy)]
pub(super) struct Request {
    /// The page of a file that gets the first block, if the blocks may later be mapped.
    pub(super) page: Option<Page>,
    /// Where the blocks should start, if that block is free.
    pub(super) goal: Option<Block>,
    /// The most blocks to take.
    pub(super) want: u64,
    /// How many more to preallocate behind them, at most.
    pub(super) extra: u64,
    /// Whether to take the far end of a gap, out of the way of data that grows into it.
    pub(super) is_metadata: bool,
}

impl Request {
    /// How far into a chunk the blocks should start, if the request is large enough to matter.
    #[inline]
    fn offset_in_chunk(self) -> Option<u64> {
        let page = self
            .page
            .filter(|_| self.want + self.extra >= CHUNK_BLOCKS)?;
        Some(page.0 % CHUNK_BLOCKS)
    }
}

/// What it found.
pub(super) struct Grant {
    pub(super) taken: Extent,
    pub(super) preallocated: Extent,
    pub(super) generation: u64,
}

pub(super) struct Pool<P: Platform> {
    /// A CPU's home is the group in which it last found a gap.
    groups: Shards<P, Group<P>>,
    first: Block,
    sets: P::Versions<P::Array<GroupSet<P>>>,
    window_blocks: AtomicU64,
    peak_window_blocks: AtomicU64,
}

impl<P: Platform> Pool<P> {
    /// A pool with no free block, for the device that starts at `first`.
    pub(super) fn new(first: Block, groups: usize) -> Result<Self> {
        let group = |index| Group::new(first + group_start(index).0);
        Ok(Self {
            groups: Shards::new(groups, LockClass::BlockGroup, group)?,
            first,
            sets: Versions::new(Array::from_fn(SETS, |_| GroupSet::new(groups))?)?,
            window_blocks: AtomicU64::new(0),
            peak_window_blocks: AtomicU64::new(0),
        })
    }

    /// Adds groups with no free block, until there are so many. Only one thread at a time may.
    pub(super) fn extend(&self, groups: usize) -> Result {
        if groups <= self.count() {
            return Ok(());
        }
        let group = |index| Group::new(self.first + group_start(index).0);
        self.groups.prepare(groups, group)?;
        // Until the new sets are filled, a search may find nothing and try again.
        (self.sets).push(Array::from_fn(SETS, |_| GroupSet::new(groups))?)?;
        for index in 0..self.count() {
            let mut group = self.groups.lock(index);
            group.member_of = 0;
            self.update_sets(index, &mut group);
        }
        self.groups.extend(groups);
        Ok(())
    }

    /// The first run of blocks at or after `from` that are free at this instant. It ends with its group.
    pub(super) fn next_run(&self, from: Block) -> Option<Extent> {
        (group_of(from)..self.count()).find_map(|index| {
            P::relax();
            let from = from.max(self.first + group_start(index).0);
            self.groups.lock(index).next_run(from)
        })
    }

    /// Takes the blocks of `extent` that come before the first which is not free.
    pub(super) fn take_from(&self, extent: Extent) -> Extent {
        let mut taken = Extent { len: 0, ..extent };
        while taken.len < extent.len {
            let take = |group: &mut Group<P>| group.take_at(taken.end(), extent.len - taken.len);
            let Some(more) = self.with(group_of(taken.end()), take) else {
                break;
            };
            taken.len += more.len;
        }
        taken
    }

    /// Frees the blocks of every window.
    pub(super) fn discard_preallocations(&self) {
        for index in self.members(WINDOWS) {
            self.with(index, Group::discard_preallocations);
        }
    }

    pub(super) fn count(&self) -> usize {
        self.groups.count()
    }

    /// How many blocks are in windows, and the most that ever were.
    pub(super) fn window_blocks(&self) -> (u64, u64) {
        (
            self.window_blocks.load(Relaxed),
            self.peak_window_blocks.load(Relaxed),
        )
    }

    /// Counts the free blocks one by one.
    pub(super) fn free_blocks(&self) -> u64 {
        (0..self.count())
            .map(|index| self.groups.lock(index).free_blocks())
            .sum()
    }

    /// The groups that have a pinned block.
    pub(super) fn with_pins(&self) -> impl Iterator<Item = usize> + '_ {
        self.members(PINS)
    }

    fn members(&self, set: usize) -> impl Iterator<Item = usize> + '_ {
        let set = &self.sets.latest()[set];
        successors(set.first_from(0), |index| set.first_from(index + 1))
    }

    /// Locks a group for a caller that does not change it.
    #[inline]
    pub(super) fn lock(&self, index: usize) -> Guard<'_, P, Group<P>> {
        self.groups.lock(index)
    }

    /// Runs `work` with a group locked, and keeps the sets and the totals in step with it.
    #[inline(always)]
    pub(super) fn with<R>(&self, index: usize, work: impl FnOnce(&mut Group<P>) -> R) -> R {
        let mut group = self.groups.lock(index);
        let (whole, broken) = (group.whole_chunks(), group.broken_chunks());
        let (had_pins, had_window_blocks) = (group.has_pins(), group.window_blocks());
        let result = work(&mut group);

        let growth = group.window_blocks().wrapping_sub(had_window_blocks);
        if growth != 0 {
            let total = self
                .window_blocks
                .fetch_add(growth, Relaxed)
                .wrapping_add(growth);
            if group.window_blocks() > had_window_blocks {
                self.peak_window_blocks.fetch_max(total, Relaxed);
            }
        }
        // Overwrites break and fill chunks all the time, and that seldom changes a set.
        let crosses = |limit| (broken > limit) != (group.broken_chunks() > limit);
        if whole != group.whole_chunks()
            || had_pins != group.has_pins()
            || (growth != 0 && (had_window_blocks == 0 || group.window_blocks() == 0))
            || (broken != group.broken_chunks()
                && (crosses(WORKING_CHUNKS) || (whole == 0 && crosses(0))))
        {
            self.update_sets(index, &mut group);
        }
        result
    }

    #[inline(never)]
    fn update_sets(&self, index: usize, group: &mut Group<P>) {
        let member_of = memberships(group);
        if replace(&mut group.member_of, member_of) == member_of {
            return;
        }
        for (bit, set) in self.sets.latest().iter().enumerate() {
            set.set(index, member_of & (1 << bit) != 0);
        }
    }

    /// Takes at least one block. The caller has reserved one.
    #[inline(always)]
    pub(super) fn take(&self, request: Request) -> Grant {
        let index = request.goal.map_or_else(|| self.groups.home(), group_of);
        // Most requests are for one block, and one hold of a lock serves them: that of the goal's group, or
        // else of the CPU's own.
        if request.want + request.extra == 1 && index < self.count() {
            let grant = self.with(
                index,
                #[inline(always)]
                |group| {
                    let block = if request.is_metadata {
                        group.take_last()?
                    } else {
                        group.take_one(request.goal)?
                    };
                    let (taken, preallocated) = Extent::one(block).split(1);
                    let generation = group.generation();
                    Some(Grant {
                        taken,
                        preallocated,
                        generation,
                    })
                },
            );
            if let Some(grant) = grant {
                return grant;
            }
        }
        self.take_elsewhere(request)
    }

    #[inline(never)]
    fn take_elsewhere(&self, request: Request) -> Grant {
        let goal = request.goal.filter(|&goal| group_of(goal) < self.count());
        let aligned = || self.take_aligned(request, goal, request.offset_in_chunk()?);
        let at_goal = || self.take_in(group_of(goal?), request, |_| goal);
        if let Some(grant) = aligned().or_else(at_goal) {
            return grant;
        }
        // Some group has the reserved block, but it may be in a window, and others may race us from
        // group to group.
        loop {
            if let Some(grant) = self.search(request) {
                return grant;
            }
            if let Some(index) = self.sets.latest()[WINDOWS].nearest(self.groups.home()) {
                self.with(index, Group::discard_preallocations);
            }
            P::relax();
        }
    }

    /// Serves a large request from `offset` blocks into a chunk, and at `goal` if that is such a place.
    ///
    /// A file that lies elsewhere goes on at `goal` to the end of its current 2 MiB, which no huge page
    /// could map anyway.
    #[inline(never)]
    fn take_aligned(&self, request: Request, goal: Option<Block>, offset: u64) -> Option<Grant> {
        let at_goal = goal.and_then(|goal| {
            let is_aligned = goal.0 % CHUNK_BLOCKS == offset;
            let mut request = request;
            if !is_aligned {
                request.want = request.want.min(CHUNK_BLOCKS - offset);
                request.extra = request.extra.min(CHUNK_BLOCKS - offset - request.want);
            }
            self.take_in(group_of(goal), request, |group| {
                (offset > 0 || (is_aligned && group.is_chunk_free(goal))).then_some(goal)
            })
        });
        at_goal.or_else(|| self.take_chunks(request, offset))
    }

    /// Serves a request from `offset` blocks into a run of free chunks that holds as much of it as any.
    #[inline(never)]
    fn take_chunks(&self, request: Request, offset: u64) -> Option<Grant> {
        let (home, len) = (self.groups.home(), offset + request.want + request.extra);
        let count = len.div_ceil(CHUNK_BLOCKS).min(CHUNKS as u64);
        let take = |index, count| {
            self.take_in(index, request, |group| {
                Some(group.find_chunks(count)? + offset)
            })
        };
        take(home, count).or_else(|| {
            let mut orders = (0..=count.next_power_of_two().trailing_zeros() as usize).rev();
            orders.find_map(|order| {
                take(
                    self.sets.latest()[RUNS + order].nearest(home)?,
                    count.min(1 << order),
                )
            })
        })
    }

    #[inline(always)]
    fn search(&self, request: Request) -> Option<Grant> {
        let (home, len) = (self.groups.home(), request.want + request.extra);
        let is_small = len < CHUNK_BLOCKS;
        let nearest = |set: usize, from| self.sets.latest()[set].nearest(from);
        let gap = |index, len| self.take_in(index, request, |group| group.find_gap(len));
        let fitting_gap = || gap(home, len).or_else(|| gap(nearest(GAPS, home + 1)?, len));
        let longest_gap = || {
            let index = nearest(ANY, home)?;
            let halved = |&len: &u64| (len > 1).then_some(len / 2);
            successors(Some(len.min(CHUNK_BLOCKS)), halved).find_map(|len| gap(index, len))
        };

        let grant = (is_small.then(fitting_gap).flatten())
            .or_else(|| self.take_chunks(request, 0))
            .or_else(longest_gap)?;
        let found_in = group_of(grant.taken.start);
        if is_small && found_in != home {
            self.groups.set_home(found_in);
        }
        Some(grant)
    }

    /// Serves `request` from the block that `find` picks in a group, if that one is free.
    #[inline(always)]
    fn take_in(
        &self,
        index: usize,
        request: Request,
        find: impl FnOnce(&mut Group<P>) -> Option<Block>,
    ) -> Option<Grant> {
        self.with(index, |group| {
            let mut start = find(group)?;
            if request.is_metadata {
                start = group.last_in_chunk(start);
            }
            Self::grant(group, start, request)
        })
    }

    /// Serves `request` from `start`, if that block of `group` is free.
    #[inline(always)]
    pub(super) fn grant(group: &mut Group<P>, start: Block, request: Request) -> Option<Grant> {
        let mut len = request.want + request.extra;
        // A file that went on into a broken chunk would have to leave it in the middle of its own.
        if request.offset_in_chunk().is_some() {
            len = len.min(group.len_to_broken_chunk(start));
        }
        let all = group.take_at(start, len)?;
        let (taken, preallocated) = all.split(request.want);
        if preallocated.len > 0 {
            group.preallocate(preallocated);
        }
        let generation = group.generation();
        Some(Grant {
            taken,
            preallocated,
            generation,
        })
    }

    /// The next group with many broken chunks `after` one, or else from this CPU's own on.
    #[inline]
    pub(super) fn group_with_gaps(&self, after: Option<usize>) -> Option<usize> {
        self.sets.latest()[GAPS]
            .nearest(after.map_or_else(|| self.groups.home(), |index| index + 1))
    }

    /// Makes a group this CPU's own.
    pub(super) fn set_home(&self, index: usize) {
        self.groups.set_home(index);
    }
}
