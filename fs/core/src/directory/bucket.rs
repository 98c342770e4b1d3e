// SPDX-License-Identifier: GPL-2.0

//! One block of directory entries.

use super::{Entry, Hash, Region};
use crate::error::Result;
use crate::format::{
    struct_checksum, BucketHeader, EntryHeader, CELLS, CELL_SIZE, NAME_MAX, TAG_CONTINUED, TAG_FREE,
};
use crate::kind::Kind;
use crate::platform::{Media, MediaExt, Platform};
use crate::units::{Addr, Block, Ino};
use crate::volume::Volume;
use core::iter;
use core::mem::{offset_of, size_of};
use zerocopy::{little_endian::U64, transmute_ref, FromBytes, FromZeros, IntoBytes};

const HEADER: usize = size_of::<EntryHeader>();

const DAMAGED: &str = "damaged directory entry";

impl Hash {
    /// Lets a lookup pass over other entries without reading them. Its bits lie below the longest
    /// prefix and within the key, so names with the same key have the same tag.
    #[inline]
    pub(crate) fn tag(self) -> u16 {
        ((self.0 >> 16) as u16).max(TAG_CONTINUED + 1)
    }
}

/// How many cells the entry of a name takes.
#[inline]
pub(crate) fn cells_for(name: &[u8]) -> usize {
    (HEADER + name.len()).div_ceil(CELL_SIZE)
}

#[inline]
pub(super) fn cell_addr(block: Block, cell: usize) -> Addr {
    block.addr() + (size_of::<BucketHeader>() + cell * CELL_SIZE) as u64
}

/// The top bit of each lane that is zero in any of `words`, and perhaps of lanes above such a one.
/// `ones` has a 1 in each lane.
#[inline(always)]
fn zero_lanes(words: impl IntoIterator<Item = u64>, ones: u64) -> u64 {
    let borrows = words
        .into_iter()
        .fold(0, |all, word| all | (word.wrapping_sub(ones) & !word));
    borrows & ones.rotate_right(1)
}

/// Whether a name can be in a directory.
#[inline(always)]
pub(super) fn is_valid_name(name: &[u8]) -> bool {
    const ONES: u64 = u64::MAX / 0xff;
    let is_clean = |word: &[u8]| {
        let word = U64::read_from_bytes(word).map_or(0, U64::get);
        zero_lanes([word, word ^ (ONES * u64::from(b'/'))], ONES) == 0
    };
    match name.last_chunk::<8>() {
        Some(last) => is_clean(last) && name.chunks_exact(8).all(is_clean),
        None => {
            !matches!(name, b"" | b"." | b"..")
                && name.iter().all(|&byte| byte != b'/' && byte != 0)
        }
    }
}

/// Room for any entry.
pub(crate) type EntryBuffer = [u8; HEADER + NAME_MAX];

/// A valid entry, in its form on media.
pub(crate) struct RawEntry<'a> {
    bytes: &'a [u8],
    pub(crate) entry: Entry,
    pub(crate) ordinal: u8,
}

impl<'a> RawEntry<'a> {
    /// How many bytes the entry of a name has.
    #[inline]
    pub(crate) fn size_for(name: &[u8]) -> usize {
        HEADER + name.len()
    }

    /// Puts an entry of `dir` at the start of `room`. `name` must be at most [`NAME_MAX`] bytes.
    #[inline]
    pub(crate) fn encode<P: Platform>(
        room: &'a mut [u8],
        dir: Ino,
        name: &[u8],
        ordinal: u8,
        entry: Entry,
    ) -> Self {
        let header = EntryHeader {
            checksum: 0.into(),
            len: name.len() as u8,
            kind: entry.kind as u8,
            ordinal,
            reserved: 0,
            ino: entry.ino.0.into(),
        };
        let bytes = &mut room[..Self::size_for(name)];
        bytes[..HEADER].copy_from_slice(header.as_bytes());
        bytes[HEADER..].copy_from_slice(name);
        let checksum = struct_checksum::<P>(dir.0, &*bytes);
        bytes[..4].copy_from_slice(checksum.as_bytes());
        Self {
            bytes,
            entry,
            ordinal,
        }
    }

    /// The entry at the start of `bytes`, if its header is possible. Its checksum is not tested.
    #[inline(always)]
    fn decode(bytes: &'a [u8]) -> Option<Self> {
        let (header, _) = EntryHeader::ref_from_prefix(bytes).ok()?;
        let entry = Entry {
            ino: Ino(header.ino.get()),
            kind: Kind::of_type(header.kind.into())?,
        };
        let bytes = bytes.get(..HEADER + usize::from(header.len))?;
        let ordinal = Some(header.ordinal).filter(|&ordinal| usize::from(ordinal) < CELLS)?;
        Some(Self {
            bytes,
            entry,
            ordinal,
        })
    }

    /// Checks the entry of `dir` at the start of `bytes`, which have been read from `at`.
    #[inline(always)]
    fn parse<P: Platform>(volume: &Volume<P>, dir: Ino, at: Addr, bytes: &'a [u8]) -> Result<Self> {
        match Self::decode(bytes) {
            Some(raw)
                if bytes.starts_with(struct_checksum::<P>(dir.0, raw.bytes).as_bytes())
                    && is_valid_name(raw.name()) =>
            {
                Ok(raw)
            }
            _ => Err(volume.media().corrupt(DAMAGED, at)),
        }
    }

    #[inline]
    pub(super) fn as_bytes(&self) -> &'a [u8] {
        self.bytes
    }

    #[inline]
    pub(crate) fn name(&self) -> &'a [u8] {
        &self.bytes[HEADER..]
    }
}

/// A copy of the first cells of a bucket, for going through all its entries.
pub(crate) struct Cells<P: Platform> {
    dir: Ino,
    block: Block,
    bytes: P::Array<u8>,
}

impl<P: Platform> Cells<P> {
    pub(crate) fn read(volume: &Volume<P>, dir: Ino, block: Block, count: usize) -> Result<Self> {
        let bytes = P::read(volume.media(), cell_addr(block, 0), count * CELL_SIZE)?;
        Ok(Self { dir, block, bytes })
    }

    #[inline]
    pub(crate) fn count(&self) -> usize {
        self.bytes.len() / CELL_SIZE
    }

    #[inline]
    fn from(&self, cell: usize) -> &[u8] {
        self.bytes.get(cell * CELL_SIZE..).unwrap_or_default()
    }

    /// Checks the entry that starts in `cell`.
    #[inline(always)]
    pub(crate) fn entry(&self, volume: &Volume<P>, cell: usize) -> Result<RawEntry<'_>> {
        RawEntry::parse(
            volume,
            self.dir,
            cell_addr(self.block, cell),
            self.from(cell),
        )
    }

    /// As [`entry`](Self::entry), but it checks only the header.
    #[inline(always)]
    pub(super) fn unchecked_entry(&self, volume: &Volume<P>, cell: usize) -> Result<RawEntry<'_>> {
        RawEntry::decode(self.from(cell))
            .ok_or_else(|| volume.media().corrupt(DAMAGED, cell_addr(self.block, cell)))
    }
}

/// Where an entry lies in its bucket.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Found {
    pub(super) cell: usize,
    pub(super) ordinal: u8,
    pub(crate) entry: Entry,
}

/// A bucket with a valid header. It is large, so callers make an empty one and load it in place.
pub(crate) struct Bucket {
    dir: Ino,
    pub(crate) region: Region,
    pub(crate) block: Block,
    pub(crate) header: BucketHeader,
}

impl Bucket {
    /// A bucket of `dir` with no entries and no block.
    #[inline(always)]
    pub(crate) fn empty(dir: Ino) -> Self {
        Self {
            dir,
            region: Region::ALL,
            block: Block(0),
            header: BucketHeader::new_zeroed(),
        }
    }

    /// Becomes the bucket in `block`.
    #[inline]
    pub(crate) fn load<P: Platform>(
        &mut self,
        volume: &Volume<P>,
        region: Region,
        block: Block,
    ) -> Result {
        (self.region, self.block) = (region, block);
        volume
            .media()
            .read(block.addr(), self.header.as_mut_bytes())?;
        if self.header.checksum != struct_checksum::<P>(self.dir.0, &self.header) {
            return Err(volume
                .media()
                .corrupt("bad checksum of a directory block", block.addr()));
        }
        Ok(())
    }

    /// The first cell of each entry among the first `count` cells.
    #[inline]
    pub(crate) fn entries_among(&self, count: usize) -> impl Iterator<Item = usize> + '_ {
        let tags = self.header.tags[..count].iter().enumerate();
        tags.filter(|(_, tag)| tag.get() > TAG_CONTINUED)
            .map(|(cell, _)| cell)
    }

    /// The tags, four to a word.
    #[inline]
    fn words(&self) -> &[U64; CELLS / 4] {
        transmute_ref!(&self.header.tags)
    }

    /// The cell after the last that is in use.
    #[inline]
    fn end(&self) -> usize {
        const { assert!(TAG_FREE == 0) };
        let words = self.words();
        let last = words.iter().rposition(|word| word.get() != 0);
        last.map_or(0, |last| {
            4 * (last + 1) - words[last].get().leading_zeros() as usize / 16
        })
    }

    /// Copies all the cells that are in use.
    pub(crate) fn cells<P: Platform>(&self, volume: &Volume<P>) -> Result<Cells<P>> {
        Cells::read(volume, self.dir, self.block, self.end())
    }

    /// The first cell from `from` on that has `tag`.
    #[inline(never)]
    fn next_tagged(&self, tag: u16, from: usize) -> Option<usize> {
        const ONES: u64 = u64::MAX / 0xffff;
        const GROUP: usize = 6;
        let wanted = ONES * u64::from(tag);
        // Whole groups of words are tested at once, which takes no branch for each word.
        let groups: &[[U64; GROUP]; CELLS / 4 / GROUP] = transmute_ref!(self.words());
        for (group, words) in groups.iter().enumerate() {
            if zero_lanes(words.iter().map(|word| word.get() ^ wanted), ONES) == 0 {
                continue;
            }
            for (index, word) in words.iter().enumerate() {
                // Lanes above a match can seem to match too.
                let mut lanes = zero_lanes([word.get() ^ wanted], ONES);
                while lanes != 0 {
                    let cell = 4 * (group * GROUP + index) + lanes.trailing_zeros() as usize / 16;
                    if cell >= from && self.header.tags[cell] == tag {
                        return Some(cell);
                    }
                    lanes &= lanes - 1;
                }
            }
        }
        None
    }

    /// The entries that may have `hash`.
    #[inline]
    pub(super) fn candidates(&self, hash: Hash) -> impl Iterator<Item = usize> + '_ {
        let mut from = 0;
        iter::from_fn(move || (self.next_tagged(hash.tag(), from)).inspect(|cell| from = cell + 1))
    }

    /// The first of `count` consecutive free cells. Those at the end are the quickest to find.
    #[inline]
    pub(super) fn free_cells(&self, count: usize) -> Option<usize> {
        let end = self.end();
        if end + count <= CELLS {
            return Some(end);
        }
        let mut from = 0;
        loop {
            let first = self.next_tagged(TAG_FREE, from)?;
            let cells = self.header.tags.get(first..first + count)?;
            match cells.iter().position(|&tag| tag != TAG_FREE) {
                Some(used) => from = first + used,
                None => return Some(first),
            }
        }
    }

    /// Reads the entry that starts in `cell`.
    pub(super) fn read<'a, P: Platform>(
        &self,
        volume: &Volume<P>,
        cell: usize,
        buffer: &'a mut EntryBuffer,
    ) -> Result<RawEntry<'a>> {
        let at = cell_addr(self.block, cell);
        volume.media().read(at, &mut buffer[..CELL_SIZE])?;
        let len = HEADER + usize::from(buffer[offset_of!(EntryHeader, len)]);
        let len = len.min((CELLS - cell) * CELL_SIZE);
        if len > CELL_SIZE {
            volume
                .media()
                .read(at + CELL_SIZE as u64, &mut buffer[CELL_SIZE..len])?;
        }
        RawEntry::parse(volume, self.dir, at, &buffer[..len])
    }

    #[inline]
    pub(super) fn find<P: Platform>(
        &self,
        volume: &Volume<P>,
        hash: Hash,
        name: &[u8],
    ) -> Result<Option<Found>> {
        for cell in self.candidates(hash) {
            let mut buffer = [0; size_of::<EntryBuffer>()];
            let raw = self.read(volume, cell, &mut buffer)?;
            if raw.name() == name {
                let (ordinal, entry) = (raw.ordinal, raw.entry);
                return Ok(Some(Found {
                    cell,
                    ordinal,
                    entry,
                }));
            }
        }
        Ok(None)
    }
}
