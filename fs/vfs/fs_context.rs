// SPDX-License-Identifier: GPL-2.0

//! A mount or a remount in the making: `struct fs_context`.

use crate::{
    bindings, export,
    file_system::Registration,
    fs_parser::Parameter,
    super_block::{Mounted, NewSuperBlock},
    super_operations,
    sysfs::{self, VolumeDirectory},
    weak_super_block::Revoker,
    xattr, Inode, SuperBlock,
};
use core::{marker::PhantomData, ptr};
use kernel::{
    error::from_result,
    fmt::Arguments,
    new_mutex,
    prelude::*,
    sync::aref::ARef,
    types::{ForeignOwnable, Opaque},
};

/// How a file system is mounted.
pub trait Operations:
    super_operations::Operations + export::Operations + sysfs::Operations + xattr::Operations
{
    /// The mount options that were given.
    type Options: Default + Send;

    /// Takes note of an option, or fails with `ENOPARAM` if it is not the file system's own.
    fn parse(options: &mut Self::Options, parameter: &Parameter, log: &Log) -> Result;

    /// Opens the volume on the superblock's device, and describes it.
    fn open(
        new: &NewSuperBlock<Self>,
        options: &Self::Options,
        log: &Log,
    ) -> Result<impl PinInit<Self::Volume>>;

    /// Applies the options to a volume that has just been opened, and loads its root directory.
    fn mount(
        volume: &SuperBlock<Self>,
        options: &Self::Options,
        log: &Log,
    ) -> Result<ARef<Inode<Self>>>;

    /// Applies new options to a volume that has just been synced, and is to be `read_only`.
    fn remount(
        volume: &SuperBlock<Self>,
        options: &Self::Options,
        read_only: bool,
        log: &Log,
    ) -> Result;
}

/// Where a failed mount explains itself.
///
/// # Invariants
///
/// It is a live context that the current task is working on.
#[repr(transparent)]
pub struct Log(Opaque<bindings::fs_context>);

impl Log {
    pub(crate) fn as_raw(&self) -> *mut bindings::fs_context {
        self.0.get()
    }

    /// Gives `message` to the mounting program, or to the kernel's log if that is not listening.
    /// Returns `error`.
    pub fn fail(&self, error: Error, message: Arguments<'_>) -> Error {
        // SAFETY: By the invariants, the context is live. `%pA` takes a pointer to `Arguments`.
        unsafe { bindings::errorfc(self.as_raw(), ptr::from_ref(&message).cast()) };
        error
    }
}

pub(crate) struct Callbacks<T>(PhantomData<T>);

impl<T: Operations> Callbacks<T> {
    const TABLE: &'static bindings::fs_context_operations = &bindings::fs_context_operations {
        free: Some(Self::free),
        dup: None,
        parse_param: Some(Self::parse_param),
        parse_monolithic: None,
        get_tree: Some(Self::get_tree),
        reconfigure: Some(Self::reconfigure),
    };

    /// # Safety
    ///
    /// Only for `file_system_type::init_fs_context` of `T`.
    pub(crate) unsafe extern "C" fn init(context: *mut kernel::bindings::fs_context) -> c_int {
        let context = context.cast::<bindings::fs_context>();
        from_result(|| {
            let options = KBox::new(T::Options::default(), GFP_KERNEL)?;
            // SAFETY: The context is new, and ours to fill.
            unsafe {
                (*context).fs_private = options.into_foreign();
                (*context).ops = Self::TABLE;
            }
            Ok(0)
        })
    }

    /// # Safety
    ///
    /// `context` must have been through [`Self::init`], and be the caller's alone for `'a`.
    unsafe fn parts<'a>(context: *mut bindings::fs_context) -> (&'a mut T::Options, &'a Log) {
        // SAFETY: `init` stored such a box, and `Log` is transparent.
        unsafe {
            (
                KBox::<T::Options>::borrow_mut((*context).fs_private),
                &*context.cast(),
            )
        }
    }

    /// # Safety
    ///
    /// Only for `fs_context_operations::free` of a context of `T`.
    unsafe extern "C" fn free(context: *mut bindings::fs_context) {
        // SAFETY: `init` stored such a box, and the VFS frees a context once for each `init`.
        drop(unsafe { KBox::<T::Options>::from_foreign((*context).fs_private) });
    }

    /// # Safety
    ///
    /// Only for `fs_context_operations::parse_param` of a context of `T`.
    unsafe extern "C" fn parse_param(
        context: *mut bindings::fs_context,
        parameter: *mut bindings::fs_parameter,
    ) -> c_int {
        // SAFETY: The VFS serialises the calls on a context, and passes a parameter with a key.
        // `Parameter` is transparent.
        from_result(|| unsafe {
            let (options, log) = Self::parts(context);
            T::parse(options, &*parameter.cast::<Parameter>(), log).map(|()| 0)
        })
    }

    /// # Safety
    ///
    /// Only for `fs_context_operations::get_tree` of a context of `T`.
    unsafe extern "C" fn get_tree(context: *mut bindings::fs_context) -> c_int {
        // SAFETY: The context is live, and of the file system that `fill_super` expects.
        unsafe { bindings::get_tree_bdev(context, Some(Self::fill_super)) }
    }

    /// # Safety
    ///
    /// Only for `get_tree_bdev` on a context of `T`.
    unsafe extern "C" fn fill_super(
        raw: *mut bindings::super_block,
        context: *mut bindings::fs_context,
    ) -> c_int {
        from_result(|| {
            // SAFETY: The revoker is dropped here on a failure, and else by `put_super`. The VFS
            // holds `s_umount` until the mount has ended, and from the start of an unmount past
            // that call.
            let revoker = unsafe { Revoker::new(raw) }?;
            // SAFETY: The VFS serialises the calls on a context, and passes a superblock that has
            // a device and that others wait for.
            let ((options, log), new) =
                unsafe { (Self::parts(context), NewSuperBlock::new(raw, &revoker)) };
            let volume = T::open(&new, options, log)?;
            let data = pin_init!(Mounted::<T> {
                revoker,
                sysfs <- new_mutex!(None, "amfs_sysfs"),
                volume <- volume,
            });
            let data = KBox::pin_init(data, GFP_KERNEL)?;
            // SAFETY: The superblock is ours, the tables are static and for `T`, and with its
            // volume it is a `SuperBlock`.
            let volume = unsafe {
                (*raw).s_fs_info = data.into_foreign();
                (*raw).s_op = super_operations::Callbacks::<T>::TABLE;
                (*raw).s_export_op = ptr::from_ref(export::Callbacks::<T>::TABLE).cast();
                (*raw).s_xattr = xattr::Handlers::<T>::ALL.as_ptr();
                (*raw).s_flags |= bindings::SB_POSIXACL | bindings::SB_NOSEC;
                (*raw).s_iflags |= bindings::SB_I_CGROUPWB as c_ulong;
                SuperBlock::from_raw(raw)
            };
            Self::show_in_sysfs(volume)
                .and_then(|()| T::mount(volume, options, log))
                // SAFETY: The superblock is ours, and the dentry takes over the reference.
                .and_then(|root| unsafe {
                    (*raw).s_root = bindings::d_make_root(ARef::into_raw(root).as_ptr().cast());
                    if (*raw).s_root.is_null() {
                        Err(ENOMEM)
                    } else {
                        Ok(0)
                    }
                })
                // SAFETY: An inactive superblock caches no inode, and without a root the VFS
                // makes no further call on it, not even this one.
                .inspect_err(|_| unsafe { super_operations::Callbacks::<T>::put_super(raw) })
        })
    }

    fn show_in_sysfs(volume: &SuperBlock<T>) -> Result {
        let raw = volume.as_raw();
        // SAFETY: A superblock keeps its type registered, and has a `Mounted<T>`. `put_super` drops the
        // directory before it takes that away.
        unsafe {
            let directory =
                VolumeDirectory::new(volume, &Registration::<T>::of((*raw).s_type).sysfs)?;
            *(*(*raw).s_fs_info.cast::<Mounted<T>>()).sysfs.lock() = Some(directory);
            bindings::super_set_sysfs_name_id(raw);
        }
        Ok(())
    }

    /// # Safety
    ///
    /// Only for `fs_context_operations::reconfigure` of a context of `T`.
    unsafe extern "C" fn reconfigure(context: *mut bindings::fs_context) -> c_int {
        // SAFETY: The VFS serialises the calls on a context, which holds a mounted superblock.
        let ((options, log), volume, flags, changed) = unsafe {
            let volume = SuperBlock::<T>::from_raw((*(*context).root).d_sb);
            (
                Self::parts(context),
                volume,
                (*context).sb_flags,
                (*context).sb_flags_mask,
            )
        };
        let read_only = match changed as c_ulong & bindings::SB_RDONLY {
            0 => volume.is_read_only(),
            flag => flags as c_ulong & flag != 0,
        };
        from_result(|| {
            // `sync_filesystem` would also take the errors that are meant for `syncfs`.
            // SAFETY: The VFS holds `s_umount` during a remount.
            unsafe { bindings::sync_inodes_sb(volume.as_raw()) };
            T::remount(volume, options, read_only, log).map(|()| 0)
        })
    }
}
