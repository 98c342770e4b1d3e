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
};
use core::ops::Range;
use kernel::{
    prelude::*,
    sync::{atomic::Relaxed, Arc},
    uaccess::UserPtr,
};

impl FileOperations for Amfs {
    type FileSystem = Amfs;
    type Vm = Self;

    fn open(open: &File) -> Result<Option<Arc<FileState>>> {
        open.inode().volume().check_alive()?;
        let tears = RegularFile::of(open).state().tears.load(Relaxed);
        if !open.is_writable() && !open.truncates() && tears == 0 {
            return Ok(None);
        }
        let description = FileState::new(open, tears, acl::is_append_only(open)?)?;
        if open.is_writable() {
            RegularFile::of(open).add_writer(&description)?;
        }
        Ok(Some(description))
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

    fn ioctl(open: &Open, command: u32, argument: UserPtr) -> Result<isize> {
        let outcome = ioctl::regular(open, command, argument).map(|()| 0);
        section::announce_abort(open);
        outcome
    }

    fn flush(open: &File) -> Result {
        let outcome = section::flush(open);
        section::announce_abort(open);
        outcome
    }

    fn closing(open: &Open) {
        // No truncation may find the description once it has left the section.
        RegularFile::of(open).remove_stacked_writer(open.data());
        section::release(open);
        section::announce_abort(open);
        RegularFile::of(open).remove_writer(open.data());
    }

    fn taking_record_lock(open: &Open) {
        section::taking_record_lock(open);
    }

    fn dropping_locks(open: &File) {
        section::dropping_locks(open);
        section::announce_abort(open);
    }
}
