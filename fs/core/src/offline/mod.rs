// SPDX-License-Identifier: GPL-2.0

//! Changes the size, the devices and the features of a volume that is not mounted.
//!
//! The journal cannot change the superblock. So each change prepares its bitmaps in unused blocks,
//! and then replaces the two superblocks. If it is interrupted, the volume has its old shape or its
//! new one, and a repair that loses nothing puts the rest right.

mod cold;
mod grow;
mod upgrade;

pub use cold::{attach, detach, extend, AttachError};
pub use grow::{grow, GrowError};
pub use upgrade::upgrade;

use crate::error::Result;
use crate::format::{struct_checksum, Superblock, BACKUP_SUPERBLOCK, SUPERBLOCK};
use crate::mount_error::MountError;
use crate::platform::{Media, Platform};
use crate::superblock;
use crate::units::{Block, Extent, BLOCK_SIZE};
use crate::volume::Volume;
use core::ops::Range;
use zerocopy::IntoBytes;

/// Empties the journal, whose records name places in the bitmaps.
pub(crate) fn open<P: Platform>(media: P::Media) -> Result<(Volume<P>, Superblock), MountError> {
    let (found, _) = superblock::read::<P>(&media, SUPERBLOCK)?;
    if found.read_only != 0 {
        return Err(MountError::ReadOnlyFeatures(found.read_only.get()));
    }
    Ok((Volume::open(media, true)?, found))
}

/// The first `len` blocks in a row among `blocks` that are free and not poisoned.
fn unpoisoned_run(
    media: &impl Media,
    blocks: Range<u64>,
    len: u64,
    is_free: impl Fn(Block) -> bool,
) -> Option<Extent> {
    let mut start = Block(blocks.start);
    for block in blocks.map(Block) {
        if !is_free(block) || media.unpoisoned_len(Extent::one(block)) == 0 {
            start = block + 1;
        } else if start + len == block + 1 {
            return Some(Extent { start, len });
        }
    }
    None
}

impl<P: Platform> Volume<P> {
    /// Whether a block of either device is free, so that a tool may overwrite it. That holds only
    /// on the media on which the volume was opened, as a record in the journal may need the block.
    pub fn is_free(&self, block: Block) -> bool {
        self.read_only_features == 0
            && self.geometry().may_hold_data(block)
            && self.disk().is_published(block) == Ok(false)
    }

    /// Fills `to` with the content of `from`, and then with zeros.
    fn copy_and_extend(&self, from: Extent, to: Extent) -> Result {
        for index in 0..to.len {
            let place = (to.start + index).addr();
            if index < from.len {
                (self.media()).copy((from.start + index).addr(), place, BLOCK_SIZE)?
            } else {
                self.media().zero(place, BLOCK_SIZE)
            }
        }
        Ok(())
    }

    /// One after the other, so that an interruption tears at most one. The backup comes first, so
    /// that it never describes less than the volume uses.
    fn replace_superblocks(&self, mut superblock: Superblock) {
        superblock.checksum = struct_checksum::<P>(0, &superblock);
        for block in [BACKUP_SUPERBLOCK, SUPERBLOCK] {
            self.media().stream(block.addr(), superblock.as_bytes());
            self.media().fence();
        }
    }
}
