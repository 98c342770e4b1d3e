// SPDX-License-Identifier: GPL-2.0

//! `AMFS_IOC_SNAPSHOT`: a descriptor that reads the last committed state of a file.

use super::args;
use crate::{
    cache::{RegularFile, ALL_PAGES},
    device::{errno, Kernel},
    state::InodeExt,
    Amfs, Inode, Open,
};
use amfs_core::{Page, Storage, MAX_SNAPSHOTS};
use amfs_vfs::{
    anon_file::{Content, NewAnonFile},
    file_operations::Seek,
    iov_iter::Destination,
    task, uapi,
};
use kernel::{prelude::*, sizes::SZ_1M, uaccess::UserPtr};
use zerocopy::FromZeros;

kernel::static_assert!(uapi::AMFS_SNAPSHOT_MAX == MAX_SNAPSHOTS as u32);

struct Snapshot(amfs_core::Snapshot<Kernel>);

pub(super) fn open(open: &Open, argument: UserPtr) -> Result {
    let mut state: uapi::amfs_snapshot = args::request(argument)?;
    if state.flags != 0 {
        return Err(EINVAL);
    }
    if !open.is_readable() {
        return Err(EBADF);
    }
    // It keeps space from being freed.
    if !open.caller().acts_as_owner() {
        return Err(EPERM);
    }
    open.announce_read()?;
    let file = RegularFile::of(open);
    file.inode.volume().check_alive()?;
    if !file.is_in_section() && file.mapping().has_dirty() {
        // A freeze has written back all there was. Only folios that are pinned are dirty again.
        if let Some(_thawed) = file.inode.super_block().try_start_intwrite() {
            file.lock_invalidate().write_back(ALL_PAGES)?;
        }
    }
    let snapshot_file = NewAnonFile::open(open, c"[amfs-snapshot]", || {
        let snapshot = file
            .core()
            .open_snapshot(&mut file.inode.lock())
            .map_err(errno)?;
        state = uapi::amfs_snapshot {
            size: snapshot.size,
            change: snapshot.change,
            mtime_sec: snapshot.mtime.seconds,
            mtime_nsec: snapshot.mtime.nanoseconds.into(),
            ..FromZeros::new_zeroed()
        };
        Ok(Snapshot(snapshot))
    })?;
    state.fd = snapshot_file.number().into();
    args::answer(argument, &state)?;
    snapshot_file.install();
    Ok(())
}

impl Content for Snapshot {
    type FileSystem = Amfs;

    fn size(&self) -> u64 {
        self.0.size
    }

    fn read(&self, inode: &Inode, position: u64, destination: &mut Destination<'_>) -> Result {
        inode.volume().check_alive()?;
        let left = self.0.size.saturating_sub(position) as usize;
        let size = destination.len().min(left).min(SZ_1M);
        if size == 0 {
            return Ok(());
        }
        let mut bounce = KVVec::from_elem(0, size, GFP_KERNEL_ACCOUNT)?;
        loop {
            let (at, wanted) = (position + destination.consumed() as u64, destination.len());
            let read = inode
                .core()
                .read_snapshot(&self.0, at, &mut bounce[..wanted.min(size)]);
            match read.map_err(errno)? {
                0 => return Ok(()),
                len if destination.write(&bounce[..len]) < len => return Err(EFAULT),
                _ if task::is_killed() => return Err(EINTR),
                _ => task::cond_resched(),
            }
        }
    }

    fn seek(&self, offset: u64, target: Seek) -> Result<u64> {
        let (mut page, end) = (Page::holding(offset), Page::after(self.0.size));
        while page < end {
            let run = self.0.map(page, end.0 - page.0);
            if (run.storage == Storage::Hole) == (target == Seek::Hole) {
                return Ok(page.start().max(offset));
            }
            page = page + run.pages;
            task::cond_resched();
        }
        (target == Seek::Hole).then_some(self.0.size).ok_or(ENXIO)
    }

    fn close(self, inode: &Inode) {
        inode.core().close_snapshot(&mut inode.lock(), self.0);
    }
}
