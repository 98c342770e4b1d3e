// SPDX-License-Identifier: GPL-2.0

//! Changes the devices and the features of a volume that is not mounted.

mod cold;
mod upgrade;

pub use cold::{attach, detach, AttachError};
pub use upgrade::upgrade;

use crate::format::{Superblock, SUPERBLOCK};
use crate::mount_error::MountError;
use crate::platform::Platform;
use crate::superblock;
use crate::units::Block;
use crate::volume::Volume;

/// Opens a volume for a tool that changes it, and returns it with its superblock. This counts as no mount.
pub fn open<P: Platform>(media: P::Media) -> Result<(Volume<P>, Superblock), MountError> {
    match superblock::read::<P>(&media, SUPERBLOCK) {
        Ok((found, _)) if found.read_only != 0 => {
            return Err(MountError::ReadOnlyFeatures(found.read_only.get()));
        }
        // Opening it either mends the superblock or meets the error again.
        _ => {}
    }
    let volume = Volume::<P>::open(media, true)?;
    let (found, _) = superblock::read::<P>(volume.media(), SUPERBLOCK)?;
    volume.disk().set_writable(true);
    Ok((volume, found))
}

impl<P: Platform> Volume<P> {
    /// The first block of the journal.
    pub fn journal_start(&self) -> Block {
        self.geometry().journal.start
    }

    /// Whether a block of either device is free, so that a tool may overwrite it. That holds only
    /// on the media on which the volume was opened, as a record in the journal may need the block.
    pub fn is_free(&self, block: Block) -> bool {
        self.read_only_features == 0
            && self.geometry().may_hold_data(block)
            && self.disk().is_published(block) == Ok(false)
    }
}
