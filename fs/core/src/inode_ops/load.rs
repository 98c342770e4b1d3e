// SPDX-License-Identifier: GPL-2.0

//! Reads an inode from media, and checks it.

use crate::acl::Summary;
use crate::error::Result;
use crate::format::{
    struct_checksum, InodeRecord, Pointer, LINK_MAX, MAX_FILE_SIZE, SYMLINK_MAX, XATTR_INDEX_MAX,
};
use crate::inode::Inode;
use crate::kind::Kind;
use crate::platform::{MediaExt, Platform};
use crate::tree::Roots;
use crate::units::Ino;
use crate::volume::Volume;

impl<P: Platform> Volume<P> {
    /// Reads an inode. Any number is safe to ask for: one not in use is [`Stale`](crate::Error::Stale).
    ///
    /// The inode may have no links, if it was open when the volume last stopped.
    pub fn load(&self, ino: Ino) -> Result<Inode> {
        let mut inode = self.parse_inode(ino, &self.inodes.read(self.disk(), ino)?)?;
        inode.xattr_blocks = self.count_xattr_blocks(&inode.record);
        Ok(inode)
    }

    pub(crate) fn parse_inode(&self, ino: Ino, record: &InodeRecord) -> Result<Inode> {
        if record.checksum != struct_checksum::<P>(ino.0, record) {
            return Err(self.media().corrupt("bad checksum of an inode", ino.addr()));
        }
        let kind = Kind::of_mode(record.mode.get())
            .filter(|&kind| self.is_plausible(kind, record))
            .ok_or_else(|| {
                self.media()
                    .corrupt("impossible value in an inode", ino.addr())
            })?;
        Ok(Inode::new(ino, kind, record))
    }

    fn are_plausible(&self, roots: Roots<'_>) -> bool {
        let geometry = self.geometry();
        let may_be_inline = geometry.inline_pointers > 1 && roots.first.level() == 0;
        let mut rest = roots.rest.iter().map(|slot| Pointer(slot.get()));
        geometry.admits(roots.first)
            && rest.all(|pointer| {
                pointer.is_null()
                    || (may_be_inline && pointer.level() == 0 && geometry.admits(pointer))
            })
    }

    fn is_plausible(&self, kind: Kind, record: &InodeRecord) -> bool {
        let size = record.size.get();
        let size_fits = match kind {
            Kind::Regular => size <= MAX_FILE_SIZE,
            Kind::Directory => crate::directory::depth_of(size).is_some(),
            Kind::Symlink => (1..=SYMLINK_MAX as u64).contains(&size),
            _ => size == 0,
        };
        let times = [record.atime, record.mtime, record.ctime, record.btime];
        size_fits
            && times.iter().all(|time| time.nanoseconds < 1_000_000_000)
            && Summary::decode(&record.acl).is_some()
            && record.links <= LINK_MAX
            && record.blocks <= self.geometry().all_blocks()
            && record.cold <= self.geometry().cold_blocks
            && record.xattr_len <= XATTR_INDEX_MAX as u32
            && self.are_plausible(Roots::of(record))
            && self.geometry().admits(Pointer(record.xattrs.get()))
    }
}
