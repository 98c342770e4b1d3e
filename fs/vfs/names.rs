// SPDX-License-Identifier: GPL-2.0

//! The names in a directory: the `struct inode_operations` that take a `struct dentry`.
//!
//! The file system deals in names and inodes, and the dentry cache is kept up to date here. For
//! every operation but `lookup`, the VFS holds `i_rwsem` of the directories that change and of
//! each inode whose link count does.

use crate::{
    bindings,
    compat::{self, Create},
    new_inode::{Created, PendingInode},
    FileSystem, Inode,
};
use core::{marker::PhantomData, ptr, slice};
use kernel::{error::from_result, prelude::*, sync::aref::ARef};

/// A name in a directory, which may or may not exist.
pub struct Place<'a, T: FileSystem> {
    /// The directory.
    pub directory: &'a Inode<T>,
    /// The name. It may be as long as a path, so the file system must check its length.
    pub name: &'a [u8],
}

impl<T: FileSystem> Place<'_, T> {
    /// # Safety
    ///
    /// `directory` must be an [`Inode<T>`] and the parent of `dentry`, and its `i_rwsem` held for
    /// as long as the result lives.
    unsafe fn new(directory: *mut bindings::inode, dentry: *mut bindings::dentry) -> Self {
        // SAFETY: The caller vouches for the directory, whose exclusive lock keeps the name from
        // changing. A lookup shares the lock, but nobody else moves its negative dentry.
        unsafe {
            let name = qstr(dentry);
            let length = (*name).__bindgen_anon_1.__bindgen_anon_1.len as usize;
            Self {
                directory: Inode::from_raw(directory),
                name: slice::from_raw_parts((*name).name, length),
            }
        }
    }
}

/// # Safety
///
/// `dentry` must be live.
unsafe fn qstr(dentry: *mut bindings::dentry) -> *const bindings::qstr {
    // SAFETY: The dentry is live.
    unsafe { &raw const (*dentry).__bindgen_anon_1.d_name }
}

/// What a new inode holds from the start.
#[derive(Clone, Copy)]
pub enum Content<'a> {
    /// Nothing: it is a regular file or a directory.
    Empty,
    /// The target of a symbolic link.
    Target(&'a CStr),
    /// The device number of a special file, as `new_encode_dev` gives it.
    Device(u32),
}

/// What a rename leaves under the old name.
pub enum Vacated<'a, T: FileSystem> {
    /// Nothing.
    Nothing,
    /// The inode that had the new name.
    Exchanged,
    /// A new whiteout, which is a character device with the number zero.
    Whiteout(PendingInode<'a, T>),
}

/// A request to give an inode another name.
pub struct Rename<'a, T: FileSystem> {
    /// The name that the inode has.
    pub from: Place<'a, T>,
    /// The name that it is to have.
    pub to: Place<'a, T>,
    /// The inode.
    pub moved: &'a Inode<T>,
    /// The inode that has the new name now.
    pub displaced: Option<&'a Inode<T>>,
    /// What becomes of the old name.
    pub vacated: Vacated<'a, T>,
}

/// The operations on names. Each one updates the link counts and the times that it affects.
pub trait Operations: FileSystem {
    /// Finds the inode that has a name.
    fn lookup(place: Place<'_, Self>) -> Result<Option<ARef<Inode<Self>>>>;

    /// Creates an inode of any type. Without a name, as for `O_TMPFILE`, it has a link count of
    /// zero.
    fn create(
        directory: &Inode<Self>,
        name: Option<&[u8]>,
        pending: PendingInode<'_, Self>,
        content: Content<'_>,
    ) -> Result<Created<Self>>;

    /// Gives an inode one more name.
    fn link(place: Place<'_, Self>, inode: &Inode<Self>) -> Result;

    /// Removes a name of `inode`, which must be empty if it is a directory.
    fn remove(place: Place<'_, Self>, inode: &Inode<Self>) -> Result;

    /// Moves a name.
    fn rename(rename: Rename<'_, Self>) -> Result;
}

pub(crate) struct Callbacks<T>(PhantomData<T>);

impl<T: Operations> Callbacks<T> {
    pub(crate) const fn added_to(table: bindings::inode_operations) -> bindings::inode_operations {
        bindings::inode_operations {
            lookup: Some(Self::lookup),
            create: Some(compat::create::<Self>),
            mknod: Some(Self::mknod),
            mkdir: Some(Self::mkdir),
            symlink: Some(Self::symlink),
            tmpfile: Some(Self::tmpfile),
            link: Some(Self::link),
            unlink: Some(Self::remove),
            rmdir: Some(Self::remove),
            rename: Some(Self::rename),
            ..table
        }
    }

    /// # Safety
    ///
    /// Only for `inode_operations::lookup` of a directory of `T`.
    unsafe extern "C" fn lookup(
        directory: *mut bindings::inode,
        dentry: *mut bindings::dentry,
        _flags: c_uint,
    ) -> *mut bindings::dentry {
        // SAFETY: The VFS holds the directory's lock.
        let inode = match T::lookup(unsafe { Place::new(directory, dentry) }) {
            Ok(Some(inode)) => ARef::into_raw(inode).as_ptr().cast(),
            Ok(None) => ptr::null_mut(),
            Err(error) => return error.to_ptr(),
        };
        // SAFETY: The dentry is being looked up, and takes over the reference.
        unsafe { bindings::d_splice_alias(inode, dentry) }
    }

    /// # Safety
    ///
    /// `idmap` must be valid, `directory` a locked [`Inode<T>`], and `dentry` its negative child.
    unsafe fn create_named(
        idmap: *mut bindings::mnt_idmap,
        directory: *mut bindings::inode,
        dentry: *mut bindings::dentry,
        mode: u16,
        content: Content<'_>,
    ) -> c_int {
        // SAFETY: The caller vouches for the arguments. A `Created` comes only from a
        // `PendingInode`, and the only one at hand is on the dentry's superblock.
        from_result(|| unsafe {
            let place = Place::new(directory, dentry);
            let pending = PendingInode::new(idmap, place.directory, qstr(dentry), mode)?;
            T::create(place.directory, Some(place.name), pending, content)
                // After a failure, the name may or may not exist. Drop the dentry, so that the next
                // lookup asks the file system.
                .inspect_err(|_| bindings::d_drop(dentry))?
                .instantiate(dentry);
            Ok(0)
        })
    }

    /// # Safety
    ///
    /// Only for `inode_operations::mknod` of a directory of `T`.
    unsafe extern "C" fn mknod(
        idmap: *mut bindings::mnt_idmap,
        directory: *mut bindings::inode,
        dentry: *mut bindings::dentry,
        mode: u16,
        device: bindings::dev_t,
    ) -> c_int {
        // SAFETY: The VFS passes a locked directory and a negative child.
        unsafe {
            let content = Content::Device(bindings::new_encode_dev(device));
            Self::create_named(idmap, directory, dentry, mode, content)
        }
    }

    /// # Safety
    ///
    /// Only for `inode_operations::mkdir` of a directory of `T`.
    unsafe extern "C" fn mkdir(
        idmap: *mut bindings::mnt_idmap,
        directory: *mut bindings::inode,
        dentry: *mut bindings::dentry,
        mode: u16,
    ) -> *mut bindings::dentry {
        let mode = mode | bindings::S_IFDIR as u16;
        // SAFETY: The VFS passes a locked directory and a negative child.
        match unsafe { Self::create(idmap, directory, dentry, mode) } {
            0 => ptr::null_mut(),
            errno => Error::from_errno(errno).to_ptr(),
        }
    }

    /// # Safety
    ///
    /// Only for `inode_operations::symlink` of a directory of `T`.
    unsafe extern "C" fn symlink(
        idmap: *mut bindings::mnt_idmap,
        directory: *mut bindings::inode,
        dentry: *mut bindings::dentry,
        target: *const c_char,
    ) -> c_int {
        const MODE: u16 = (bindings::S_IFLNK | bindings::S_IRWXUGO) as u16;
        // SAFETY: The VFS passes a locked directory, a negative child and a string.
        unsafe {
            let content = Content::Target(CStr::from_char_ptr(target));
            Self::create_named(idmap, directory, dentry, MODE, content)
        }
    }

    /// # Safety
    ///
    /// Only for `inode_operations::tmpfile` of a directory of `T`.
    unsafe extern "C" fn tmpfile(
        idmap: *mut bindings::mnt_idmap,
        directory: *mut bindings::inode,
        file: *mut bindings::file,
        mode: u16,
    ) -> c_int {
        // SAFETY: The VFS holds the directory, and passes a file that is yet to be opened, whose
        // dentry is an unhashed negative child that nobody else knows.
        from_result(|| unsafe {
            let directory = Inode::from_raw(directory);
            let pending = PendingInode::new(idmap, directory, ptr::null(), mode)?;
            let inode = T::create(directory, None, pending, Content::Empty)?;
            let dentry = (*file).__bindgen_anon_1.f_path.dentry;
            bindings::d_mark_tmpfile(file, inode.as_raw());
            inode.instantiate(dentry);
            Ok(bindings::finish_open(file, dentry, None))
        })
    }

    /// # Safety
    ///
    /// Only for `inode_operations::link` of a directory of `T`.
    unsafe extern "C" fn link(
        existing: *mut bindings::dentry,
        directory: *mut bindings::inode,
        dentry: *mut bindings::dentry,
    ) -> c_int {
        // SAFETY: The VFS passes a locked directory, a negative child, and a positive dentry on
        // the same superblock. The child takes over a new reference.
        from_result(|| unsafe {
            let inode = Inode::of(existing);
            T::link(Place::new(directory, dentry), inode)?;
            bindings::d_instantiate(dentry, ARef::into_raw(ARef::from(inode)).as_ptr().cast());
            Ok(0)
        })
    }

    /// # Safety
    ///
    /// Only for `inode_operations::unlink` and `rmdir` of a directory of `T`.
    unsafe extern "C" fn remove(
        directory: *mut bindings::inode,
        dentry: *mut bindings::dentry,
    ) -> c_int {
        // SAFETY: The VFS passes a locked directory and a positive child.
        let (place, inode) = unsafe { (Place::new(directory, dentry), Inode::of(dentry)) };
        from_result(|| T::remove(place, inode).map(|()| 0))
    }

    /// # Safety
    ///
    /// Only for `inode_operations::rename` of a directory of `T`.
    unsafe extern "C" fn rename(
        idmap: *mut bindings::mnt_idmap,
        old_directory: *mut bindings::inode,
        old: *mut bindings::dentry,
        new_directory: *mut bindings::inode,
        new: *mut bindings::dentry,
        flags: c_uint,
    ) -> c_int {
        const WHITEOUT_MODE: u16 = (bindings::S_IFCHR | bindings::WHITEOUT_MODE) as u16;
        // SAFETY: The VFS passes two locked directories on one superblock, each with a child, of
        // which the old one is positive.
        from_result(|| unsafe {
            let from = Place::new(old_directory, old);
            // The VFS enforces `RENAME_NOREPLACE` itself.
            let vacated = match flags & !bindings::RENAME_NOREPLACE {
                0 => Vacated::Nothing,
                bindings::RENAME_EXCHANGE => Vacated::Exchanged,
                bindings::RENAME_WHITEOUT => Vacated::Whiteout(PendingInode::new(
                    idmap,
                    from.directory,
                    qstr(old),
                    WHITEOUT_MODE,
                )?),
                _ => return Err(EINVAL),
            };
            T::rename(Rename {
                from,
                to: Place::new(new_directory, new),
                moved: Inode::of(old),
                displaced: (!(*new).d_inode.is_null()).then(|| Inode::of(new)),
                vacated,
            })?;
            Ok(0)
        })
    }
}

impl<T: Operations> Create for Callbacks<T> {
    unsafe fn create(
        idmap: *mut bindings::mnt_idmap,
        directory: *mut bindings::inode,
        dentry: *mut bindings::dentry,
        mode: u16,
    ) -> c_int {
        // SAFETY: The VFS passes a locked directory and a negative child.
        unsafe { Self::create_named(idmap, directory, dentry, mode, Content::Empty) }
    }
}
