// SPDX-License-Identifier: GPL-2.0

//! What can be done with an open regular file: `struct file_operations`.

use crate::{
    bindings,
    compat::EOPNOTSUPP,
    file::File,
    iov_iter::{Destination, Source},
    kiocb::Kiocb,
    table::FileTable,
    vm_operations::{self, VmOperations},
    FileSystem,
};
use core::{
    marker::PhantomData,
    ops::{Deref, Range},
    ptr,
};
use kernel::{
    error::{from_result, to_result},
    iov::{IovIterDest, IovIterSource},
    prelude::*,
    sync::Arc,
    uaccess::UserPtr,
};

/// What each description that was opened through `O` carries.
pub type Data<O> = Arc<<<O as FileOperations>::FileSystem as FileSystem>::FileData>;

/// What `lseek` looks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Seek {
    /// `SEEK_DATA`.
    Data,
    /// `SEEK_HOLE`.
    Hole,
}

impl Seek {
    pub(crate) fn of(whence: c_int) -> Option<Self> {
        match whence as u32 {
            bindings::SEEK_DATA => Some(Self::Data),
            bindings::SEEK_HOLE => Some(Self::Hole),
            _ => None,
        }
    }
}

/// What `fallocate` is to do with a range.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fallocate {
    /// Give its holes blocks.
    Allocate {
        /// The file does not grow.
        keep_size: bool,
    },
    /// Give it blocks that read as zeros.
    Zero {
        /// The file does not grow.
        keep_size: bool,
    },
    /// Make it a hole. The file does not grow.
    Punch,
    /// Remove it, and move what follows down.
    Collapse,
    /// Move it and what follows up, to leave a hole.
    Insert,
}

impl Fallocate {
    fn from_mode(mode: u32) -> Result<Self> {
        let keep_size = mode & bindings::FALLOC_FL_KEEP_SIZE != 0;
        match mode & !bindings::FALLOC_FL_KEEP_SIZE {
            bindings::FALLOC_FL_ALLOCATE_RANGE => Ok(Self::Allocate { keep_size }),
            bindings::FALLOC_FL_ZERO_RANGE => Ok(Self::Zero { keep_size }),
            bindings::FALLOC_FL_PUNCH_HOLE => Ok(Self::Punch),
            bindings::FALLOC_FL_COLLAPSE_RANGE => Ok(Self::Collapse),
            bindings::FALLOC_FL_INSERT_RANGE => Ok(Self::Insert),
            _ => Err(EOPNOTSUPP),
        }
    }
}

/// The operations on regular files.
///
/// Splicing goes through [`read`](Self::read) and [`write`](Self::write). File locks and leases
/// are the kernel's local ones.
pub trait FileOperations: Sized + 'static {
    /// The file system that the files belong to.
    type FileSystem: FileSystem;
    /// The operations on mappings of the files.
    type Vm: VmOperations<FileSystem = Self::FileSystem>;

    /// Makes the state of a new description, unless that can wait until a call needs it. Most
    /// descriptions are only read, and never do.
    fn open(file: &File<Self::FileSystem>) -> Result<Option<Data<Self>>>;

    /// Makes the state that has waited. If two calls race, the result of one is dropped.
    fn open_late(file: &File<Self::FileSystem>) -> Result<Data<Self>>;

    /// Reads, and returns the count. The file position and `destination` then advance by exactly
    /// that count.
    fn read(request: &Kiocb<Self>, destination: &mut Destination<'_>) -> Result<usize>;

    /// Writes, and returns the count. The file position and `source` then advance by exactly that
    /// count.
    fn write(
        file: &OpenFile<Self>,
        request: &Kiocb<Self>,
        source: &mut Source<'_>,
    ) -> Result<usize>;

    /// Finds the first data or hole at or after `offset`, which was inside the file a moment ago.
    fn seek(file: &File<Self::FileSystem>, offset: u64, target: Seek) -> Result<u64>;

    /// Changes the blocks behind a range that is not empty and ends within the largest file.
    fn fallocate(file: &OpenFile<Self>, mode: Fallocate, bytes: Range<u64>) -> Result;

    /// Serves `fsync`, and `fdatasync` and `msync` if `only_data`, for the whole file.
    fn fsync(file: &OpenFile<Self>, only_data: bool) -> Result;

    /// Serves an ioctl whose argument, if any, points to a struct that is the same on every ABI.
    fn ioctl(file: &OpenFile<Self>, command: u32, argument: UserPtr) -> Result<isize>;

    /// A descriptor is being closed. The process's record locks on the file are still held.
    fn flush(file: &File<Self::FileSystem>) -> Result;

    /// The description is going away, and still has its locks. If it has state, this is called at
    /// least once.
    fn closing(file: &OpenFile<Self>);

    /// A description that has never had state is being released.
    fn release_unused(file: &File<Self::FileSystem>);

    /// A record lock is about to be taken through a description that has state.
    fn taking_record_lock(file: &OpenFile<Self>);

    /// Closing a descriptor or releasing the description is about to drop locks on the file.
    fn dropping_locks(file: &File<Self::FileSystem>);
}

/// A regular file that was opened through `O`, and has its state.
///
/// # Invariants
///
/// Its `private_data` holds a `Data<O>`.
#[repr(transparent)]
pub struct OpenFile<O: FileOperations>(File<O::FileSystem>);

impl<O: FileOperations> OpenFile<O> {
    /// `file`, if it has its state.
    pub(crate) fn of(file: &File<O::FileSystem>) -> Option<&Self> {
        // SAFETY: `Self` is transparent. Only a regular file has state, and it keeps that.
        file.data().map(|_| unsafe { &*ptr::from_ref(file).cast() })
    }

    /// `file`, which is a regular one, and now gets its state if it has none.
    #[inline]
    pub fn complete(file: &File<O::FileSystem>) -> Result<&Self> {
        if file.data().is_none() {
            file.set_data(O::open_late(file)?);
        }
        Self::of(file).ok_or(EBADF)
    }

    /// The file system's state for this description.
    pub fn data(&self) -> &Data<O> {
        // SAFETY: By the invariants; only `release` frees it.
        unsafe { &*self.data_slot().cast() }
    }
}

impl<O: FileOperations> Deref for OpenFile<O> {
    type Target = File<O::FileSystem>;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl<T: FileSystem> FileTable<T> {
    /// The table for regular files.
    pub const fn regular<O: FileOperations<FileSystem = T>>() -> Self {
        // SAFETY: The callbacks expect files of `T` that were opened through this very table.
        unsafe { Self::new(&Callbacks::<O>::TABLE) }
    }
}

/// The VFS calls these with a file that it opens, or has opened, through [`Callbacks::TABLE`], and
/// with the other arguments that `struct file_operations` documents. That is the safety
/// requirement of each.
struct Callbacks<O>(PhantomData<O>);

impl<O: FileOperations> Callbacks<O> {
    // The table needs no `owner`: an open file holds its mount, and the mount holds the module.
    const TABLE: bindings::file_operations = bindings::file_operations {
        // Without `FOP_ASYNC_LOCK`, having a `lock` callback would stop NFS servers from queueing
        // lock requests.
        fop_flags: bindings::FOP_ASYNC_LOCK | bindings::FOP_BUFFER_WASYNC,
        open: Some(Self::open),
        read_iter: Some(Self::read_iter),
        write_iter: Some(Self::write_iter),
        splice_read: Some(bindings::copy_splice_read),
        splice_write: Some(bindings::iter_file_splice_write),
        llseek: Some(Self::llseek),
        fallocate: Some(Self::fallocate),
        fsync: Some(Self::fsync),
        unlocked_ioctl: Some(Self::ioctl),
        compat_ioctl: bindings::compat_ptr_ioctl,
        mmap_prepare: Some(vm_operations::mmap_prepare::<O::Vm>),
        get_unmapped_area: Some(bindings::thp_get_unmapped_area),
        setlease: Some(bindings::generic_setlease),
        lock: Some(Self::lock),
        flock: Some(Self::flock),
        flush: Some(Self::flush),
        release: Some(Self::release),
        ..pin_init::zeroed()
    };

    /// # Safety
    ///
    /// See [`Callbacks`].
    unsafe extern "C" fn open(inode: *mut bindings::inode, raw: *mut bindings::file) -> c_int {
        from_result(|| {
            // SAFETY: Both objects are live.
            to_result(unsafe { bindings::generic_file_open(inode, raw) })?;
            // SAFETY: The table is only given to inodes of its file system.
            let file = unsafe { File::from_raw(raw) };
            let data = O::open(file)?;
            // SAFETY: Nobody else has the file yet.
            unsafe {
                file.data_slot().write(data);
                (*raw).f_mode |= bindings::FMODE_CAN_ODIRECT | bindings::FMODE_NOWAIT;
            }
            Ok(0)
        })
    }

    /// # Safety
    ///
    /// See [`Callbacks`].
    unsafe extern "C" fn read_iter(
        request: *mut bindings::kiocb,
        iter: *mut bindings::iov_iter,
    ) -> isize {
        // SAFETY: The VFS lends both for the call, and a read's iterator is a destination.
        let (request, iter) =
            unsafe { (Kiocb::<O>::from_raw(request), IovIterDest::from_raw(iter)) };
        let mut destination = Destination::new(iter);
        let result = O::read(request, &mut destination);
        request.finish(&mut destination, result)
    }

    /// # Safety
    ///
    /// See [`Callbacks`].
    unsafe extern "C" fn write_iter(
        request: *mut bindings::kiocb,
        iter: *mut bindings::iov_iter,
    ) -> isize {
        // SAFETY: The VFS lends both for the call, and a write's iterator is a source.
        let (request, iter) =
            unsafe { (Kiocb::<O>::from_raw(request), IovIterSource::from_raw(iter)) };
        let mut source = Source::new(iter);
        let result = OpenFile::complete(request.file())
            .and_then(|file| O::write(file, request, &mut source));
        request.finish(&mut source, result)
    }

    /// # Safety
    ///
    /// See [`Callbacks`].
    unsafe extern "C" fn llseek(raw: *mut bindings::file, offset: i64, whence: c_int) -> i64 {
        let Some(target) = Seek::of(whence) else {
            // SAFETY: The file is open.
            return unsafe { bindings::generic_file_llseek(raw, offset, whence) };
        };
        // SAFETY: The file was opened through this table.
        let file = unsafe { File::<O::FileSystem>::from_raw(raw) };
        let found = match u64::try_from(offset) {
            Ok(offset) if offset < file.inode().size() => O::seek(file, offset, target),
            _ => Err(ENXIO),
        };
        match found {
            // SAFETY: The file is open, and so its superblock is live.
            Ok(found) => unsafe {
                let limit = (*file.inode().super_block().as_raw()).s_maxbytes;
                bindings::vfs_setpos(raw, found as i64, limit)
            },
            Err(error) => error.to_errno().into(),
        }
    }

    /// # Safety
    ///
    /// See [`Callbacks`].
    unsafe extern "C" fn fallocate(
        raw: *mut bindings::file,
        mode: c_int,
        offset: i64,
        len: i64,
    ) -> isize {
        // SAFETY: The file was opened through this table.
        let file = unsafe { File::from_raw(raw) };
        let bytes = offset as u64..offset as u64 + len as u64;
        let result = Fallocate::from_mode(mode as u32)
            .and_then(|mode| O::fallocate(OpenFile::complete(file)?, mode, bytes));
        signed_size(result.map(|()| 0))
    }

    /// # Safety
    ///
    /// See [`Callbacks`].
    unsafe extern "C" fn fsync(
        raw: *mut bindings::file,
        _: i64,
        _: i64,
        only_data: c_int,
    ) -> c_int {
        // SAFETY: The file was opened through this table.
        let file = unsafe { File::from_raw(raw) };
        from_result(|| O::fsync(OpenFile::complete(file)?, only_data != 0).map(|()| 0))
    }

    /// # Safety
    ///
    /// See [`Callbacks`].
    unsafe extern "C" fn ioctl(raw: *mut bindings::file, command: u32, argument: usize) -> isize {
        // SAFETY: The file was opened through this table.
        let file = unsafe { File::from_raw(raw) };
        signed_size(
            OpenFile::complete(file)
                .and_then(|file| O::ioctl(file, command, UserPtr::from_addr(argument))),
        )
    }

    fn closing(file: &File<O::FileSystem>) {
        if let Some(file) = OpenFile::of(file) {
            O::closing(file);
        }
    }

    /// The last `fput` drops the description's locks before it calls `release`.
    ///
    /// # Safety
    ///
    /// See [`Callbacks`].
    unsafe fn before_unlock(raw: *mut bindings::file, lock: *mut bindings::file_lock) {
        // SAFETY: The file was opened through this table, and is released only later.
        let file = unsafe { File::<O::FileSystem>::from_raw(raw) };
        // SAFETY: The request is live.
        if unsafe { bindings::lock_is_final_removal(lock) } {
            Self::closing(file);
        }
        // SAFETY: The request and its file are live.
        if unsafe { bindings::lock_is_dropped_by_close(lock) } {
            O::dropping_locks(file);
        }
    }

    /// # Safety
    ///
    /// See [`Callbacks`].
    unsafe extern "C" fn lock(
        raw: *mut bindings::file,
        command: c_int,
        lock: *mut bindings::file_lock,
    ) -> c_int {
        // SAFETY: For each command, the VFS makes the same call when there is no callback. It
        // passes a callback no place for the conflicting lock, so nfsd cannot report that.
        unsafe {
            match command as u32 {
                bindings::F_GETLK => {
                    bindings::posix_test_lock(raw, lock);
                    0
                }
                bindings::F_CANCELLK => 0,
                _ => {
                    if bindings::lock_is_unlock(lock) {
                        Self::before_unlock(raw, lock);
                    } else {
                        OpenFile::of(File::from_raw(raw))
                            .into_iter()
                            .for_each(O::taking_record_lock);
                    }
                    bindings::posix_lock_file(raw, lock, core::ptr::null_mut())
                }
            }
        }
    }

    /// # Safety
    ///
    /// See [`Callbacks`].
    unsafe extern "C" fn flock(
        raw: *mut bindings::file,
        _command: c_int,
        lock: *mut bindings::file_lock,
    ) -> c_int {
        // SAFETY: This is what the VFS does with these arguments when there is no callback.
        unsafe {
            Self::before_unlock(raw, lock);
            bindings::locks_lock_file_wait(raw, lock)
        }
    }

    /// # Safety
    ///
    /// See [`Callbacks`].
    unsafe extern "C" fn flush(raw: *mut bindings::file, _owner: bindings::fl_owner_t) -> c_int {
        // SAFETY: The file was opened through this table.
        let file = unsafe { File::<O::FileSystem>::from_raw(raw) };
        // For the last descriptor, call `closing` here already, because `close` drops the process's
        // record locks before the last `fput` begins. The count says nothing for a stacking file
        // system, which holds a single reference however many descriptors it has.
        // SAFETY: The file is open.
        if file.data().is_some() && !file.is_backing() && unsafe { bindings::file_count(raw) } == 1
        {
            Self::closing(file);
        }
        from_result(|| O::flush(file).map(|()| 0))
    }

    /// # Safety
    ///
    /// See [`Callbacks`].
    unsafe extern "C" fn release(_inode: *mut bindings::inode, raw: *mut bindings::file) -> c_int {
        // SAFETY: The file was opened through this table.
        let file = unsafe { File::from_raw(raw) };
        let Some(open) = OpenFile::of(file) else {
            O::release_unused(file);
            return 0;
        };
        O::closing(open);
        // SAFETY: The file is live, and no callback follows this one.
        drop(unsafe { file.data_slot().replace(None) });
        0
    }
}

/// The C form of a result that is a `long` or an `ssize_t`.
pub(crate) fn signed_size(result: Result<isize>) -> isize {
    result.unwrap_or_else(|error| error.to_errno() as isize)
}
