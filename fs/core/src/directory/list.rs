// SPDX-License-Identifier: GPL-2.0

//! Lists a directory in the order of its cookies.

use super::{Directory, Entry, Hash};
use crate::error::Result;
use crate::format::CELLS;
use crate::platform::{MediaExt, Platform};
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
        while let Some(bucket) = next.map_or(Ok(None), |hash| self.bucket(dir, hash))? {
            budget = budget.checked_sub(1).ok_or_else(|| {
                self.media()
                    .corrupt("directory larger than the volume", dir.ino.addr())
            })?;
            let (mut keys, mut cells, mut count) = ([0; CELLS], [0; CELLS], 0);
            for (cell, _) in bucket.entries() {
                let raw = bucket.read(self, cell)?;
                let hash = self.hash(raw.name());
                if !bucket.region.contains(hash) {
                    return Err(self
                        .media()
                        .corrupt("misplaced directory entry", bucket.block.addr()));
                }
                let key = hash.key(raw.ordinal);
                if key >= from {
                    let place = keys[..count].partition_point(|&other| other < key);
                    keys.copy_within(place..count, place + 1);
                    cells.copy_within(place..count, place + 1);
                    (keys[place], cells[place]) = (key, cell as u8);
                    count += 1;
                }
            }
            for (key, &cell) in keys.iter().zip(&cells).take(count) {
                let raw = bucket.read(self, cell.into())?;
                if !emit(FIRST_COOKIE + key, raw.name(), raw.entry) {
                    return Ok(FIRST_COOKIE + key);
                }
            }
            next = bucket.region.next();
            P::relax();
        }
        Ok(cookie.max(END_COOKIE))
    }
}
