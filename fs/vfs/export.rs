// SPDX-License-Identifier: GPL-2.0

//! File handles, for NFS and `open_by_handle_at`: `struct export_operations`.

use crate::{bindings, FileSystem, Inode, SuperBlock};
use core::{marker::PhantomData, ptr};
use kernel::{prelude::*, sync::aref::ARef};

/// A handle names an inode in three words: the halves of its number, then its generation. A
/// connectable one names the parent in three more.
type Words = [u32; 3];
const WORDS: c_int = 3;
const PLAIN: c_int = bindings::fid_type_FILEID_INO64_GEN as c_int;
const CONNECTABLE: c_int = bindings::fid_type_FILEID_INO64_GEN_PARENT as c_int;

/// How a file system finds inodes without a path.
pub trait Operations: FileSystem {
    /// Finds the inode that a handle names, or fails with `ESTALE`. Anybody can forge a handle.
    fn find(volume: &SuperBlock<Self>, number: u64, generation: u32) -> Result<ARef<Inode<Self>>>;

    /// Finds the directory that holds a directory.
    fn parent(directory: &Inode<Self>) -> Result<ARef<Inode<Self>>>;
}

pub(crate) struct Callbacks<T>(PhantomData<T>);

impl<T: Operations> Callbacks<T> {
    pub(crate) const TABLE: &'static bindings::export_operations = &bindings::export_operations {
        encode_fh: Some(Self::encode),
        fh_to_dentry: Some(Self::decode::<0>),
        fh_to_parent: Some(Self::decode::<1>),
        get_parent: Some(Self::get_parent),
        // SAFETY: The other fields are optional callbacks, pointers and flags.
        ..unsafe { core::mem::zeroed() }
    };

    fn dentry_for(inode: Result<ARef<Inode<T>>>) -> *mut bindings::dentry {
        match inode {
            // SAFETY: The call takes over the reference.
            Ok(inode) => unsafe { bindings::d_obtain_alias(ARef::into_raw(inode).as_ptr().cast()) },
            Err(error) => error.to_ptr(),
        }
    }

    /// # Safety
    ///
    /// Only for `export_operations::encode_fh` of a superblock of `T`.
    unsafe extern "C" fn encode(
        inode: *mut bindings::inode,
        handle: *mut u32,
        length: *mut c_int,
        parent: *mut bindings::inode,
    ) -> c_int {
        let (inodes, kind): (&[_], _) = if parent.is_null() {
            (&[inode], PLAIN)
        } else {
            (&[inode, parent], CONNECTABLE)
        };
        let needed = inodes.len() as c_int * WORDS;
        // SAFETY: `length` brings the room in the handle, and takes back the room needed.
        if unsafe { length.replace(needed) } < needed {
            return bindings::fid_type_FILEID_INVALID as c_int;
        }
        for (index, &inode) in inodes.iter().enumerate() {
            // SAFETY: The caller holds both inodes, and the handle has room for them.
            unsafe {
                let (number, generation) = ((*inode).i_ino, (*inode).i_generation);
                let words = [number as u32, (number >> 32) as u32, generation];
                handle.cast::<Words>().add(index).write_unaligned(words);
            }
        }
        kind
    }

    /// Finds the inode that a handle names if `INDEX` is 0, or its parent if it is 1.
    ///
    /// # Safety
    ///
    /// Only for `export_operations::fh_to_dentry` and `fh_to_parent` of a superblock of `T`.
    unsafe extern "C" fn decode<const INDEX: usize>(
        volume: *mut bindings::super_block,
        handle: *mut bindings::fid,
        length: c_int,
        kind: c_int,
    ) -> *mut bindings::dentry {
        let inodes = match kind {
            PLAIN => 1,
            CONNECTABLE => 2,
            _ => 0,
        };
        if INDEX >= inodes || length < inodes as c_int * WORDS {
            return ptr::null_mut();
        }
        // SAFETY: The caller holds the superblock, and the handle has `length` words.
        let (volume, [low, high, generation]) = unsafe {
            (
                SuperBlock::from_raw(volume),
                handle.cast::<Words>().add(INDEX).read_unaligned(),
            )
        };
        Self::dentry_for(T::find(
            volume,
            (u64::from(high) << 32) | u64::from(low),
            generation,
        ))
    }

    /// # Safety
    ///
    /// Only for `export_operations::get_parent` of a superblock of `T`.
    unsafe extern "C" fn get_parent(child: *mut bindings::dentry) -> *mut bindings::dentry {
        // SAFETY: The caller holds the dentry, which is positive.
        Self::dentry_for(T::parent(unsafe { Inode::of(child) }))
    }
}
