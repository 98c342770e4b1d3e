// SPDX-License-Identifier: GPL-2.0

//! A read-only anonymous `struct file` whose content is derived from an inode, such as a snapshot.

use crate::{
    bindings,
    file::File,
    file_operations::{signed_size, Seek},
    iov_iter::Destination,
    FileSystem, Inode,
};
use core::ptr::NonNull;
use kernel::{
    error::from_err_ptr, fs::file::FileDescriptorReservation, iov::IovIterDest, prelude::*,
    sync::aref::ARef,
};

/// What an anonymous file shows.
pub trait Content: Send + Sync + 'static {
    /// The file system that its inode belongs to.
    type FileSystem: FileSystem;

    /// The size of the content in bytes.
    fn size(&self) -> u64;

    /// Copies the content from `position` on to `destination`. The read returns as many bytes as
    /// `destination` has taken.
    fn read(
        &self,
        inode: &Inode<Self::FileSystem>,
        position: u64,
        destination: &mut Destination<'_>,
    ) -> Result;

    /// Finds the first data or hole at or after `offset`, which is below the size.
    fn seek(&self, offset: u64, target: Seek) -> Result<u64>;

    /// Called when the anonymous file is released.
    fn close(self, inode: &Inode<Self::FileSystem>);
}

/// The private data of an anonymous file.
///
/// # Invariants
///
/// `origin` is an `O_PATH` description of an inode of `C::FileSystem`, and so keeps that mounted.
struct AnonFile<C: Content> {
    content: Option<C>,
    origin: ARef<kernel::fs::File>,
}

impl<C: Content> Drop for AnonFile<C> {
    fn drop(&mut self) {
        if let Some(content) = self.content.take() {
            content.close(self.inode());
        }
    }
}

/// An anonymous file whose descriptor is reserved but not yet installed.
pub struct NewAnonFile(FileDescriptorReservation, ARef<kernel::fs::File>);

impl NewAnonFile {
    /// Makes an anonymous file that refers to the inode of `file`, without keeping `file` open.
    pub fn open<C: Content>(
        file: &File<C::FileSystem>,
        name: &'static CStr,
        make: impl FnOnce() -> Result<C>,
    ) -> Result<Self> {
        let number = FileDescriptorReservation::get_unused_fd_flags(bindings::O_CLOEXEC)?;
        // SAFETY: The file is open, and the call returns a new one.
        let origin = unsafe { adopt(bindings::file_reopen_as_path(file.as_raw())) }?;
        let content = None;
        let mut this = KBox::new(AnonFile { content, origin }, GFP_KERNEL_ACCOUNT)?;
        this.content = Some(make()?);

        let this = KBox::into_raw(this);
        // SAFETY: The table expects such a box, which the new file owns. Without one it is ours.
        let opened = unsafe {
            let (flags, mode) = (bindings::O_RDONLY as c_int, bindings::FMODE_PREAD);
            let (name, table) = (name.as_char_ptr(), AnonFile::<C>::TABLE);
            adopt(bindings::anon_inode_getfile_fmode(
                name,
                table,
                this.cast(),
                flags,
                mode,
            ))
            .inspect_err(|_| drop(KBox::from_raw(this)))
        };
        Ok(Self(number, opened?))
    }

    /// The number of the descriptor that the file will have.
    pub fn number(&self) -> u32 {
        self.0.reserved_fd()
    }

    /// Installs the descriptor in the current process.
    pub fn install(self) {
        self.0.fd_install(self.1);
    }
}

/// # Safety
///
/// `raw` must be an error, or a new file whose reference the caller gives up.
unsafe fn adopt(raw: *mut bindings::file) -> Result<ARef<kernel::fs::File>> {
    let raw = NonNull::new(from_err_ptr(raw)?).ok_or(ENOMEM)?;
    // SAFETY: By the caller's promise. No descriptor has it, so nobody is using its position.
    Ok(unsafe { ARef::from_raw(raw.cast()) })
}

/// The VFS calls these with a file that [`NewAnonFile::open`] made, and with the other arguments
/// that `struct file_operations` documents. That is the safety requirement of each.
impl<C: Content> AnonFile<C> {
    const TABLE: &'static bindings::file_operations = &bindings::file_operations {
        owner: (&raw const bindings::__this_module).cast_mut(),
        read_iter: Some(Self::read_iter),
        splice_read: Some(bindings::copy_splice_read),
        llseek: Some(Self::llseek),
        release: Some(Self::release),
        ..pin_init::zeroed()
    };

    fn inode(&self) -> &Inode<C::FileSystem> {
        // SAFETY: By the invariants.
        unsafe { Inode::from_raw((*self.origin.as_ptr()).f_inode) }
    }

    /// # Safety
    ///
    /// See above.
    unsafe extern "C" fn read_iter(
        request: *mut bindings::kiocb,
        iter: *mut bindings::iov_iter,
    ) -> isize {
        // SAFETY: The VFS lends both for the call, and a read's iterator is a destination.
        let (this, position, iter) = unsafe {
            let this = &*(*(*request).ki_filp).private_data.cast::<Self>();
            (this, &mut (*request).ki_pos, IovIterDest::from_raw(iter))
        };
        let mut destination = Destination::new(iter);
        let content = this.content.as_ref().ok_or(EBADF);
        let outcome =
            content.and_then(|it| it.read(this.inode(), *position as u64, &mut destination));
        *position += destination.consumed() as i64;
        signed_size(match destination.consumed() {
            0 => outcome.map(|()| 0),
            count => Ok(count as isize),
        })
    }

    /// # Safety
    ///
    /// See above.
    unsafe extern "C" fn llseek(raw: *mut bindings::file, offset: i64, whence: c_int) -> i64 {
        // SAFETY: The file's private data is a `Self`.
        let Some(content) = &unsafe { &*(*raw).private_data.cast::<Self>() }.content else {
            return EBADF.to_errno().into();
        };
        let size = content.size();
        let Some(target) = Seek::of(whence) else {
            // SAFETY: The file is open.
            return unsafe {
                bindings::generic_file_llseek_size(raw, offset, whence, i64::MAX, size as i64)
            };
        };
        let offset = u64::try_from(offset).ok().filter(|&offset| offset < size);
        match offset
            .ok_or(ENXIO)
            .and_then(|offset| content.seek(offset, target))
        {
            // SAFETY: The file is open.
            Ok(found) => unsafe { bindings::vfs_setpos(raw, found as i64, i64::MAX) },
            Err(error) => error.to_errno().into(),
        }
    }

    /// # Safety
    ///
    /// See above.
    unsafe extern "C" fn release(_: *mut bindings::inode, raw: *mut bindings::file) -> c_int {
        // SAFETY: The file owns the box, and no callback follows this one.
        drop(unsafe { KBox::<Self>::from_raw((*raw).private_data.cast()) });
        0
    }
}
