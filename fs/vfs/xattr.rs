// SPDX-License-Identifier: GPL-2.0

//! Extended attributes: `struct xattr_handler`, and the buffer of `listxattr`.
//!
//! A file system sees full names, such as `user.origin`, in the user, trusted and security
//! namespaces, to which the VFS has checked the caller's right. It also sees `system.nfs4_acl`, of
//! which the VFS checks nothing.

use crate::{bindings, compat::ENODATA, permission::Caller, FileSystem, Inode};
use core::{marker::PhantomData, mem::MaybeUninit, ptr, ptr::NonNull, slice};
use kernel::{error::from_result, prelude::*};

/// What must hold of an attribute before it is set.
#[derive(Clone, Copy)]
pub struct Precondition(u32);

impl Precondition {
    /// Fails if `XATTR_CREATE` or `XATTR_REPLACE` rules the change out. It calls `exists` only if
    /// one of those flags is set.
    pub fn check(self, exists: impl FnOnce() -> Result<bool>) -> Result {
        if self.0 == 0 {
            return Ok(());
        }
        match exists()? {
            true if self.0 & bindings::XATTR_CREATE != 0 => Err(EEXIST),
            false if self.0 & bindings::XATTR_REPLACE != 0 => Err(ENODATA),
            _ => Ok(()),
        }
    }
}

/// The result of `listxattr`. It goes on measuring the names once its buffer is full.
pub struct NameList<'a> {
    buffer: &'a mut [MaybeUninit<u8>],
    length: usize,
}

impl NameList<'_> {
    /// Adds the name that consists of `prefix` and `suffix`.
    #[inline(always)]
    pub fn add(&mut self, prefix: &[u8], suffix: &[u8]) {
        let start = self.length;
        self.length = start.saturating_add(prefix.len() + suffix.len() + 1);
        if let Some(room) = self.buffer.get_mut(start..self.length) {
            let room = room.as_mut_ptr().cast::<u8>();
            // SAFETY: The room is as long as both parts and a zero byte, and is borrowed exclusively.
            unsafe {
                room.copy_from_nonoverlapping(prefix.as_ptr(), prefix.len());
                let room = room.add(prefix.len());
                room.copy_from_nonoverlapping(suffix.as_ptr(), suffix.len());
                room.add(suffix.len()).write(0);
            }
        }
    }
}

/// How a file system stores extended attributes.
pub trait Operations: FileSystem {
    /// Returns the length of an attribute's value, and copies it unless `value` is empty.
    fn get_xattr(inode: &Inode<Self>, name: &[u8], value: &mut [u8]) -> Result<usize>;

    /// Sets an attribute, or removes it if there is no value. The caller holds `i_rwsem`.
    fn set_xattr(
        caller: &Caller<'_, Self>,
        name: &[u8],
        value: Option<&[u8]>,
        precondition: Precondition,
    ) -> Result;

    /// Gives the names that the caller may see.
    fn list_xattrs(inode: &Inode<Self>, names: &mut NameList<'_>) -> Result;
}

/// Clears a buffer, which may be uninitialised, and lends it out.
///
/// # Safety
///
/// Unless it is null, `start` must be writable for `length` bytes, and the caller's alone for `'a`.
unsafe fn cleared<'a>(start: *mut u8, length: usize) -> &'a mut [u8] {
    if start.is_null() {
        return &mut [];
    }
    // SAFETY: The caller vouches for the buffer, which is initialised first.
    unsafe {
        start.write_bytes(0, length);
        slice::from_raw_parts_mut(start, length)
    }
}

/// # Safety
///
/// Unless `length` is zero, `start` must be readable for that many bytes, unchanged, for `'a`.
pub(crate) unsafe fn bytes<'a>(start: *const c_void, length: usize) -> &'a [u8] {
    if length == 0 {
        return &[];
    }
    // SAFETY: The caller vouches for the bytes.
    unsafe { slice::from_raw_parts(start.cast(), length) }
}

/// # Safety
///
/// The arguments must be those that the VFS passed to a handler, and `'a` end with that call.
unsafe fn full_name<'a>(handler: *const bindings::xattr_handler, name: *const c_char) -> &'a [u8] {
    // SAFETY: The VFS passes a handler the tail of a string that starts with its prefix.
    unsafe { CStr::from_char_ptr(bindings::xattr_full_name(handler, name)) }.to_bytes()
}

/// Checks that a result of `length` bytes fits the VFS's buffer of `size`, from which the VFS will
/// copy that many. A `size` of zero asks only for the length.
fn fitting(length: usize, size: usize) -> Result<usize> {
    (size == 0 || length <= size)
        .then_some(length)
        .ok_or(ERANGE)
}

pub(crate) struct Handlers<T>(PhantomData<T>);

impl<T: Operations> Handlers<T> {
    /// For `super_block::s_xattr`.
    pub(crate) const ALL: &'static [*const bindings::xattr_handler] = &[
        &Self::handler(c"user."),
        &Self::handler(c"trusted."),
        &Self::handler(c"security."),
        &bindings::xattr_handler {
            name: kernel::str::as_char_ptr_in_const_context(c"system.nfs4_acl"),
            prefix: ptr::null(),
            ..Self::handler(c"")
        },
        ptr::null(),
    ];

    const fn handler(prefix: &'static CStr) -> bindings::xattr_handler {
        bindings::xattr_handler {
            prefix: kernel::str::as_char_ptr_in_const_context(prefix),
            get: Some(Self::get),
            set: Some(Self::set),
            ..pin_init::zeroed()
        }
    }

    /// # Safety
    ///
    /// Only for `xattr_handler::get` on a superblock of `T`.
    unsafe extern "C" fn get(
        handler: *const bindings::xattr_handler,
        _dentry: *mut bindings::dentry,
        inode: *mut bindings::inode,
        name: *const c_char,
        buffer: *mut c_void,
        size: usize,
    ) -> c_int {
        // SAFETY: The VFS holds the inode and the name, and passes a buffer of that size.
        from_result(|| unsafe {
            let (inode, name) = (Inode::from_raw(inode), full_name(handler, name));
            let length = T::get_xattr(inode, name, cleared(buffer.cast(), size))?;
            Ok(fitting(length, size)?.try_into()?)
        })
    }

    /// # Safety
    ///
    /// Only for `xattr_handler::set` on a superblock of `T`.
    unsafe extern "C" fn set(
        handler: *const bindings::xattr_handler,
        idmap: *mut bindings::mnt_idmap,
        _dentry: *mut bindings::dentry,
        inode: *mut bindings::inode,
        name: *const c_char,
        value: *const c_void,
        size: usize,
        flags: c_int,
    ) -> c_int {
        // SAFETY: The VFS holds the mount, the inode and the name, and passes no value or one of
        // that size.
        let (caller, name, value) = unsafe {
            let value = (!value.is_null()).then(|| bytes(value, size));
            (
                Caller::new(idmap, Inode::from_raw(inode)),
                full_name(handler, name),
                value,
            )
        };
        from_result(|| T::set_xattr(&caller, name, value, Precondition(flags as u32)).map(|()| 0))
    }
}

/// # Safety
///
/// Only for `inode_operations::listxattr` of an inode of `T`.
pub(crate) unsafe extern "C" fn list<T: Operations>(
    dentry: *mut bindings::dentry,
    buffer: *mut c_char,
    size: usize,
) -> isize {
    let buffer = NonNull::new(buffer.cast()).unwrap_or(NonNull::dangling());
    // SAFETY: The VFS holds the dentry, which is positive, and passes a buffer of that size. It reads
    // only as many bytes as this returns, and `NameList::add` has written those.
    let (inode, buffer) = unsafe {
        (
            Inode::of(dentry),
            slice::from_raw_parts_mut(buffer.as_ptr(), size),
        )
    };
    from_result(|| {
        let mut names = NameList { buffer, length: 0 };
        T::list_xattrs(inode, &mut names)?;
        Ok(fitting(names.length, size)?.try_into()?)
    })
}
