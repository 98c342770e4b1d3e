// SPDX-License-Identifier: GPL-2.0

//! An inode in memory: `struct inode`, and the file system's data beside it.
//!
//! The kernel reads an inode's attributes without a lock and tolerates a mixture of old and new
//! values. So the accessors here need none to be safe, but callers that change attributes must
//! exclude each other to get a meaningful result.

use crate::{
    bindings, new_inode::Target, permission::Deferral, time::Timestamp, FileSystem, SuperBlock,
};
use core::{
    marker::PhantomData,
    ptr::NonNull,
    sync::atomic::{
        AtomicI64,
        Ordering::{Acquire, Release},
    },
};
use kernel::{sync::aref::AlwaysRefCounted, types::Opaque};

/// One object of the inode cache. Path walks read it under RCU, so all of it outlasts the inode's
/// eviction by a grace period.
///
/// # Invariants
///
/// `data` is initialised and pinned if `filled` is set. Only the owner of a new inode changes
/// `filled` and `target`.
#[repr(C)]
pub(crate) struct Slot<T: FileSystem> {
    pub(crate) inode: Opaque<bindings::inode>,
    pub(crate) data: Opaque<T::InodeData>,
    pub(crate) filled: bool,
    /// Backs `i_link`.
    pub(crate) target: Option<Target>,
    pub(crate) deferral: Deferral,
    pub(crate) borrowed: crate::lent::Borrowed,
}

/// The attributes that `chmod`, `chown` and `utimensat` change.
#[derive(Clone, Copy)]
pub struct Attributes {
    /// The file type and the permissions.
    pub mode: u16,
    /// The owner, in the volume's user namespace.
    pub uid: u32,
    /// The group, in the volume's user namespace.
    pub gid: u32,
    /// The time of the last access.
    pub atime: Timestamp,
    /// The time of the last change to the content.
    pub mtime: Timestamp,
    /// The time of the last change of any kind.
    pub ctime: Timestamp,
}

impl Attributes {
    /// # Safety
    ///
    /// `inode` must be live.
    pub(crate) unsafe fn of(inode: *mut bindings::inode) -> Self {
        // SAFETY: The inode is live, and the mode is read as by `READ_ONCE`.
        unsafe {
            Self {
                mode: (&raw const (*inode).i_mode).read_volatile(),
                uid: bindings::i_uid_read(inode),
                gid: bindings::i_gid_read(inode),
                atime: bindings::inode_get_atime(inode).into(),
                mtime: bindings::inode_get_mtime(inode).into(),
                ctime: bindings::inode_get_ctime(inode).into(),
            }
        }
    }
}

/// An inode of the file system `T`.
///
/// # Invariants
///
/// It heads a filled [`Slot`], and its superblock is a [`SuperBlock<T>`].
#[repr(transparent)]
pub struct Inode<T: FileSystem>(Opaque<bindings::inode>, PhantomData<T>);

// SAFETY: Any task may drop the last reference to an inode, and its data is `Send`.
unsafe impl<T: FileSystem> Send for Inode<T> {}
// SAFETY: The VFS shares inodes between tasks, and their data is `Sync`.
unsafe impl<T: FileSystem> Sync for Inode<T> {}

// SAFETY: `igrab` and `iput` count the references that keep an inode alive.
unsafe impl<T: FileSystem> AlwaysRefCounted for Inode<T> {
    fn inc_ref(&self) {
        // SAFETY: The inode is live. Unlike `ihold`, this allows for writeback, which holds none.
        let held = unsafe { bindings::igrab(self.as_raw()) };
        assert!(!held.is_null(), "an inode that is being evicted was kept");
    }

    unsafe fn dec_ref(inode: NonNull<Self>) {
        // SAFETY: The caller gives up a reference.
        unsafe { bindings::iput(inode.as_ptr().cast()) }
    }
}

impl<T: FileSystem> Inode<T> {
    /// # Safety
    ///
    /// `raw` must satisfy the type's invariants for `'a`.
    pub(crate) unsafe fn from_raw<'a>(raw: *mut bindings::inode) -> &'a Self {
        // SAFETY: `Self` is transparent, and the caller vouches for the invariants.
        unsafe { &*raw.cast() }
    }

    /// # Safety
    ///
    /// For `'a`, `dentry` must name one inode, and that must satisfy the type's invariants.
    pub(crate) unsafe fn of<'a>(dentry: *mut bindings::dentry) -> &'a Self {
        // SAFETY: The caller vouches for the dentry and for its inode.
        unsafe { Self::from_raw((*dentry).d_inode) }
    }

    pub(crate) fn as_raw(&self) -> *mut bindings::inode {
        self.0.get()
    }

    /// The file system's state for this inode.
    pub fn data(&self) -> &T::InodeData {
        // SAFETY: By the invariants, the inode heads a slot whose data is initialised.
        unsafe { &*(*self.as_raw().cast::<Slot<T>>()).data.get() }
    }

    /// The volume that the inode is on.
    pub fn super_block(&self) -> &SuperBlock<T> {
        // SAFETY: By the invariants. `i_sb` never changes, and no inode is kept past an unmount.
        unsafe { SuperBlock::from_raw((*self.as_raw()).i_sb) }
    }

    /// The inode number.
    pub fn number(&self) -> u64 {
        // SAFETY: The inode is live, and its number never changes.
        unsafe { (*self.as_raw()).i_ino }
    }

    /// Tells this inode from others that had its number.
    pub fn generation(&self) -> u32 {
        // SAFETY: The inode is live, and its generation never changes.
        unsafe { (*self.as_raw()).i_generation }
    }

    /// The size in bytes.
    pub fn size(&self) -> u64 {
        self.raw_size().load(Acquire) as u64
    }

    /// `i_size_read` and `i_size_write` are just such accesses on a 64-bit machine.
    fn raw_size(&self) -> &AtomicI64 {
        // SAFETY: The inode is live, and its size is an aligned word.
        unsafe { AtomicI64::from_ptr(&raw mut (*self.as_raw()).i_size) }
    }

    /// Sets the size in bytes, and leaves the page cache as it is.
    pub fn set_size(&self, size: u64) {
        let size = i64::try_from(size).unwrap_or(i64::MAX);
        self.raw_size().store(size, Release);
    }

    /// Sets the space that the inode takes, in units of 512 bytes.
    pub fn set_blocks(&self, sectors: u64) {
        // SAFETY: The inode is live, and the field is written as by `WRITE_ONCE`.
        unsafe { (&raw mut (*self.as_raw()).i_blocks).write_volatile(sectors) }
    }

    /// The link count.
    pub fn links(&self) -> u32 {
        // SAFETY: The inode is live, and the field is read as by `READ_ONCE`.
        unsafe { (&raw const (*self.as_raw()).__bindgen_anon_1.i_nlink).read_volatile() }
    }

    /// Sets the link count. At zero, the inode is evicted with its last reference.
    pub fn set_links(&self, links: u32) {
        // SAFETY: The inode is live.
        unsafe { bindings::set_nlink(self.as_raw(), links) }
    }

    /// The file type and the permissions.
    pub fn mode(&self) -> u16 {
        // SAFETY: The inode is live, and the field is read as by `READ_ONCE`.
        unsafe { (&raw const (*self.as_raw()).i_mode).read_volatile() }
    }

    /// The mode, the owner and the times.
    pub fn attributes(&self) -> Attributes {
        // SAFETY: The inode is live.
        unsafe { Attributes::of(self.as_raw()) }
    }

    /// The time of the last access.
    pub fn atime(&self) -> Timestamp {
        // SAFETY: The inode is live.
        unsafe { bindings::inode_get_atime(self.as_raw()) }.into()
    }

    /// Sets the permissions, the owner and the times. The file type does not change.
    pub fn set_attributes(&self, attributes: &Attributes) {
        self.set_permissions(attributes.mode);
        // SAFETY: The inode is live.
        unsafe {
            bindings::i_uid_write(self.as_raw(), attributes.uid);
            bindings::i_gid_write(self.as_raw(), attributes.gid);
            bindings::inode_set_atime_to_ts(self.as_raw(), attributes.atime.into());
        }
        self.set_mtime(attributes.mtime);
        self.set_ctime(attributes.ctime);
    }

    /// Sets the permission bits of the mode. The file type does not change.
    pub fn set_permissions(&self, mode: u16) {
        const TYPE: u16 = bindings::S_IFMT as u16;
        // SAFETY: The inode is live, and the field is accessed as by `READ_ONCE` and
        // `WRITE_ONCE`. The type, which selects among the inode's unions, stays.
        unsafe {
            let field = &raw mut (*self.as_raw()).i_mode;
            field.write_volatile((field.read_volatile() & TYPE) | (mode & !TYPE));
        }
    }

    /// Sets the time of the last change to the content.
    pub fn set_mtime(&self, time: Timestamp) {
        // SAFETY: The inode is live.
        unsafe { bindings::inode_set_mtime_to_ts(self.as_raw(), time.into()) };
    }

    /// Sets the time of the last change.
    pub fn set_ctime(&self, time: Timestamp) {
        // SAFETY: The inode is live.
        let current = unsafe { bindings::inode_get_ctime(self.as_raw()) };
        // Storing the same time again would clear the multigrain flag which records that `stat` has
        // reported this ctime.
        if time != current.into() {
            // SAFETY: The inode is live.
            unsafe { bindings::inode_set_ctime_to_ts(self.as_raw(), time.into()) };
        }
    }

    /// Sets the time of the last change to now, and returns it. It differs from any that `stat`
    /// has reported for this inode.
    pub fn current_time(&self) -> Timestamp {
        // SAFETY: The inode is live.
        unsafe { bindings::inode_set_ctime_current(self.as_raw()) }.into()
    }
}
