// SPDX-License-Identifier: GPL-2.0

//! Keeps one committed state of a file readable while the file changes.
//!
//! A snapshot is a list in DRAM of the blocks that had the data, with a reference to each. No
//! write goes to such a block, and none is reused. The tree goes on changing as it always does.

use super::{Mapping, Storage};
use crate::error::{Error, Result};
use crate::inode::Inode;
use crate::kind::Kind;
use crate::platform::{Array, MediaExt, Platform};
use crate::tree::{read_runs, Run};
use crate::units::{Page, Time};
use crate::volume::Volume;

/// The most snapshots that one file can have.
pub const MAX_SNAPSHOTS: u8 = 64;

/// A committed state of a file. It must end in [`Volume::close_snapshot`].
pub struct Snapshot<P: Platform> {
    /// The runs that hold data, in order.
    runs: P::Array<(Page, Run)>,
    /// In bytes.
    pub size: u64,
    /// The change number.
    pub change: u64,
    /// When the content had last changed.
    pub mtime: Time,
}

impl<P: Platform> Snapshot<P> {
    fn run(&self, page: Page, max: u64) -> Run {
        let passed = |&(start, run): &(Page, Run)| start + run.len <= page;
        let run = match self.runs.get(self.runs.partition_point(passed)) {
            Some(&(start, run)) if start <= page => Run {
                first: run.nth(page.0 - start.0),
                len: run.len - (page.0 - start.0),
            },
            Some((start, _)) => Run::hole(start.0 - page.0),
            None => Run::hole(max),
        };
        run.truncated(max)
    }

    /// As [`Volume::map_blocks`]. What was unwritten is a hole.
    pub fn map(&self, page: Page, max: u64) -> Mapping {
        let run = self.run(page, max.max(1));
        Mapping {
            storage: Storage::of(run.first),
            pages: run.len,
        }
    }
}

impl<P: Platform> Volume<P> {
    /// Keeps what a crash would now leave of a file's content. The cost follows its blocks.
    pub fn open_snapshot(&self, inode: &mut Inode) -> Result<Snapshot<P>> {
        inode.require(Kind::Regular)?;
        if inode.snapshots >= MAX_SNAPSHOTS {
            return Err(Error::Busy);
        }
        let mut snapshot = Snapshot {
            runs: Array::with_capacity(0)?,
            size: inode.record.size.get(),
            change: inode.record.change.get(),
            mtime: inode.record.mtime.into(),
        };
        inode.snapshots += 1;
        match self.list_runs(inode, &mut snapshot) {
            Ok(()) => Ok(snapshot),
            Err(error) => {
                self.close_snapshot(inode, snapshot);
                Err(error)
            }
        }
    }

    fn list_runs(&self, inode: &Inode, snapshot: &mut Snapshot<P>) -> Result {
        let (mut page, end) = (Page(0), Page::after(snapshot.size));
        for _ in 0..self.geometry().most_runs() {
            if page >= end {
                return Ok(());
            }
            let run = self.tree(inode.live()).run(page, end.0 - page.0)?;
            if run.first.is_written() {
                self.allocator().snapshot_get(run.extent())?;
                let pushed = snapshot.runs.push((page, run));
                pushed.inspect_err(|_| self.allocator().snapshot_put(run.extent()))?;
            }
            page = page + run.len;
            P::relax();
        }
        let at = inode.ino.addr();
        Err(self.media().corrupt("tree larger than the volume", at))
    }

    /// Reads a snapshot, which needs no lock on its inode. The count is short only at the end.
    pub fn read_snapshot(
        &self,
        snapshot: &Snapshot<P>,
        position: u64,
        buffer: &mut [u8],
    ) -> Result<usize> {
        let len = (snapshot.size.saturating_sub(position)).min(buffer.len() as u64) as usize;
        let find = |page, max| Ok(snapshot.run(page, max));
        read_runs(self.disk(), position, &mut buffer[..len], find)?;
        Ok(len)
    }

    /// Ends a snapshot of `inode`, and frees the blocks that only it had.
    pub fn close_snapshot(&self, inode: &mut Inode, snapshot: Snapshot<P>) {
        for (_, run) in snapshot.runs.iter() {
            self.allocator().snapshot_put(run.extent());
            P::relax();
        }
        inode.snapshots -= 1;
        self.allocator().reclaim_unpinned();
    }
}
