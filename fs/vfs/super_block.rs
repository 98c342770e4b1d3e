// SPDX-License-Identifier: GPL-2.0

//! A mounted volume: `struct super_block`.

use crate::{
    bindings,
    sysfs::VolumeDirectory,
    tracepoints::Device,
    weak_super_block::{Revoker, WeakSuperBlock},
    FileSystem,
};
use core::marker::PhantomData;
use kernel::{error::to_result, prelude::*, sync::Mutex, types::Opaque};

/// What `s_fs_info` points to.
#[pin_data]
pub(crate) struct Mounted<T: FileSystem> {
    pub(crate) revoker: Revoker,
    #[pin]
    pub(crate) sysfs: Mutex<Option<VolumeDirectory<T>>>,
    #[pin]
    pub(crate) volume: T::Volume,
}

/// A superblock of the file system `T`.
///
/// # Invariants
///
/// It is a live superblock of `T` on a block device, and `s_fs_info` points to a pinned
/// [`Mounted<T>`].
#[repr(transparent)]
pub struct SuperBlock<T: FileSystem>(Opaque<bindings::super_block>, PhantomData<T>);

// SAFETY: The VFS shares superblocks between tasks, and the volume is `Sync`.
unsafe impl<T: FileSystem> Sync for SuperBlock<T> {}

impl<T: FileSystem> SuperBlock<T> {
    /// # Safety
    ///
    /// `raw` must satisfy the type's invariants for `'a`.
    pub(crate) unsafe fn from_raw<'a>(raw: *mut bindings::super_block) -> &'a Self {
        // SAFETY: `Self` is transparent, and the caller vouches for the invariants.
        unsafe { &*raw.cast() }
    }

    pub(crate) fn as_raw(&self) -> *mut bindings::super_block {
        self.0.get()
    }

    /// The file system's state for this volume.
    pub fn data(&self) -> &T::Volume {
        // SAFETY: By the invariants, `s_fs_info` points to a `Mounted<T>`.
        unsafe { &(*(*self.as_raw()).s_fs_info.cast::<Mounted<T>>()).volume }
    }

    /// The name of the block device, such as `pmem0`.
    pub fn name(&self) -> &CStr {
        // SAFETY: By the invariants, the superblock is live and on a block device.
        unsafe { device_name(self.as_raw()) }
    }

    /// Whether the volume is mounted read-only.
    pub fn is_read_only(&self) -> bool {
        // SAFETY: The superblock is live.
        unsafe { bindings::sb_rdonly(self.as_raw()) }
    }

    /// Whether the current process holds a record lock on a file of the volume. Overlayfs keeps locks
    /// in its own inodes, and those count if this `includes_overlays`. The cost follows the number
    /// of the process's descriptors.
    pub fn is_locked_by_current(&self, includes_overlays: bool) -> bool {
        // SAFETY: The call only compares the address, and reads the current task's descriptors.
        unsafe { bindings::current_has_record_lock(self.as_raw(), includes_overlays) }
    }

    /// Records an error for the next `syncfs`. An error that `sync_fs` returns would be lost if the
    /// caller were `sync`, but this one is kept.
    pub fn set_error(&self, error: Error) {
        // SAFETY: The superblock is live.
        unsafe { bindings::sb_set_error(self.as_raw(), error.to_errno()) }
    }

    /// Runs `action` while the volume is frozen: written back, and with no writer at work.
    pub fn while_frozen(&self, action: impl FnOnce()) -> Result {
        // SAFETY: By the invariants, the superblock holds a block device.
        let device = unsafe { (*self.as_raw()).s_bdev };
        // SAFETY: The device is open.
        to_result(unsafe { bindings::bdev_freeze(device) })?;
        action();
        // SAFETY: The device is open, and was frozen above.
        to_result(unsafe { bindings::bdev_thaw(device) })
    }
}

/// # Safety
///
/// `raw` must be live and on a block device for `'a`.
unsafe fn device_name<'a>(raw: *mut bindings::super_block) -> &'a CStr {
    // SAFETY: `s_id` is a string that was set when the device was opened.
    unsafe { CStr::from_char_ptr((&raw const (*raw).s_id).cast()) }
}

/// What the VFS needs to know of a volume.
pub struct Properties {
    /// The type that `statfs` reports.
    pub magic: u32,
    /// The size of the largest file.
    pub max_file_size: u64,
    /// The highest link count.
    pub max_links: u32,
    /// The identity of the volume.
    pub uuid: [u8; 16],
}

/// A superblock that is being filled: its block device is open, but it carries no volume yet.
///
/// # Invariants
///
/// `raw` is a live superblock of `T` on a block device, and others wait until it is filled.
/// `weak` leads to it.
pub struct NewSuperBlock<T: FileSystem> {
    raw: *mut bindings::super_block,
    weak: WeakSuperBlock,
    _file_system: PhantomData<T>,
}

impl<T: FileSystem> NewSuperBlock<T> {
    /// # Safety
    ///
    /// `raw` and its `revoker` must satisfy the type's invariants for as long as the result lives.
    pub(crate) unsafe fn new(raw: *mut bindings::super_block, revoker: &Revoker) -> Self {
        Self {
            raw,
            weak: revoker.downgrade(),
            _file_system: PhantomData,
        }
    }

    pub(crate) fn as_raw(&self) -> *mut bindings::super_block {
        self.raw
    }

    pub(crate) fn downgrade(&self) -> WeakSuperBlock {
        self.weak.clone()
    }

    /// The name of the block device, such as `pmem0`.
    pub fn name(&self) -> &CStr {
        // SAFETY: By the invariants, the superblock is live and on a block device.
        unsafe { device_name(self.as_raw()) }
    }

    /// Its number.
    pub fn device(&self) -> Device {
        // SAFETY: The superblock is live.
        unsafe { (*self.as_raw()).s_dev }
    }

    /// Whether the block device may be written, whatever the mount asks for.
    pub fn is_device_writable(&self) -> bool {
        // SAFETY: By the invariants, the superblock holds a block device.
        !unsafe { bindings::bdev_read_only((*self.as_raw()).s_bdev) }
    }

    /// Whether the volume is being mounted read-only.
    pub fn is_read_only(&self) -> bool {
        // SAFETY: The superblock is live.
        unsafe { bindings::sb_rdonly(self.as_raw()) }
    }

    /// Describes the volume. Its blocks are pages, and its times have nanoseconds and the full range.
    pub fn describe(&self, properties: &Properties) -> Result {
        let raw = self.as_raw();
        // SAFETY: By the invariants, the superblock is ours. The identity has the length given.
        unsafe {
            (*raw).s_blocksize = kernel::page::PAGE_SIZE;
            (*raw).s_blocksize_bits = kernel::page::PAGE_SHIFT as u8;
            (*raw).s_magic = properties.magic as c_ulong;
            (*raw).s_maxbytes = properties.max_file_size.try_into()?;
            (*raw).s_max_links = properties.max_links;
            (*raw).s_time_gran = 1;
            bindings::super_set_uuid(
                raw,
                properties.uuid.as_ptr(),
                size_of::<[u8; 16]>() as c_uint,
            );
        }
        Ok(())
    }
}
