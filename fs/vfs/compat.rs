// SPDX-License-Identifier: GPL-2.0

//! All that differs between the supported series of the kernel, which are 7.2 and 7.3.

use crate::bindings;
use kernel::prelude::*;

#[cfg(not(linux_7_2))]
pub use kernel::error::code::{
    EHWPOISON, ENAMETOOLONG, ENODATA, ENOTEMPTY, EOPNOTSUPP, ESTALE, EUCLEAN,
};

#[cfg(linux_7_2)]
macro_rules! codes {
    ($($name:ident),*) => {$(
        #[doc = concat!("The error `", stringify!($name), "`.")]
        // SAFETY: An `Error` has one field, a negative `errno`. No constructor of it is both public and
        // constant.
        pub const $name: Error = unsafe { core::mem::transmute(-(bindings::$name as i32)) };
    )*};
}

#[cfg(linux_7_2)]
codes!(
    EHWPOISON,
    ENAMETOOLONG,
    ENODATA,
    ENOTEMPTY,
    EOPNOTSUPP,
    ESTALE,
    EUCLEAN
);

/// A vector of `len` zero bytes.
pub fn zeroed(len: usize) -> Result<KVVec<u8>> {
    #[cfg(linux_7_2)]
    let bytes = KVVec::from_elem(0, len, GFP_KERNEL);
    #[cfg(not(linux_7_2))]
    let bytes = KVVec::zeroed(len, GFP_KERNEL);
    Ok(bytes?)
}

/// # Safety
///
/// `slot` must be valid for writing, and must not move until its value is dropped.
#[inline(always)]
pub(crate) unsafe fn init_in_place<T>(slot: *mut T, init: impl PinInit<T>) {
    // SAFETY: By the caller's promise.
    #[cfg(linux_7_2)]
    let Ok(()) = unsafe { init.__pinned_init(slot) };
    // SAFETY: By the caller's promise.
    #[cfg(not(linux_7_2))]
    let () = unsafe { pin_init::raw_init(slot, init) };
}

/// The work of `inode_operations::create`.
pub(crate) trait Create {
    /// # Safety
    ///
    /// The arguments must be those of that operation.
    unsafe fn create(
        idmap: *mut bindings::mnt_idmap,
        directory: *mut bindings::inode,
        dentry: *mut bindings::dentry,
        mode: u16,
    ) -> c_int;
}

/// # Safety
///
/// Only for `inode_operations::create` of a directory that `C` serves.
pub(crate) unsafe extern "C" fn create<C: Create>(
    idmap: *mut bindings::mnt_idmap,
    directory: *mut bindings::inode,
    dentry: *mut bindings::dentry,
    mode: u16,
    #[cfg(linux_7_2)] _is_exclusive: bool,
) -> c_int {
    // SAFETY: By the caller's promise.
    unsafe { C::create(idmap, directory, dentry, mode) }
}
