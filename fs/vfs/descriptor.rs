// SPDX-License-Identifier: GPL-2.0

//! An open file that the current process has named by its number.

use crate::{
    bindings,
    file::File,
    file_operations::{FileOperations, OpenFile},
};
use core::{marker::PhantomData, ops::Deref};
use kernel::{fs::LocalFile, prelude::*, sync::aref::ARef};

/// A reference to a regular file that was opened through `O`.
///
/// # Invariants
///
/// The file is an [`OpenFile<O>`].
pub struct Descriptor<O: FileOperations>(ARef<LocalFile>, PhantomData<O>);

impl<O: FileOperations> Descriptor<O> {
    /// Looks up the descriptor `number`. Fails with `EXDEV` unless it is on the same volume as
    /// `like`, and with `EINVAL` unless it refers to a regular file.
    pub fn get(number: u32, like: &OpenFile<O>) -> Result<Self> {
        let file = LocalFile::fget(number)?;
        // SAFETY: Both files are live, and so are their inodes. The fields are fixed at open.
        let origin = |raw: *mut bindings::file| unsafe { ((*(*raw).f_inode).i_sb, (*raw).f_op) };
        let ((volume, table), (our_volume, our_table)) =
            (origin(file.as_ptr()), origin(like.as_raw()));
        if volume != our_volume {
            return Err(EXDEV);
        }
        if table != our_table {
            return Err(EINVAL);
        }
        // SAFETY: It was opened through the same table as `like`, and the reference keeps it.
        OpenFile::<O>::complete(unsafe { File::from_raw(file.as_ptr()) })?;
        // INVARIANT: It has its state now.
        Ok(Self(file, PhantomData))
    }
}

impl<O: FileOperations> Deref for Descriptor<O> {
    type Target = OpenFile<O>;

    fn deref(&self) -> &OpenFile<O> {
        // SAFETY: By the invariants; the reference keeps the file from being released.
        unsafe { &*self.0.as_ptr().cast() }
    }
}
