// SPDX-License-Identifier: GPL-2.0

//! What the VFS asks of a mounted volume: `struct super_operations`.

use crate::{
    bindings, file_system::Registration, inode::Slot, lent::Borrowed, super_block::Mounted,
    FileSystem, Inode, SuperBlock,
};
use core::{marker::PhantomData, ptr};
use kernel::{error::from_result, prelude::*, seq_file::SeqFile, types::ForeignOwnable};

/// The answer to `statfs`.
pub struct Usage {
    /// The blocks of the volume.
    pub blocks: u64,
    /// The blocks that are free.
    pub free_blocks: u64,
    /// The inodes that exist, plus those that could still be created.
    pub inodes: u64,
    /// The inodes that could still be created.
    pub free_inodes: u64,
    /// The length of the longest name.
    pub max_name: usize,
}

/// Prints a comma and a mount option, and escapes the characters that would end its value.
pub fn show_option(output: &SeqFile, name: &CStr, value: &CStr) {
    let output = ptr::from_ref(output).cast_mut().cast();
    // SAFETY: `SeqFile` is transparent and ours to write to, and the other two are strings.
    unsafe { bindings::seq_show_option(output, name.as_char_ptr(), value.as_char_ptr()) }
}

/// The operations on a volume. It is dropped at unmount, after the last of its inodes.
pub trait Operations: FileSystem {
    /// Stores the attributes of an inode that the VFS has marked dirty.
    fn write_inode(inode: &Inode<Self>) -> Result;

    /// Evicts an inode that nobody uses and whose page cache is gone. Its data is dropped
    /// afterwards.
    fn evict(inode: &Inode<Self>);

    /// Completes `sync`, `syncfs` or a freeze, after the VFS has written back what was dirty.
    fn sync(volume: &SuperBlock<Self>) -> Result;

    /// Completes a freeze, after the VFS has synced the volume and stopped its writers.
    fn freeze(volume: &SuperBlock<Self>);

    /// Called during unmount, after the last inode has been evicted and before the volume is
    /// dropped.
    fn unmount(volume: &SuperBlock<Self>);

    /// Reports the space on the volume.
    fn usage(volume: &SuperBlock<Self>) -> Usage;

    /// Prints the mount options that differ from their defaults, each after a comma.
    fn show_options(volume: &SuperBlock<Self>, output: &SeqFile);

    /// Stops using a device that is about to disappear.
    fn shut_down(volume: &SuperBlock<Self>);
}

pub(crate) struct Callbacks<T>(PhantomData<T>);

impl<T: Operations> Callbacks<T> {
    pub(crate) const TABLE: &'static bindings::super_operations = &bindings::super_operations {
        alloc_inode: Some(Self::alloc_inode),
        write_inode: Some(Self::write_inode),
        evict_inode: Some(Self::evict_inode),
        free_inode: Some(Self::free_inode),
        put_super: Some(Self::put_super),
        sync_fs: Some(Self::sync_fs),
        freeze_fs: Some(Self::freeze_fs),
        statfs: Some(Self::statfs),
        show_options: Some(Self::show_options),
        shutdown: Some(Self::shutdown),
        ..pin_init::zeroed()
    };

    /// # Safety
    ///
    /// Only for `super_operations::alloc_inode` of a superblock of `T`.
    unsafe extern "C" fn alloc_inode(volume: *mut bindings::super_block) -> *mut bindings::inode {
        // SAFETY: A superblock keeps its type registered, and that has a cache of `Slot<T>`.
        let slot = unsafe {
            let cache = Registration::<T>::of((*volume).s_type).inode_cache();
            bindings::alloc_inode_sb(volume, cache, bindings::GFP_KERNEL).cast::<Slot<T>>()
        };
        if !slot.is_null() {
            // SAFETY: The slot is ours. The cache's constructor has prepared its inode.
            unsafe {
                (&raw mut (*slot).filled).write(false);
                (&raw mut (*slot).target).write(None);
                (&raw mut (*slot).deferral).write(Default::default());
                (&raw mut (*slot).borrowed).write(Borrowed::none());
            }
        }
        slot.cast()
    }

    /// # Safety
    ///
    /// Only for `super_operations::write_inode` of a superblock of `T`.
    unsafe extern "C" fn write_inode(
        inode: *mut bindings::inode,
        _control: *mut bindings::writeback_control,
    ) -> c_int {
        // SAFETY: Writeback holds off eviction, and only a filled inode is ever marked dirty.
        from_result(|| T::write_inode(unsafe { Inode::from_raw(inode) }).map(|()| 0))
    }

    /// # Safety
    ///
    /// Only for `super_operations::evict_inode` of a superblock of `T`.
    unsafe extern "C" fn evict_inode(inode: *mut bindings::inode) {
        // SAFETY: The inode heads a slot, and nobody holds it. Only a path walk may still read it.
        unsafe {
            bindings::truncate_inode_pages_final(&raw mut (*inode).i_data);
            if (*inode.cast::<Slot<T>>()).filled {
                let inode = Inode::<T>::from_raw(inode);
                inode.mapping().return_pages();
                T::evict(inode);
            }
            bindings::clear_inode(inode);
        }
    }

    /// # Safety
    ///
    /// Only for `super_operations::free_inode` of a superblock of `T`.
    unsafe extern "C" fn free_inode(inode: *mut bindings::inode) {
        let slot = inode.cast::<Slot<T>>();
        // SAFETY: Nobody can reach the slot any more. Its superblock may be gone as well, but
        // `kfree` finds the cache of any slab object.
        unsafe {
            if (*slot).filled {
                ptr::drop_in_place((*slot).data.get());
            }
            ptr::drop_in_place(&raw mut (*slot).target);
            ptr::drop_in_place(&raw mut (*slot).deferral);
            bindings::kfree(inode.cast());
        }
    }

    /// Drops the volume.
    ///
    /// # Safety
    ///
    /// `volume` must be a [`SuperBlock<T>`] that has no inode left and that nobody will use again.
    pub(crate) unsafe extern "C" fn put_super(volume: *mut bindings::super_block) {
        // SAFETY: By the caller's promise, and its data is still there.
        T::unmount(unsafe { SuperBlock::from_raw(volume) });
        // SAFETY: `fill_super` stored such a box in `s_fs_info`. A path walk under RCU may still be
        // checking an inode that is gone, but nobody borrows from the box once the weak references
        // are revoked and the directory in sysfs is removed.
        unsafe {
            let data = (*volume).s_fs_info;
            (*data.cast::<Mounted<T>>()).revoker.revoke();
            drop((*data.cast::<Mounted<T>>()).sysfs.lock().take());
            (*volume).s_fs_info = ptr::null_mut();
            drop(Pin::<KBox<Mounted<T>>>::from_foreign(data));
        }
    }

    /// # Safety
    ///
    /// Only for `super_operations::sync_fs` of a superblock of `T`.
    unsafe extern "C" fn sync_fs(volume: *mut bindings::super_block, wait: c_int) -> c_int {
        // The VFS also calls this before it waits for writeback. Do nothing then, because an error
        // would make it skip the wait.
        if wait == 0 {
            return 0;
        }
        // SAFETY: The caller holds `s_umount` of a mounted superblock.
        from_result(|| T::sync(unsafe { SuperBlock::from_raw(volume) }).map(|()| 0))
    }

    /// # Safety
    ///
    /// Only for `super_operations::freeze_fs` of a superblock of `T`.
    unsafe extern "C" fn freeze_fs(volume: *mut bindings::super_block) -> c_int {
        // SAFETY: The caller holds `s_umount` of a mounted superblock.
        T::freeze(unsafe { SuperBlock::from_raw(volume) });
        0
    }

    /// # Safety
    ///
    /// Only for `super_operations::statfs` of a superblock of `T`.
    unsafe extern "C" fn statfs(
        dentry: *mut bindings::dentry,
        answer: *mut kernel::bindings::kstatfs,
    ) -> c_int {
        // SAFETY: The caller holds the dentry and so its superblock, whose properties never
        // change, and lends us a zeroed answer.
        unsafe {
            let (volume, answer) = ((*dentry).d_sb, &mut *answer.cast::<bindings::kstatfs>());
            let usage = T::usage(SuperBlock::from_raw(volume));
            answer.f_type = (*volume).s_magic as c_long;
            answer.f_bsize = (*volume).s_blocksize as c_long;
            answer.f_fsid = bindings::uuid_to_fsid((&raw mut (*volume).s_uuid).cast());
            answer.f_blocks = usage.blocks;
            answer.f_bfree = usage.free_blocks;
            answer.f_bavail = usage.free_blocks;
            answer.f_files = usage.inodes;
            answer.f_ffree = usage.free_inodes;
            answer.f_namelen = usage.max_name as c_long;
        }
        0
    }

    /// # Safety
    ///
    /// Only for `super_operations::show_options` of a superblock of `T`.
    unsafe extern "C" fn show_options(
        output: *mut bindings::seq_file,
        root: *mut bindings::dentry,
    ) -> c_int {
        // SAFETY: The caller holds the mount, and lends us the output.
        unsafe {
            T::show_options(
                SuperBlock::from_raw((*root).d_sb),
                SeqFile::from_raw(output),
            )
        };
        0
    }

    /// # Safety
    ///
    /// Only for `super_operations::shutdown` of a superblock of `T`.
    unsafe extern "C" fn shutdown(volume: *mut bindings::super_block) {
        // SAFETY: The caller holds `s_umount` of a mounted superblock.
        T::shut_down(unsafe { SuperBlock::from_raw(volume) });
    }
}
