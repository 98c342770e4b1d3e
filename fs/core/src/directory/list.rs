// SPDX-License-Identifier: GPL-2.0

//! Lists a directory in the order of its cookies.

use super::bucket::Cells;
use super::{Bucket, Directory, Entry, Hash};
use crate::error::Result;
use crate::format::CELLS;
use crate::platform::{Array, MediaExt, Platform};
use crate::volume::Volume;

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
            for &place in self.sort_entries(&bucket, &cells, from)?.iter() {
                let (cookie, raw) = (
                    FIRST_COOKIE + (place >> u64::BITS) as u64,
                    cells.unchecked_entry(self, place as usize)?,
                );
                if !emit(cookie, raw.name(), raw.entry) {
                    return Ok(cookie);
                }
            }
            next = bucket.region.next();
            P::relax();
        }
        Ok(cookie.max(END_COOKIE))
    }

    /// Checks the entries of `bucket`, and sorts those whose keys are at least `from`. Each is given as
    /// its key in the high half and its cell in the low one.
    fn sort_entries(&self, bucket: &Bucket, cells: &Cells<P>, from: u64) -> Result<P::Array<u128>> {
        let mut places = P::Array::with_capacity(cells.count())?;
        for cell in bucket.entries_among(cells.count()) {
            let raw = cells.entry(self, cell)?;
            let hash = self.hash(raw.name());
            if !bucket.region.contains(hash) {
                return Err(self
                    .media()
                    .corrupt("misplaced directory entry", bucket.block.addr()));
            }
            let key = hash.key(raw.ordinal);
            if key >= from {
                places.push((u128::from(key) << u64::BITS) | cell as u128)?;
            }
        }
        places.sort_unstable();
        Ok(places)
    }
}
