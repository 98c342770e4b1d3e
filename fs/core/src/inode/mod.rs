// SPDX-License-Identifier: GPL-2.0

//! Inodes, from creation to deletion.

mod attributes;
mod birth;
mod draft;
mod edit;
mod orphans;
mod scan;
mod table;

pub use attributes::{Attributes, Changes, Kind};
pub(crate) use birth::Birth;
pub use birth::NewInode;
pub(crate) use draft::Draft;
pub(crate) use edit::Edit;
pub(crate) use table::InodeTable;

use crate::acl::Summary;
use crate::error::{Error, Result};
use crate::file::Claims;
use crate::format::{
    seal, InodeRecord, Pointer, LINK_MAX, MAX_FILE_SIZE, SYMLINK_MAX, XATTR_INDEX_MAX,
};
use crate::platform::{MediaExt, Platform};
use crate::space::Window;
use crate::tree::{Shadow, Tally};
use crate::units::{hull, Ino, Page, Time};
use crate::volume::Volume;
use core::ops::Range;

/// From this many blocks on, a file's content is freed apart from its inode, so that the inode
/// group is not locked for long.
const LARGE_FILE_BLOCKS: u64 = 1024;

/// An inode in DRAM. There must be at most one for each number, and it ends in [`Volume::evict`].
///
/// It holds the committed state and the visible one. They differ while the file has a write
/// section, and in the times after a store to a mapping.
pub struct Inode {
    pub(crate) ino: Ino,
    pub(crate) kind: Kind,
    /// As committed.
    pub(crate) record: InodeRecord,
    /// The lane whose orphan list holds it.
    pub(crate) orphan_lane: Option<usize>,
    pub(crate) size: u64,
    pub(crate) mtime: Time,
    pub(crate) ctime: Time,
    pub(crate) change: u64,
    pub(crate) shadow: Shadow,
    /// While it has a write section: a range that holds every page that the section changed.
    pub(crate) section: Option<Range<Page>>,
    pub(crate) claims: Claims,
    pub(crate) window: Window,
    /// How many blocks its extended attributes take. The record does not say.
    pub(crate) xattr_blocks: u64,
    /// How many snapshots of it are open.
    pub(crate) snapshots: u8,
    /// Whether changes of content leave the times alone.
    pub(crate) keeps_times: bool,
}

impl Inode {
    pub(crate) fn new(ino: Ino, kind: Kind, record: &InodeRecord) -> Self {
        Self {
            ino,
            kind,
            record: *record,
            orphan_lane: None,
            size: record.size.get(),
            mtime: record.mtime.into(),
            ctime: record.ctime.into(),
            change: record.change.get(),
            shadow: Shadow::new(Pointer(record.data.get()), Tally::of(record)),
            section: None,
            claims: Claims::default(),
            window: Window::default(),
            xattr_blocks: 0,
            snapshots: 0,
            keeps_times: false,
        }
    }

    /// Its number.
    pub fn ino(&self) -> Ino {
        self.ino
    }

    /// Its type.
    pub fn kind(&self) -> Kind {
        self.kind
    }

    /// Its visible size.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// Makes a change of content, which leaves the times alone if it `keeps_times`.
    #[inline]
    pub fn keeping_times<R>(
        &mut self,
        keeps_times: bool,
        change: impl FnOnce(&mut Self) -> R,
    ) -> R {
        self.keeps_times = keeps_times;
        let outcome = change(self);
        self.keeps_times = false;
        outcome
    }

    pub(crate) fn require(&self, kind: Kind) -> Result {
        (self.kind == kind).then_some(()).ok_or(Error::Invalid)
    }

    /// Notes that an abort would change `pages`.
    #[inline]
    pub(crate) fn note_changed(&mut self, pages: Range<Page>) {
        if let Some(changed) = &mut self.section {
            *changed = hull(changed.clone(), pages);
        }
    }

    #[inline]
    pub(crate) fn resize(&mut self, size: u64) {
        if size != self.size {
            self.note_changed(Page::covering(&(self.size.min(size)..self.size.max(size))));
            self.size = size;
        }
    }

    /// Returns to the committed content.
    pub(crate) fn revert<P: Platform>(&mut self, volume: &Volume<P>) {
        self.shadow.discard(volume, Tally::of(&self.record));
        self.size = self.record.size.get();
    }
}

impl<P: Platform> Volume<P> {
    /// Reads an inode. Any number is safe to ask for: one not in use is [`Error::Stale`].
    ///
    /// The inode may have no links, if it was open when the volume last stopped.
    pub fn load(&self, ino: Ino) -> Result<Inode> {
        let mut inode = self.parse_inode(ino, &self.read_slot(ino)?)?;
        inode.xattr_blocks = self.count_xattr_blocks(&inode.record);
        Ok(inode)
    }

    pub(crate) fn parse_inode(&self, ino: Ino, record: &InodeRecord) -> Result<Inode> {
        if record.checksum != seal::<P>(ino.0, record) {
            return Err(self.media.corrupt("bad checksum of an inode", ino.addr()));
        }
        let kind = Kind::of_mode(record.mode.get())
            .filter(|&kind| self.is_plausible(kind, record))
            .ok_or_else(|| {
                self.media
                    .corrupt("impossible value in an inode", ino.addr())
            })?;
        Ok(Inode::new(ino, kind, record))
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
            && record.blocks <= self.geometry.all_blocks()
            && record.cold <= self.geometry.cold_blocks
            && record.xattr_len <= XATTR_INDEX_MAX as u32
            && self.geometry.admits(Pointer(record.data.get()))
            && self.geometry.admits(Pointer(record.xattrs.get()))
    }

    /// Lets go of an inode, which must not be used afterwards, and changes nothing on media. Its
    /// section, its claims and its window end.
    pub fn forget(&self, inode: &mut Inode) {
        inode.section = None;
        inode.revert(self);
        self.keep_claims(inode, 0);
        self.release_window(inode);
    }

    /// As [`forget`](Self::forget), and deletes the inode if it has lost its last name.
    ///
    /// After an error the inode stays on the orphan list, and the next mount deletes it.
    pub fn evict(&self, inode: &mut Inode) -> Result {
        self.forget(inode);
        let Some(lane) = inode.orphan_lane else {
            return Ok(());
        };
        if inode.record.blocks > LARGE_FILE_BLOCKS {
            let mut txn = self.begin()?;
            let mut edit = Edit::new(inode);
            edit.drop_content(&mut txn)?;
            edit.commit(txn, inode)?;
        }

        let mut slot = self.lock_slot(inode.ino);
        let mut txn = self.begin_in(lane)?;
        txn.remove_orphan(inode.ino)?;
        txn.switch(Pointer(inode.record.data.get()), Pointer::NULL)?;
        txn.switch(Pointer(inode.record.xattrs.get()), Pointer::NULL)?;
        slot.stage_vacate(&mut txn)?;
        let committed = txn.commit();
        slot.settle();
        drop(committed);
        inode.orphan_lane = None;
        Ok(())
    }
}
