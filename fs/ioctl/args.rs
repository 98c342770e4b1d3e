// SPDX-License-Identifier: GPL-2.0

//! Copies the arguments of ioctls in and out, and checks their callers.

use amfs_vfs::task;
use kernel::{
    prelude::*,
    uaccess::{UserPtr, UserSlice, UserSliceWriter},
};
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// Reads the argument of an ioctl.
pub(super) fn request<T: FromBytes + IntoBytes>(argument: UserPtr) -> Result<T> {
    let mut request = T::new_zeroed();
    let mut reader = UserSlice::new(argument, size_of::<T>()).reader();
    reader.read_slice(request.as_mut_bytes())?;
    Ok(request)
}

/// Fills the argument of an ioctl.
pub(super) fn answer<T: Immutable + IntoBytes>(argument: UserPtr, answer: &T) -> Result {
    let mut writer = UserSlice::new(argument, size_of::<T>()).writer();
    writer.write_slice(answer.as_bytes())
}

/// Fills an array that the argument of an ioctl points to.
pub(super) fn answer_entries<T: Immutable + IntoBytes>(address: u64, entries: &[T]) -> Result {
    let (address, bytes) = (UserPtr::from_addr(address as usize), entries.as_bytes());
    UserSlice::new(address, bytes.len())
        .writer()
        .write_slice(bytes)
}

pub(super) fn require_administrator() -> Result {
    if !task::is_administrator() {
        return Err(EPERM);
    }
    Ok(())
}

/// Checks the flags that start a struct, which the caller then fills.
pub(super) fn answer_to(argument: UserSlice) -> Result<UserSliceWriter> {
    let (mut reader, writer) = argument.reader_writer();
    let flags: u64 = reader.read()?;
    (flags == 0).then_some(writer).ok_or(EINVAL)
}
