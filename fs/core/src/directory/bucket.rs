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
use core::mem::size_of;
use zerocopy::{FromBytes, IntoBytes};

const HEADER: usize = size_of::<EntryHeader>();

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

/// Whether a name can be in a directory.
pub(super) fn is_valid_name(name: &[u8]) -> bool {
    !matches!(name, b"" | b"." | b"..") && !name.iter().any(|&byte| byte == b'/' || byte == 0)
}

/// A valid entry, in its form on media.
pub(crate) struct RawEntry {
    bytes: [u8; HEADER + NAME_MAX],
    len: u8,
    pub(crate) entry: Entry,
    pub(crate) ordinal: u8,
}

impl RawEntry {
    /// `name` must be at most [`NAME_MAX`] bytes.
    pub(crate) fn new<P: Platform>(dir: Ino, name: &[u8], ordinal: u8, entry: Entry) -> Self {
        let len = name.len() as u8;
        let (kind, ino) = (entry.kind as u8, entry.ino.0.into());
        let header = EntryHeader {
            checksum: 0.into(),
            len,
            kind,
            ordinal,
            reserved: 0,
            ino,
        };
        let mut raw = Self {
            bytes: [0; HEADER + NAME_MAX],
            len,
            entry,
            ordinal,
        };
        raw.bytes[..HEADER].copy_from_slice(header.as_bytes());
        raw.bytes[HEADER..][..len.into()].copy_from_slice(&name[..len.into()]);
        let checksum = struct_checksum::<P>(dir.0, raw.as_bytes());
        raw.bytes[..4].copy_from_slice(checksum.as_bytes());
        raw
    }

    /// Reads the entry of `dir` that starts in a cell of `block`.
    pub(crate) fn read<P: Platform>(
        volume: &Volume<P>,
        dir: Ino,
        block: Block,
        cell: usize,
    ) -> Result<Self> {
        let at = cell_addr(block, cell);
        let damaged = || volume.media().corrupt("damaged directory entry", at);
        let mut bytes = [0; HEADER + NAME_MAX];
        volume.media().read(at, &mut bytes[..CELL_SIZE])?;
        let (header, _) = EntryHeader::read_from_prefix(&bytes).map_err(|_| damaged())?;
        let end = HEADER + usize::from(header.len);
        if cell + end.div_ceil(CELL_SIZE) > CELLS {
            return Err(damaged());
        }
        if end > CELL_SIZE {
            volume
                .media()
                .read(at + CELL_SIZE as u64, &mut bytes[CELL_SIZE..end])?;
        }
        let is_valid = header.checksum == struct_checksum::<P>(dir.0, &bytes[..end])
            && is_valid_name(&bytes[HEADER..end])
            && usize::from(header.ordinal) < CELLS;
        let kind = Kind::of_type(header.kind.into())
            .filter(|_| is_valid)
            .ok_or_else(damaged)?;
        let entry = Entry {
            ino: Ino(header.ino.get()),
            kind,
        };
        Ok(Self {
            bytes,
            len: header.len,
            entry,
            ordinal: header.ordinal,
        })
    }

    pub(super) fn as_bytes(&self) -> &[u8] {
        &self.bytes[..HEADER + usize::from(self.len)]
    }

    pub(crate) fn name(&self) -> &[u8] {
        &self.as_bytes()[HEADER..]
    }
}

/// Where an entry lies.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Found {
    pub(super) block: Block,
    pub(super) cell: usize,
    pub(super) ordinal: u8,
    pub(crate) entry: Entry,
}

/// A bucket with a valid header.
pub(crate) struct Bucket {
    dir: Ino,
    pub(crate) region: Region,
    pub(crate) block: Block,
    pub(crate) header: BucketHeader,
}

impl Bucket {
    pub(crate) fn new<P: Platform>(
        volume: &Volume<P>,
        dir: Ino,
        region: Region,
        block: Block,
        header: BucketHeader,
    ) -> Result<Self> {
        if header.checksum != struct_checksum::<P>(dir.0, &header) {
            return Err(volume
                .media()
                .corrupt("bad checksum of a directory block", block.addr()));
        }
        Ok(Self {
            dir,
            region,
            block,
            header,
        })
    }

    /// The first cell of each entry, with its tag.
    pub(crate) fn entries(&self) -> impl Iterator<Item = (usize, u16)> + '_ {
        self.header
            .tags
            .iter()
            .map(|tag| tag.get())
            .enumerate()
            .filter(|(_, tag)| *tag > TAG_CONTINUED)
    }

    /// The entries that may have `hash`.
    pub(super) fn candidates(&self, hash: Hash) -> impl Iterator<Item = usize> + '_ {
        self.entries()
            .filter(move |&(_, tag)| tag == hash.tag())
            .map(|(cell, _)| cell)
    }

    /// The first of `count` consecutive free cells.
    pub(super) fn free_cells(&self, count: usize) -> Option<usize> {
        let mut free = 0;
        let last = self.header.tags.iter().position(|&tag| {
            free = if tag == TAG_FREE { free + 1 } else { 0 };
            free == count
        });
        last.map(|last| last + 1 - count)
    }

    /// Reads the entry that starts in `cell`.
    pub(crate) fn read<P: Platform>(&self, volume: &Volume<P>, cell: usize) -> Result<RawEntry> {
        RawEntry::read(volume, self.dir, self.block, cell)
    }

    pub(super) fn find<P: Platform>(
        &self,
        volume: &Volume<P>,
        hash: Hash,
        name: &[u8],
    ) -> Result<Option<Found>> {
        for cell in self.candidates(hash) {
            let raw = self.read(volume, cell)?;
            if raw.name() == name {
                let (ordinal, entry) = (raw.ordinal, raw.entry);
                return Ok(Some(Found {
                    block: self.block,
                    cell,
                    ordinal,
                    entry,
                }));
            }
        }
        Ok(None)
    }
}
