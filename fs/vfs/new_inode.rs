// SPDX-License-Identifier: GPL-2.0

//! An inode on its way into the inode cache.
//!
//! One that is read from a volume starts as [`Vacant`]. One that is being created starts as a
//! [`PendingInode`] and is [`Created`] until it gets its name. Dropping one of the first two undoes
//! it. A [`Created`] that has a link must get its name.

use crate::{
    bindings,
    compat::ESTALE,
    file_attributes::Flags,
    inode::{Attributes, Slot},
    inode_operations::{self, Tables},
    posix_acl::{self, Inherited},
    table::{AddressSpaceTable, FileTable},
    FileSystem, Inode, SuperBlock,
};
use core::{marker::PhantomData, mem::ManuallyDrop, ptr::NonNull};
use kernel::{error::to_result, prelude::*, sync::aref::ARef};

/// The target of a symbolic link. It lives as long as its inode, and is charged to the same user.
///
/// # Invariants
///
/// The bytes end with their only zero.
pub struct Target(KVec<u8>);

impl Target {
    /// Copies `target`.
    pub fn new(target: &CStr) -> Result<Self> {
        let mut bytes = KVec::new();
        bytes.extend_from_slice(target.to_bytes_with_nul(), GFP_KERNEL_ACCOUNT)?;
        // INVARIANT: They came from a string.
        Ok(Self(bytes))
    }
}

/// What is particular to a type of file.
pub enum Kind<T> {
    /// A regular file, with the operations on its descriptions and on its page cache.
    Regular(FileTable<T>, AddressSpaceTable<T>),
    /// A directory, with the operations on its descriptions.
    Directory(FileTable<T>),
    /// A symbolic link, with its target.
    Symlink(Target),
    /// A device, a FIFO or a socket, with its device number as `new_encode_dev` gives it.
    Special(u32),
}

/// All that the VFS needs to know of an inode.
pub struct InodeParams<T> {
    /// Must agree with the file type in `attributes`.
    pub kind: Kind<T>,
    /// The mode, the owner and the times.
    pub attributes: Attributes,
    /// The flags that `chattr` sets.
    pub flags: Flags,
    /// The link count.
    pub links: u32,
    /// The size in bytes.
    pub size: u64,
    /// The space that the inode takes, in units of 512 bytes.
    pub sectors: u64,
    /// Tells the inode from others that had its number.
    pub generation: u32,
    /// Whether the mode alone decides on access, because the inode has no ACL.
    pub has_only_mode: bool,
}

/// Turns an empty slot into an [`Inode`]. It leaves the owner and the times as they are.
///
/// # Safety
///
/// `raw` must head an unfilled [`Slot`] on a [`SuperBlock<T>`], and belong to the caller alone.
unsafe fn fill<T: inode_operations::Operations>(
    raw: *mut bindings::inode,
    params: InodeParams<T>,
    data: impl PinInit<T::InodeData>,
) -> Result {
    use bindings::{S_IFBLK, S_IFCHR, S_IFDIR, S_IFIFO, S_IFLNK, S_IFMT, S_IFREG, S_IFSOCK};

    let slot = raw.cast::<Slot<T>>();
    let mode = params.attributes.mode;
    // SAFETY: The inode is the caller's alone. Each arm fits it for the type that its mode names,
    // with static tables for `T`. The slot keeps a link's target for as long as the inode.
    unsafe {
        (*raw).i_op = match (params.kind, u32::from(mode) & S_IFMT) {
            (Kind::Regular(file, address_space), S_IFREG) => {
                (*raw).__bindgen_anon_3.i_fop = file.as_raw();
                (*raw).i_data.a_ops = address_space.as_raw();
                Tables::<T>::REGULAR
            }
            (Kind::Directory(file), S_IFDIR) => {
                (*raw).__bindgen_anon_3.i_fop = file.as_raw();
                Tables::<T>::DIRECTORY
            }
            (Kind::Symlink(target), S_IFLNK) => {
                let Target(bytes) = (*slot).target.insert(target);
                let length = (bytes.len() - 1).try_into()?;
                bindings::inode_set_cached_link(raw, bytes.as_mut_ptr(), length);
                Tables::<T>::SYMLINK
            }
            (Kind::Special(device), S_IFBLK | S_IFCHR | S_IFIFO | S_IFSOCK) => {
                bindings::init_special_inode(raw, mode, bindings::new_decode_dev(device));
                Tables::<T>::SPECIAL
            }
            _ => return Err(EINVAL),
        };
        (*raw).i_mode = mode;
        (*raw).i_generation = params.generation;
    }
    // SAFETY: The data is uninitialised, and stays in place until `free_inode` drops it. With
    // it the slot is filled, which makes it an `Inode`.
    let inode = unsafe {
        crate::compat::init_in_place((*slot).data.get(), data);
        (*slot).filled = true;
        Inode::<T>::from_raw(raw)
    };
    inode.set_flags(params.flags);
    inode.set_links(params.links);
    inode.set_size(params.size);
    inode.set_blocks(params.sectors);
    if params.has_only_mode {
        inode.cache_acl(posix_acl::Kind::Access, None);
        if u32::from(mode) & S_IFMT == S_IFDIR {
            inode.let_lookups_trust_mode(true);
        }
    }
    Ok(())
}

impl<T: FileSystem> SuperBlock<T> {
    /// Finds an inode if it is in the cache.
    pub fn cached_inode(&self, number: u64) -> Option<ARef<Inode<T>>> {
        // SAFETY: The superblock is live. The call skips an inode that is being created, and waits
        // for one that is being read. So it returns a filled one, with a reference of our own.
        unsafe {
            let inode = NonNull::new(bindings::ilookup(self.as_raw(), number))?;
            Some(ARef::from_raw(inode.cast()))
        }
    }

    /// Finds an inode in the cache, or calls `load` to read it while other tasks that want it wait.
    /// Fails with `ESTALE` for an inode that is still being created.
    pub fn inode(
        &self,
        number: u64,
        load: impl FnOnce(Vacant<'_, T>) -> Result<ARef<Inode<T>>>,
    ) -> Result<ARef<Inode<T>>> {
        let inode = self.find_or_allocate(number)?;
        // SAFETY: We hold a reference to the inode.
        if unsafe { bindings::inode_is_new(inode.as_ptr()) } {
            // INVARIANT: `iget_locked` returns a new inode only to the task that allocated it.
            load(Vacant(inode, PhantomData))
        } else {
            // SAFETY: A hashed inode stops being new only once it is filled. The reference is ours.
            Ok(unsafe { ARef::from_raw(inode.cast()) })
        }
    }

    /// Calls `iget_locked`, and tells apart its two reasons for returning null: the inode is being
    /// created, or memory has run out.
    fn find_or_allocate(&self, number: u64) -> Result<NonNull<bindings::inode>> {
        // The creation may finish between `iget_locked` and the test for it, which then looks like
        // a lack of memory. So try a few times.
        const ATTEMPTS: usize = 3;

        for _ in 0..ATTEMPTS {
            // SAFETY: The superblock is live.
            unsafe {
                if let Some(inode) = NonNull::new(bindings::iget_locked(self.as_raw(), number)) {
                    return Ok(inode);
                }
                if bindings::inode_is_being_created(self.as_raw(), number) {
                    return Err(ESTALE);
                }
            }
        }
        Err(ENOMEM)
    }
}

/// A place in the inode cache for an inode that has yet to be read.
///
/// # Invariants
///
/// It owns a hashed inode with `I_NEW` set, which heads an unfilled [`Slot`].
pub struct Vacant<'a, T: FileSystem>(NonNull<bindings::inode>, PhantomData<&'a SuperBlock<T>>);

impl<T: inode_operations::Operations> Vacant<'_, T> {
    /// Completes the inode and lets others see it.
    pub fn fill(
        self,
        params: InodeParams<T>,
        data: impl PinInit<T::InodeData>,
    ) -> Result<ARef<Inode<T>>> {
        let attributes = params.attributes;
        // SAFETY: By the invariants. The slot is filled afterwards.
        unsafe {
            fill(self.0.as_ptr(), params, data)?;
            Inode::<T>::from_raw(self.0.as_ptr()).set_attributes(&attributes);
        }
        let inode = ManuallyDrop::new(self).0;
        // SAFETY: The inode is new and now filled, and the reference that `self` held passes on.
        unsafe {
            bindings::unlock_new_inode(inode.as_ptr());
            Ok(ARef::from_raw(inode.cast()))
        }
    }
}

impl<T: FileSystem> Drop for Vacant<'_, T> {
    fn drop(&mut self) {
        // SAFETY: By the invariants, the inode is new and the reference is ours.
        unsafe { bindings::iget_failed(self.0.as_ptr()) }
    }
}

/// An inode that is about to be created. It has an owner, a mode and times, but no number.
///
/// # Invariants
///
/// It owns `inode`, which is unhashed, heads a [`Slot`] and is on the superblock of `parent`. The
/// slot is unfilled outside [`PendingInode::finish`]. `name` is null or valid for `'a`.
pub struct PendingInode<'a, T: FileSystem> {
    inode: NonNull<bindings::inode>,
    parent: &'a Inode<T>,
    name: *const bindings::qstr,
    acls: Inherited,
    requested_mode: u16,
}

/// Receives the full name and the value of an extended attribute.
type XattrSink<'a> = &'a mut dyn FnMut(&[&[u8]], &[u8]) -> Result;

impl<'a, T: FileSystem> PendingInode<'a, T> {
    /// # Safety
    ///
    /// `idmap` must be valid, and `name` null or valid for `'a`.
    pub(crate) unsafe fn new(
        idmap: *mut bindings::mnt_idmap,
        parent: &'a Inode<T>,
        name: *const bindings::qstr,
        mut mode: u16,
    ) -> Result<Self> {
        let requested_mode = mode;
        let acls = Inherited::from_parent(parent, &mut mode)?;
        // SAFETY: The superblock is live.
        let raw = unsafe { bindings::new_inode(parent.super_block().as_raw()) };
        let inode = NonNull::new(raw).ok_or(ENOMEM)?;
        // SAFETY: Both inodes and the mapping are live, and the new inode is ours alone.
        unsafe {
            bindings::inode_init_owner(idmap, raw, parent.as_raw(), mode);
            bindings::simple_inode_init_ts(raw);
        }
        // INVARIANT: `new_inode` got an unfilled slot from `alloc_inode`, and did not hash it.
        Ok(Self {
            inode,
            parent,
            name,
            acls,
            requested_mode,
        })
    }

    /// The mode, the owner and the times that the inode is to have.
    pub fn attributes(&self) -> Attributes {
        // SAFETY: By the invariants, the inode is live.
        unsafe { Attributes::of(self.inode.as_ptr()) }
    }

    /// The mode that its creator asked for, before the umask or a POSIX ACL narrowed it.
    pub fn requested_mode(&self) -> u16 {
        self.requested_mode
    }

    /// Whether it inherits a POSIX ACL.
    pub fn inherits_acl(&self) -> bool {
        self.acls.iter().next().is_some()
    }

    /// Passes `sink` each extended attribute that the inode is to have from the start: the ACLs
    /// that it inherits, and its security labels. A name comes in pieces, to be joined.
    pub fn initial_xattrs(&self, mut sink: XattrSink<'_>) -> Result {
        for (kind, acl) in self.acls.iter() {
            sink(&[kind.xattr_name()], &acl.to_xattr()?)?;
        }
        // SAFETY: By the invariants, the inodes and the name are valid. `sink` outlives the call,
        // and has the type that `take_labels` expects.
        to_result(unsafe {
            bindings::security_inode_init_security(
                self.inode.as_ptr(),
                self.parent.as_raw(),
                self.name,
                Some(take_labels),
                (&raw mut sink).cast(),
            )
        })
    }
}

/// # Safety
///
/// `labels` must be an array that ends with a null name, and `sink` point to an [`XattrSink`].
unsafe extern "C" fn take_labels(
    _inode: *mut bindings::inode,
    mut labels: *const bindings::xattr,
    sink: *mut c_void,
) -> c_int {
    // SAFETY: The caller vouches for the sink and the array. In each entry before the last, the
    // name is a string and the value has the length given.
    kernel::error::from_result(|| unsafe {
        let sink = &mut *sink.cast::<XattrSink<'_>>();
        while !(*labels).name.is_null() {
            let name = CStr::from_char_ptr((*labels).name).to_bytes();
            let value = crate::xattr::bytes((*labels).value, (*labels).value_len);
            sink(&[b"security.", name], value)?;
            labels = labels.add(1);
        }
        Ok(0)
    })
}

impl<T: inode_operations::Operations> PendingInode<'_, T> {
    /// Completes the inode and enters it in the cache, where it waits for its name. It keeps the
    /// owner and the times that it has.
    pub fn finish(
        mut self,
        number: u64,
        params: InodeParams<T>,
        data: impl PinInit<T::InodeData>,
    ) -> Result<Created<T>> {
        let raw = self.inode.as_ptr();
        // SAFETY: By the invariants, the slot is unfilled and ours alone. It is filled before
        // anybody can find it.
        unsafe {
            (*raw).i_ino = number;
            fill(raw, params, data)?;
            core::mem::take(&mut self.acls).cache_in(Inode::<T>::from_raw(raw));
            to_result(bindings::insert_inode_locked(raw))?;
        }
        // INVARIANT: `insert_inode_locked` has set `I_NEW`, and the reference passes on.
        Ok(Created(ManuallyDrop::new(self).inode, PhantomData))
    }
}

impl<T: FileSystem> Drop for PendingInode<'_, T> {
    fn drop(&mut self) {
        // SAFETY: By the invariants, the reference is ours.
        unsafe { bindings::iput(self.inode.as_ptr()) }
    }
}

/// An inode that has been created, and that no dentry names yet.
///
/// # Invariants
///
/// It owns a hashed [`Inode<T>`] with `I_NEW` set.
pub struct Created<T>(NonNull<bindings::inode>, PhantomData<T>);

impl<T> Created<T> {
    pub(crate) fn as_raw(&self) -> *mut bindings::inode {
        self.0.as_ptr()
    }

    /// # Safety
    ///
    /// `dentry` must be negative, on the inode's superblock, and the caller's to instantiate.
    pub(crate) unsafe fn instantiate(self, dentry: *mut bindings::dentry) {
        // SAFETY: The inode is new, and its reference passes to the dentry.
        unsafe { bindings::d_instantiate_new(dentry, ManuallyDrop::new(self).as_raw()) }
    }
}

impl<T> Drop for Created<T> {
    fn drop(&mut self) {
        // SAFETY: By the invariants, the inode is new and the reference is ours.
        unsafe { bindings::discard_new_inode(self.as_raw()) }
    }
}
