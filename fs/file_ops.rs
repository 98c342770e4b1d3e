// SPDX-License-Identifier: GPL-2.0

//! The operations on an open regular file: `struct file_operations`.

use crate::{
    acl, attr,
    cache::RegularFile,
    file, ioctl, section,
    state::{FileState, InodeExt},
    Amfs, File, Open,
};
use amfs_vfs::{
    file_operations::{Fallocate, FileOperations, Seek},
    iov_iter::{Destination, Source},
    kiocb::Kiocb,
    uapi,
};
use core::ops::Range;
use kernel::{
    prelude::*,
    sync::{atomic::Relaxed, Arc},
    uaccess::UserPtr,
};

/// The state of a description that depends on the moment at which it is opened.
#[inline(never)]
fn open_with_state(open: &File) -> Result<Arc<FileState>> {
    let file = RegularFile::of(open);
    let tears = file.state().tears.load(Relaxed);
    let description = FileState::new(open, tears, acl::is_append_only(open)?)?;
    if open.is_writable() {
        file.add_stacked_writer(&description)?;
    }
    Ok(description)
}

impl FileOperations for Amfs {
    type FileSystem = Amfs;
    type Vm = Self;

    #[inline]
    fn open(open: &File) -> Result<Option<Arc<FileState>>> {
        let file = RegularFile::of(open);
        file.inode.volume().check_alive()?;
        let is_plain = !open.is_writable() || !(open.appends() || open.is_backing());
        let description = if is_plain && !open.truncates() && file.state().tears.load(Relaxed) == 0
        {
            None
        } else {
            Some(open_with_state(open)?)
        };
        if open.is_writable() {
            file.add_writer();
        }
        Ok(description)
    }

    fn open_late(open: &File) -> Result<Arc<FileState>> {
        FileState::new(open, 0, false)
    }

    fn read(request: &Kiocb<Self>, destination: &mut Destination<'_>) -> Result<usize> {
        file::read(request, destination)
    }

    fn write(open: &Open, request: &Kiocb<Self>, source: &mut Source<'_>) -> Result<usize> {
        file::write(open, request, source)
    }

    fn seek(open: &File, offset: u64, target: Seek) -> Result<u64> {
        file::seek(RegularFile::of(open), offset, target)
    }

    fn fallocate(open: &Open, mode: Fallocate, bytes: Range<u64>) -> Result {
        file::fallocate(open, mode, bytes)
    }

    fn fsync(open: &Open, only_data: bool) -> Result {
        let outcome = section::fsync(open);
        section::announce_abort(open);
        outcome?;
        if only_data {
            return Ok(());
        }
        attr::sync_atime(open.inode())
    }

    #[inline]
    fn ioctl(open: &Open, command: u32, argument: UserPtr) -> Result<isize> {
        if command == uapi::AMFS_IOC_PREFAULT {
            return file::prefault(open, argument).map(|()| 0);
        }
        let outcome = ioctl::regular(open, command, argument).map(|()| 0);
        section::announce_abort(open);
        outcome
    }

    #[inline]
    fn flush(open: &File) -> Result {
        if open.data().is_none() && !RegularFile::of(open).had_section() {
            return Ok(());
        }
        let outcome = section::flush(open);
        section::announce_abort(open);
        outcome
    }

    fn closing(open: &Open) {
        // No truncation may find the description once it has left the section.
        RegularFile::of(open).remove_stacked_writer(open.data());
        section::release(open);
        section::announce_abort(open);
        if open.data().is_writer.xchg(false, Relaxed) {
            RegularFile::of(open).remove_writer();
        }
    }

    #[inline]
    fn release_unused(open: &File) {
        if open.is_writable() {
            RegularFile::of(open).remove_writer();
        }
    }

    fn taking_record_lock(open: &Open) {
        section::taking_record_lock(open);
    }

    fn dropping_locks(open: &File) {
        section::dropping_locks(open);
        section::announce_abort(open);
    }
}
