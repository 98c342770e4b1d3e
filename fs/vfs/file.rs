// SPDX-License-Identifier: GPL-2.0

//! An open file description: `struct file`.

use crate::{bindings, FileSystem, Inode};
use core::{
    marker::PhantomData,
    mem::ManuallyDrop,
    ptr,
    sync::atomic::{
        AtomicPtr,
        Ordering::{Acquire, Release},
    },
};
use kernel::{error::to_result, prelude::*, sync::Arc, types::Opaque};

/// An open file or directory of the file system `T`.
///
/// # Invariants
///
/// It has not been released, and its inode is a regular or directory [`Inode<T>`]. Its
/// `private_data` holds an `Option<Arc<T::FileData>>`.
#[repr(transparent)]
pub struct File<T: FileSystem>(Opaque<bindings::file>, PhantomData<T>);

impl<T: FileSystem> File<T> {
    /// # Safety
    ///
    /// `raw` must satisfy the type's invariants for `'a`.
    pub(crate) unsafe fn from_raw<'a>(raw: *const bindings::file) -> &'a Self {
        // SAFETY: `Self` is transparent, and the caller vouches for the invariants.
        unsafe { &*raw.cast() }
    }

    pub(crate) fn as_raw(&self) -> *mut bindings::file {
        self.0.get()
    }

    /// The inode that is open.
    pub fn inode(&self) -> &Inode<T> {
        // SAFETY: By the invariants; the file holds its inode, and `f_inode` never changes.
        unsafe { Inode::from_raw((*self.as_raw()).f_inode) }
    }

    /// The file system's state for this description, if it is a regular file that has been given any.
    #[inline]
    pub fn data(&self) -> Option<&Arc<T::FileData>> {
        // SAFETY: Once the field is not null it holds an `Arc`, and only `release` changes it again.
        (!self.private_data().load(Acquire).is_null()).then(|| unsafe { &*self.data_slot().cast() })
    }

    /// Gives it state, unless it has some already.
    #[cold]
    pub(crate) fn set_data(&self, data: Arc<T::FileData>) {
        let data = ManuallyDrop::new(data);
        // SAFETY: An `Arc` is a transparent pointer. The field takes over the reference, or else it is dropped.
        let raw = unsafe { ptr::from_ref::<Arc<_>>(&data).cast::<*mut c_void>().read() };
        if (self
            .private_data()
            .compare_exchange(ptr::null_mut(), raw, Release, Acquire))
        .is_err()
        {
            drop(ManuallyDrop::into_inner(data));
        }
    }

    #[inline]
    fn private_data(&self) -> &AtomicPtr<c_void> {
        // SAFETY: By the invariants the file is live. Between `open` and `release`, every write to
        // the field is atomic.
        unsafe { AtomicPtr::from_ptr(self.data_slot().cast()) }
    }

    /// An `Arc` is a transparent pointer that is never null, so null stands for `None`.
    pub(crate) fn data_slot(&self) -> *mut Option<Arc<T::FileData>> {
        // SAFETY: By the invariants the file is live.
        unsafe { &raw mut (*self.as_raw()).private_data }.cast()
    }

    fn has_mode(&self, mode: bindings::fmode_t) -> bool {
        // SAFETY: The file is live, and this reads as `READ_ONCE` does.
        unsafe { (&raw const (*self.as_raw()).f_mode).read_volatile() & mode != 0 }
    }

    /// Whether it was opened for reading.
    pub fn is_readable(&self) -> bool {
        self.has_mode(bindings::FMODE_READ)
    }

    /// Whether it was opened for writing.
    pub fn is_writable(&self) -> bool {
        self.has_mode(bindings::FMODE_WRITE)
    }

    fn has_flag(&self, flag: u32) -> bool {
        // SAFETY: The file is live. This reads as `READ_ONCE` does.
        unsafe { (&raw const (*self.as_raw()).f_flags).read_volatile() & flag != 0 }
    }

    /// Whether it has `O_APPEND`, which `fcntl` can change.
    pub fn appends(&self) -> bool {
        self.has_flag(bindings::O_APPEND)
    }

    /// Whether it has `O_DIRECT`, which `fcntl` can change.
    pub fn is_direct(&self) -> bool {
        self.has_flag(bindings::O_DIRECT)
    }

    /// Whether the VFS will go on to truncate the file. This is meaningful only during `open`.
    pub fn truncates(&self) -> bool {
        self.has_flag(bindings::O_TRUNC)
    }

    /// Whether this `open` created the inode, in which case the VFS does not check access to it.
    pub fn made_its_inode(&self) -> bool {
        self.has_mode(bindings::FMODE_CREATED) || self.has_flag(bindings::__O_TMPFILE)
    }

    /// Whether a stacking file system, such as overlayfs, opened it for a file of its own.
    pub fn is_backing(&self) -> bool {
        self.has_mode(bindings::FMODE_BACKING)
    }

    /// Updates the access time, as far as the mount's options ask for it.
    pub fn accessed(&self) {
        // SAFETY: The file is open.
        unsafe { bindings::file_accessed(self.as_raw()) }
    }

    /// Whether changes through it leave the times alone. The NFS server asks for that while a client
    /// that holds a delegation keeps the times itself.
    pub fn keeps_times(&self) -> bool {
        self.has_mode(bindings::FMODE_NOCMTIME)
    }

    /// Asks the security modules and fanotify's listeners whether all of the file may be read, for
    /// an ioctl that hands out its content. If so, it tells the file's watchers of the access.
    pub fn announce_read(&self) -> Result {
        self.verify(bindings::READ)?;
        // SAFETY: The file is open.
        unsafe { bindings::notify_access(self.as_raw()) };
        Ok(())
    }

    /// Asks the security modules whether the file may be written, for an ioctl that commits,
    /// discards or moves its content.
    pub fn verify_write(&self) -> Result {
        self.verify(bindings::WRITE)
    }

    fn verify(&self, direction: u32) -> Result {
        let size = self.inode().size() as usize;
        // SAFETY: The file is open, and the call only reads the position.
        to_result(unsafe { bindings::rw_verify_area(direction as c_int, self.as_raw(), &0, size) })
    }

    /// Asks the security modules whether the inode's attributes may change.
    pub fn verify_attribute_change(&self) -> Result {
        // SAFETY: The file is open.
        to_result(unsafe { bindings::security_may_set_attributes(self.as_raw()) })
    }

    /// Sends `IN_MODIFY` to the watchers of the inode and of its directory.
    pub fn notify_modified(&self) {
        // SAFETY: The file is open.
        unsafe { bindings::notify_modified(self.as_raw()) }
    }

    /// Sends `IN_ATTRIB` to the watchers of the inode and of its directory.
    pub fn notify_attributes(&self) {
        // SAFETY: The file is open.
        unsafe { bindings::notify_attributes(self.as_raw()) }
    }

    /// Drops the set-ID bits and capabilities that a change of content must not keep.
    ///
    /// The caller holds `i_rwsem` exclusively, and no lock that `setattr` takes.
    pub fn remove_privileges(&self) -> Result {
        // SAFETY: The file is open.
        to_result(unsafe { bindings::file_remove_privs(self.as_raw()) })
    }

    /// Checks growth to `size` against the volume's limit and the process's.
    pub fn check_growth(&self, size: u64) -> Result {
        let size = i64::try_from(size).map_err(|_| EFBIG)?;
        // SAFETY: The inode is live.
        to_result(unsafe { bindings::inode_newsize_ok(self.inode().as_raw(), size) })
    }

    /// Reports an error of the file's address space, once to each description.
    pub fn take_error(&self) -> Result {
        // SAFETY: The file is open.
        to_result(unsafe { bindings::file_check_and_advance_wb_err(self.as_raw()) })
    }
}
