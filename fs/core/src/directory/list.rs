// SPDX-License-Identifier: GPL-2.0

//! Lists a directory in the order of its cookies.

use super::bucket::Cells;
use super::{Bucket, Directory, Entry, Hash};
use crate::error::Result;
use crate::format::CELLS;
use crate::platform::{Array, MediaExt, Platform};
use crate::volume::Volume;
use core::mem::replace;

/// Where a listing starts. The cookies below it are left for `.` and `..`.
pub const FIRST_COOKIE: u64 = 2;

/// The low bits of a key, which tell apart the names that agree in the rest.
const ORDINAL_BITS: u32 = 7;
/// A key has so few bits that every cookie is a positive file offset.
const KEY_BITS: u32 = 62;
const END_COOKIE: u64 = FIRST_COOKIE + (1 << KEY_BITS);

const _: () = assert!(CELLS <= 1 << ORDINAL_BITS);

impl Hash {
    /// An entry's place in a listing.
    #[inline]
    pub(crate) fn key(self, ordinal: u8) -> u64 {
        (self.0 >> (u64::BITS - KEY_BITS + ORDINAL_BITS) << ORDINAL_BITS) | u64::from(ordinal)
    }

    /// The lowest hash whose entries can have `key`.
    fn of_key(key: u64) -> Self {
        Self(key >> ORDINAL_BITS << (u64::BITS - KEY_BITS + ORDINAL_BITS))
    }
}

impl<P: Platform> Volume<P> {
    /// Calls `emit` with the cookie, name and target of each entry from `cookie` on, until it
    /// returns false. Returns the cookie to resume from: the refused entry's, or one past all.
    pub fn read_dir(
        &self,
        dir: &Directory,
        cookie: u64,
        mut emit: impl FnMut(u64, &[u8], Entry) -> bool,
    ) -> Result<u64> {
        let from = cookie.saturating_sub(FIRST_COOKIE);
        let mut next = (cookie < END_COOKIE).then(|| Hash::of_key(from));
        // A damaged tree can offer one empty bucket for each of 2 to the 32nd regions.
        let mut budget = self.geometry().blocks;
        let mut bucket = Bucket::empty(dir.ino);
        while next.map_or(Ok(false), |hash| self.load_bucket(dir, hash, &mut bucket))? {
            budget = budget.checked_sub(1).ok_or_else(|| {
                self.media()
                    .corrupt("directory larger than the volume", dir.ino.addr())
            })?;
            let cells = bucket.cells(self)?;
            let (places, mut order) = (self.places(&bucket, &cells, from)?, [0; CELLS]);
            let order = &mut order[..places.len()];
            sort(&places, cells.count(), order);
            for place in order.iter().map(|&index| &places[usize::from(index)]) {
                let cookie = FIRST_COOKIE + place.key;
                let raw = cells.unchecked_entry(self, place.cell.into())?;
                if !emit(cookie, raw.name(), raw.entry) {
                    return Ok(cookie);
                }
            }
            next = bucket.region.next();
            P::relax();
        }
        Ok(cookie.max(END_COOKIE))
    }

    /// Checks the entries of `bucket`, and returns those whose keys are at least `from`.
    fn places(&self, bucket: &Bucket, cells: &Cells<P>, from: u64) -> Result<P::Array<Place>> {
        let mut places = P::Array::with_capacity(cells.count())?;
        for cell in bucket.entries_among(cells.count()) {
            let raw = cells.entry(self, cell)?;
            let hash = self.hash(raw.name());
            if !bucket.region.contains(hash) {
                return Err(self
                    .media()
                    .corrupt("misplaced directory entry", bucket.block.addr()));
            }
            let (key, bin) = (
                hash.key(raw.ordinal),
                bucket.region.bin(hash, cells.count()),
            );
            if key >= from {
                let (cell, bin) = (cell as u8, bin as u8);
                places.push(Place { key, cell, bin })?;
            }
        }
        Ok(places)
    }
}

/// An entry of the bucket that is being listed.
struct Place {
    key: u64,
    cell: u8,
    /// Its part of the bucket's region.
    bin: u8,
}

/// Fills `order` with the indices of `places`, in the order of their keys. They lie in so many `bins`.
///
/// Hashes are spread evenly, so counting them into the bins leaves almost nothing for the insertion sort.
fn sort(places: &[Place], bins: usize, order: &mut [u8]) {
    let mut next = [0u8; CELLS];
    for place in places {
        next[usize::from(place.bin)] += 1;
    }
    let mut start = 0;
    for bin in &mut next[..bins] {
        start += replace(bin, start);
    }
    for (index, place) in places.iter().enumerate() {
        let next = &mut next[usize::from(place.bin)];
        order[usize::from(*next)] = index as u8;
        *next += 1;
    }
    let key = |index: u8| places[usize::from(index)].key;
    for mut at in 1..order.len() {
        while at > 0 && key(order[at - 1]) > key(order[at]) {
            order.swap(at - 1, at);
            at -= 1;
        }
    }
}
