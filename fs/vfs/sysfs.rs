// SPDX-License-Identifier: GPL-2.0

//! A directory of read-only files for each mounted volume: `/sys/fs/NAME/DEVICE`.

use crate::{bindings, FileSystem, SuperBlock};
use core::{fmt, ptr::NonNull, slice};
use kernel::{error::to_result, page::PAGE_SIZE, prelude::*, str::Formatter, types::Opaque};

/// One file.
pub struct Attribute<T: FileSystem> {
    /// Its name.
    pub name: &'static CStr,
    /// Writes its one line, without the newline. The volume may be in the middle of being mounted or
    /// unmounted, so this must not use any inode.
    pub show: fn(&SuperBlock<T>, &mut dyn fmt::Write) -> fmt::Result,
}

/// What a volume shows in sysfs.
pub trait Operations: FileSystem {
    /// The files of its directory.
    const ATTRIBUTES: &'static [Attribute<Self>];
}

/// A directory. Dropping it removes it, and waits for those who are reading its files.
///
/// # Invariants
///
/// It owns the reference that `kobject_create_and_add` has returned.
pub(crate) struct Directory(NonNull<bindings::kobject>);

// SAFETY: Any task may remove a kobject.
unsafe impl Send for Directory {}
// SAFETY: Any task may add to one.
unsafe impl Sync for Directory {}

impl Directory {
    /// Makes `name` in `parent`, or else in `/sys/fs`.
    pub(crate) fn new(name: &CStr, parent: Option<&Self>) -> Result<Self> {
        // SAFETY: The name is a string, which is copied. The parent is live, and `fs_kobj` is set once
        // during the boot.
        let raw = unsafe {
            let parent = parent.map_or(bindings::fs_kobj, |parent| parent.0.as_ptr());
            bindings::kobject_create_and_add(name.as_char_ptr(), parent)
        };
        // INVARIANT: The call has returned a reference.
        NonNull::new(raw).map(Self).ok_or(ENOMEM)
    }
}

impl Drop for Directory {
    fn drop(&mut self) {
        // SAFETY: By the invariants, the reference is ours.
        unsafe {
            bindings::kobject_del(self.0.as_ptr());
            bindings::kobject_put(self.0.as_ptr());
        }
    }
}

#[repr(C)]
struct File<T: FileSystem> {
    raw: Opaque<bindings::kobj_attribute>,
    volume: NonNull<SuperBlock<T>>,
    attribute: &'static Attribute<T>,
}

/// The directory of one volume. It is dropped before its files, which never move.
pub(crate) struct VolumeDirectory<T: FileSystem> {
    directory: Directory,
    files: KVec<File<T>>,
}

// SAFETY: Any task may remove the directory, and read a superblock.
unsafe impl<T: FileSystem> Send for VolumeDirectory<T> {}
// SAFETY: A shared reference gives access to nothing.
unsafe impl<T: FileSystem> Sync for VolumeDirectory<T> {}

impl<T: Operations> VolumeDirectory<T> {
    /// # Safety
    ///
    /// The result must be dropped before `volume` stops being a [`SuperBlock`].
    pub(crate) unsafe fn new(volume: &SuperBlock<T>, parent: &Directory) -> Result<Self> {
        let mut files = KVec::with_capacity(T::ATTRIBUTES.len(), GFP_KERNEL)?;
        for attribute in T::ATTRIBUTES {
            let (raw, volume) = (Opaque::uninit(), volume.into());
            files.push_within_capacity(File {
                raw,
                volume,
                attribute,
            })?;
        }
        let directory = Directory::new(volume.name(), Some(parent))?;
        let this = Self { directory, files };
        for file in &this.files {
            // SAFETY: The directory is live, the name is static, and the file outlives the directory.
            to_result(unsafe {
                let (directory, name) = (this.directory.0.as_ptr(), file.attribute.name);
                let raw = core::ptr::from_ref(file).cast_mut().cast();
                bindings::sysfs_add_file(directory, raw, name.as_char_ptr(), Some(Self::show))
            })?;
        }
        Ok(this)
    }

    /// # Safety
    ///
    /// Only for `kobj_attribute::show` of a [`File<T>`].
    unsafe extern "C" fn show(
        _directory: *mut bindings::kobject,
        file: *mut bindings::kobj_attribute,
        page: *mut c_char,
    ) -> isize {
        // SAFETY: The attribute heads a file. Its directory is not removed during this call, so its volume
        // is there too. sysfs lends a zeroed page.
        let (file, volume, page) = unsafe {
            let file = &*file.cast::<File<T>>();
            let page = slice::from_raw_parts_mut(page, PAGE_SIZE - 1);
            (file, file.volume.as_ref(), page)
        };
        let mut output = Formatter::new(page);
        match (file.attribute.show)(volume, &mut output)
            .and_then(|()| fmt::Write::write_char(&mut output, '\n'))
        {
            Ok(()) => output.bytes_written() as isize,
            Err(fmt::Error) => EIO.to_errno() as isize,
        }
    }
}
