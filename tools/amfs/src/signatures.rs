// SPDX-License-Identifier: GPL-2.0

//! Finds and wipes what would make another tool take a device for its own.
//!
//! Most formats are recognised by something near the start or the end of the device. No list of
//! their magic numbers would be complete, so those two areas are wiped whatever they hold. Ext, XFS
//! and btrfs also spread backups of their superblocks over the device, from which their repair tools
//! would rebuild the old file system on top of the volume.

use amfs_core::{Block, BLOCK_BYTES, BLOCK_SIZE};
use rustix::io::Errno;
use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::iter;
use std::ops::Range;
use std::os::unix::fs::FileExt;

pub const EXT: &str = "an ext2, ext3 or ext4 file system";
pub const XFS: &str = "an XFS file system";
const BTRFS: &str = "a btrfs file system";

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;

/// LUKS2 may have its second header as far in as 4 MiB.
const HEAD: u64 = 4 * MIB + BLOCK_BYTES;
/// The end has backup partition tables, and the labels of RAID arrays and of ZFS.
const TAIL: u64 = 2 * MIB;

/// Where ext has its first superblock, whatever its block size.
const EXT_PRIMARY: u64 = KIB;
/// The most blocks that mke2fs puts in a group.
const EXT_MAX_GROUP_BLOCKS: u64 = 65528;
/// The bounds of the size of an allocation group of XFS.
const XFS_GROUP_BYTES: Range<u64> = 16 * MIB..(1 << 40) + 1;
/// The most groups that are assumed for an XFS whose first superblock is gone.
const XFS_GUESSED_GROUPS: u64 = 128;
const BTRFS_MIRRORS: [u64; 2] = [64 * MIB, 256 << 30];

/// A block device or an image file. Its bad blocks count as blank, since no tool can read them.
pub struct Device<'a> {
    file: &'a File,
    bytes: u64,
}

impl<'a> Device<'a> {
    pub fn new(mut file: &'a File) -> io::Result<Self> {
        let bytes = file.seek(SeekFrom::End(0))?;
        Ok(Self { file, bytes })
    }

    /// The blocks that hold a superblock of another file system, each with the name of its kind.
    pub fn superblocks(&self) -> io::Result<BTreeMap<Block, &'static str>> {
        let mut found = BTreeMap::new();
        let mut note = |offset, name| found.insert(Block(offset / BLOCK_BYTES), name);
        for offset in self.ext_places()? {
            if ExtGeometry::parse(&self.sector(offset)?).is_some() {
                note(offset, EXT);
            }
        }
        for offset in self.xfs_places()? {
            if XfsGeometry::parse(&self.sector(offset)?).is_some() {
                note(offset, XFS);
            }
        }
        for offset in BTRFS_MIRRORS {
            if self.sector(offset)?[64..].starts_with(b"_BHRfS_M") {
                note(offset, BTRFS);
            }
        }
        Ok(found)
    }

    /// Every block that may hold a signature, in the order of the device.
    pub fn signatures(&self) -> io::Result<Vec<Block>> {
        let mut blocks = Vec::from_iter(self.superblocks()?.into_keys());
        let tail = self.bytes.saturating_sub(TAIL) / BLOCK_BYTES * BLOCK_BYTES;
        let backup = amfs_core::format::BACKUP_SUPERBLOCK.addr().0;
        for area in [0..HEAD, backup..backup + BLOCK_BYTES, tail..self.bytes] {
            self.list_written(area.start..area.end.min(self.bytes), &mut blocks)?;
        }
        blocks.sort_unstable();
        blocks.dedup();
        Ok(blocks)
    }

    /// Zeroes `blocks` durably.
    pub fn wipe(&self, blocks: &[Block]) -> io::Result<()> {
        // Wipe the primary superblock last, because it tells a later attempt where the backups are.
        for block in blocks.iter().rev() {
            let offset = block.addr().0;
            let len = self.bytes.saturating_sub(offset).min(BLOCK_BYTES) as usize;
            self.file.write_all_at(&[0; BLOCK_SIZE][..len], offset)?;
        }
        self.file.sync_data()
    }

    /// Wipes every signature, on a device whose content is being given up.
    pub fn wipe_all(&self) -> io::Result<()> {
        self.wipe(&self.signatures()?)
    }

    /// Returns false if the device cannot read all of it.
    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<bool> {
        match self.file.read_exact_at(buffer, offset) {
            Err(error) if Errno::from_io_error(&error) == Some(Errno::IO) => Ok(false),
            read => read.map(|()| true),
        }
    }

    fn sector(&self, offset: u64) -> io::Result<Sector> {
        let mut sector = [0; 512];
        let is_inside = offset.saturating_add(sector.len() as u64) <= self.bytes;
        if is_inside && !self.read(offset, &mut sector)? {
            sector.fill(0);
        }
        Ok(sector)
    }

    /// Adds the blocks of `area` that are not all zeros. It starts at the start of a block.
    fn list_written(&self, area: Range<u64>, blocks: &mut Vec<Block>) -> io::Result<()> {
        let mut content = vec![0; area.end.saturating_sub(area.start) as usize];
        let is_read = self.read(area.start, &mut content)?;
        for (offset, block) in area.step_by(BLOCK_SIZE).zip(content.chunks_mut(BLOCK_SIZE)) {
            if (is_read || self.read(offset, block)?) && *block != [0; BLOCK_SIZE][..block.len()] {
                blocks.push(Block(offset / BLOCK_BYTES));
            }
        }
        Ok(())
    }

    /// The offsets at which ext may have a superblock: the default places of backups for each block
    /// size, and those that the primary superblock implies if it still exists.
    fn ext_places(&self) -> io::Result<Vec<u64>> {
        let mut layouts = Vec::from_iter(ExtGeometry::parse(&self.sector(EXT_PRIMARY)?));
        for block_bytes in (0..=6).map(|shift| KIB << shift) {
            let most = 8 * block_bytes;
            layouts.extend([most, most.min(EXT_MAX_GROUP_BLOCKS)].map(|group_blocks| {
                ExtGeometry {
                    block_bytes,
                    group_blocks,
                    first_block: u64::from(block_bytes == KIB),
                    is_sparse: true,
                }
            }));
        }
        layouts.dedup();
        let backups = layouts.iter().flat_map(|layout| layout.backups(self.bytes));
        Ok(iter::once(EXT_PRIMARY).chain(backups).collect())
    }

    /// XFS starts each of its equal groups with a superblock, and any of those gives their size.
    /// To find one, this tries the ways in which mkfs.xfs divides a whole device.
    fn xfs_places(&self) -> io::Result<Vec<u64>> {
        let blocks = self.bytes / BLOCK_BYTES;
        let mut guesses = vec![0, XFS_GROUP_BYTES.end - 1 - BLOCK_BYTES];
        for groups in 2..=XFS_GUESSED_GROUPS {
            let group_bytes = blocks.div_ceil(groups) * BLOCK_BYTES;
            if XFS_GROUP_BYTES.contains(&group_bytes) {
                guesses.extend([1, groups / 2, groups - 1].map(|group| group * group_bytes));
            }
        }
        guesses.sort_unstable();
        guesses.dedup();

        let mut layouts = Vec::new();
        for offset in guesses {
            let found = XfsGeometry::parse(&self.sector(offset)?);
            layouts.extend(found.filter(|found| !layouts.contains(found)));
        }
        let starts = layouts.iter().flat_map(|layout| {
            let starts = (0..self.bytes).step_by(layout.group_bytes as usize);
            starts.take(layout.groups as usize)
        });
        Ok(starts.collect())
    }
}

/// The start of a superblock.
type Sector = [u8; 512];

fn field(sector: &Sector, offset: usize) -> [u8; 4] {
    [0, 1, 2, 3].map(|index| sector[offset + index])
}

#[derive(PartialEq)]
struct ExtGeometry {
    block_bytes: u64,
    group_blocks: u64,
    first_block: u64,
    /// Whether only some of its groups have a backup.
    is_sparse: bool,
}

impl ExtGeometry {
    fn parse(sector: &Sector) -> Option<Self> {
        let word = |offset| u64::from(u32::from_le_bytes(field(sector, offset)));
        let (log_block_size, read_only_features) = (word(24), word(100));
        if sector[56..58] != [0x53, 0xef] || log_block_size > 6 {
            return None;
        }
        Some(Self {
            block_bytes: KIB << log_block_size,
            // mke2fs makes no smaller groups.
            group_blocks: word(32).max(256),
            first_block: word(20),
            is_sparse: read_only_features & 1 != 0,
        })
    }

    /// The offsets of its backups on a device of `bytes`. A sparse layout has them in the groups
    /// whose numbers are powers of 3, 5 and 7, or in the second group and the last.
    fn backups(&self, bytes: u64) -> Vec<u64> {
        let blocks = (bytes / self.block_bytes).saturating_sub(self.first_block);
        let count = blocks.div_ceil(self.group_blocks);
        let mut groups = Vec::new();
        if self.is_sparse {
            for base in [3, 5, 7] {
                let powers = iter::successors(Some(1), |power| Some(power * base));
                groups.extend(powers.take_while(|&group| group < count));
            }
            groups.extend(count.checked_sub(1).filter(|&last| last > 0));
        } else {
            groups.extend(1..count);
        }
        let offset = |group| (self.first_block + group * self.group_blocks) * self.block_bytes;
        groups.into_iter().map(offset).collect()
    }
}

#[derive(PartialEq)]
struct XfsGeometry {
    group_bytes: u64,
    groups: u64,
}

impl XfsGeometry {
    fn parse(sector: &Sector) -> Option<Self> {
        let word = |offset| u64::from(u32::from_be_bytes(field(sector, offset)));
        let (block_bytes, group_blocks, groups) = (word(4), word(84), word(88));
        let group_bytes = block_bytes * group_blocks;
        if !sector.starts_with(b"XFSB") || !XFS_GROUP_BYTES.contains(&group_bytes) {
            return None;
        }
        Some(Self {
            group_bytes,
            groups,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_geometry_in_a_first_superblock_leads_to_blocks_of_the_device() {
        let mut rng = fastrand::Rng::with_seed(1);
        let file = tempfile::tempfile().unwrap();
        for _ in 0..300 {
            let bytes = rng.u64(2 * KIB..80 * MIB);
            file.set_len(bytes).unwrap();
            let extremes = [0, 0, 0, 1, 16, 0xff];
            let mut start = [0; 2 * KIB as usize].map(|_| extremes[rng.usize(..extremes.len())]);
            start[..4].copy_from_slice(b"XFSB");
            start[1024 + 24..][..4].copy_from_slice(&rng.u32(..=6).to_le_bytes());
            start[1024 + 56..][..2].copy_from_slice(&[0x53, 0xef]);
            file.write_all_at(&start, 0).unwrap();

            let device = Device::new(&file).unwrap();
            assert_eq!(
                Vec::from_iter(device.superblocks().unwrap().into_keys()),
                [Block(0)]
            );
            device.wipe(&[Block(0)]).unwrap();
            assert_eq!(file.metadata().unwrap().len(), bytes);
        }
    }
}
