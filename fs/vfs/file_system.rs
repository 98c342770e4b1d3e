// SPDX-License-Identifier: GPL-2.0

//! A file system type: `struct file_system_type`, and the cache that its inodes come from.

use crate::{bindings, fs_context, inode::Slot, sysfs::Directory};
use core::{marker::PhantomData, ptr::NonNull};
use kernel::{error::to_result, prelude::*, types::Opaque};

/// The types that a file system attaches to the VFS's objects.
///
/// A reference to an inode does not keep its volume mounted, so none of them may hold one.
pub trait FileSystem: Sized + 'static {
    /// What a mounted superblock carries.
    type Volume: Send + Sync;
    /// What each inode carries. It is dropped in an RCU callback, which must not sleep.
    type InodeData: Send + Sync;
    /// What each open description of a regular file carries.
    type FileData: Send + Sync;

    /// The persistent memory of a volume. It must always be the same.
    fn pmem(volume: &Self::Volume) -> &crate::Pmem;
}

/// A slab cache for inodes.
///
/// # Invariants
///
/// It owns a cache whose objects are `Slot<T>`s, each with an inode that has been through
/// `inode_init_once`.
struct InodeCache<T>(NonNull<bindings::kmem_cache>, PhantomData<T>);

impl<T: FileSystem> InodeCache<T> {
    fn new(name: &'static CStr) -> Result<Self> {
        let (size, align) = (
            size_of::<Slot<T>>().try_into()?,
            align_of::<Slot<T>>().try_into()?,
        );
        // SAFETY: The name is a static string, and an inode heads each object.
        let cache = unsafe { bindings::inode_cache_create(name.as_char_ptr(), size, align) };
        // INVARIANT: The cache has the layout of a slot, and that constructor.
        Ok(Self(NonNull::new(cache).ok_or(ENOMEM)?, PhantomData))
    }
}

impl<T> Drop for InodeCache<T> {
    fn drop(&mut self) {
        // SAFETY: The cache is ours, and goes with its `Registration`, when the module does. Every
        // volume pins that, so all inodes have been destroyed. The barrier waits until RCU has freed them.
        unsafe {
            bindings::rcu_barrier();
            bindings::kmem_cache_destroy(self.0.as_ptr());
        }
    }
}

/// Makes the file system `T` mountable.
///
/// # Invariants
///
/// `kind` is registered.
#[pin_data(PinnedDrop)]
pub(crate) struct Registration<T: FileSystem> {
    inodes: InodeCache<T>,
    /// Its directory in `/sys/fs`.
    pub(crate) sysfs: Directory,
    #[pin]
    kind: Opaque<bindings::file_system_type>,
}

// SAFETY: Any task may unregister a file system and destroy a cache.
unsafe impl<T: FileSystem> Send for Registration<T> {}
// SAFETY: A shared reference gives access to nothing.
unsafe impl<T: FileSystem> Sync for Registration<T> {}

impl<T: fs_context::Operations> Registration<T> {
    /// Registers a file system on block devices, with multigrain times and idmapped mounts.
    ///
    /// # Safety
    ///
    /// The result must be dropped when `module` is unloaded, and no earlier.
    pub(crate) unsafe fn new(
        name: &'static CStr,
        cache_name: &'static CStr,
        module: &'static ThisModule,
    ) -> impl PinInit<Self, Error> {
        // A hibernation image does not include persistent memory, so nothing may change the volume
        // after the image has been taken. Freezing tasks would not stop a `Background` job, so
        // `FS_POWER_FREEZE` has the volume frozen too.
        const FLAGS: u32 = bindings::FS_REQUIRES_DEV
            | bindings::FS_ALLOW_IDMAP
            | bindings::FS_MGTIME
            | bindings::FS_POWER_FREEZE;
        try_pin_init!(Self {
            inodes: InodeCache::new(cache_name)?,
            sysfs: Directory::new(name, None)?,
            kind <- Opaque::try_ffi_init(|kind: *mut bindings::file_system_type| {
                let description = bindings::file_system_type {
                    name: name.as_char_ptr(),
                    fs_flags: FLAGS as c_int,
                    init_fs_context: Some(fs_context::Callbacks::<T>::init),
                    kill_sb: Some(bindings::kill_block_super),
                    owner: module.as_ptr(),
                    ..pin_init::zeroed()
                };
                // SAFETY: `kind` is writable, and stays in place until it is unregistered.
                to_result(unsafe {
                    kind.write(description);
                    bindings::register_filesystem(kind)
                })
            }),
        })
    }
}

impl<T: FileSystem> Registration<T> {
    /// # Safety
    ///
    /// `kind` must belong to a `Registration<T>` that is live for `'a`.
    pub(crate) unsafe fn of<'a>(kind: *mut bindings::file_system_type) -> &'a Self {
        // SAFETY: The caller vouches for the container.
        unsafe { &*kernel::container_of!(Opaque::cast_from(kind), Self, kind) }
    }

    /// The cache of `Slot<T>`s.
    pub(crate) fn inode_cache(&self) -> *mut bindings::kmem_cache {
        self.inodes.0.as_ptr()
    }
}

#[pinned_drop]
impl<T: FileSystem> PinnedDrop for Registration<T> {
    fn drop(self: Pin<&mut Self>) {
        // SAFETY: By the invariants, the type is registered.
        unsafe { bindings::unregister_filesystem(self.kind.get()) };
    }
}
