// SPDX-License-Identifier: GPL-2.0

//! Checks of access: `inode_operations::permission`, and the `struct mnt_idmap` behind them.
//!
//! Before it adds or removes a name, the VFS asks the directory one question for both, and then
//! calls an operation that may not be told the mount. So a file system can defer its answer, and
//! the directory keeps the mount's mapping for that operation.

use crate::{bindings, file::File, inode::Slot, FileSystem, Inode, SuperBlock};
use core::{
    marker::PhantomData,
    ptr::{self, NonNull},
    sync::atomic::{AtomicPtr, Ordering::Relaxed},
};
use kernel::{
    error::{from_result, to_result},
    prelude::*,
    types::NotThreadSafe,
};

/// What the VFS asks for.
#[derive(Clone, Copy)]
pub struct Mask(u32);

impl Mask {
    /// To run a file, or search a directory.
    pub const EXECUTE: Self = Self(bindings::MAY_EXEC);
    /// To write anywhere.
    pub const WRITE: Self = Self(bindings::MAY_WRITE);

    /// Whether it includes reading.
    pub fn reads(self) -> bool {
        self.0 & bindings::MAY_READ != 0
    }

    /// Whether it includes writing.
    pub fn writes(self) -> bool {
        self.0 & bindings::MAY_WRITE != 0
    }

    /// Whether it includes running or searching.
    pub fn executes(self) -> bool {
        self.0 & bindings::MAY_EXEC != 0
    }

    /// Whether the writing is that of an `open` with `O_APPEND`.
    pub fn appends(self) -> bool {
        self.writes() && self.0 & bindings::MAY_APPEND != 0
    }
}

/// The privileges that override a refusal.
#[derive(Clone, Copy)]
pub enum Capability {
    /// `CAP_DAC_READ_SEARCH`.
    ReadSearch = bindings::CAP_DAC_READ_SEARCH as isize,
    /// `CAP_DAC_OVERRIDE`.
    Override = bindings::CAP_DAC_OVERRIDE as isize,
}

/// The current task as it asks for access to one inode, with the ID mapping of one mount.
///
/// # Invariants
///
/// `idmap` is valid for `'a`. `inode` is an [`Inode<T>`] for `'a` if `may_block`. Otherwise it was
/// one earlier in an RCU read-side section that lasts for `'a`, and may be on its way out.
pub struct Caller<'a, T: FileSystem> {
    idmap: *mut bindings::mnt_idmap,
    inode: *mut bindings::inode,
    may_block: bool,
    _borrows: PhantomData<(&'a Inode<T>, NotThreadSafe)>,
}

impl<'a, T: FileSystem> Caller<'a, T> {
    /// # Safety
    ///
    /// `idmap` must be valid for `'a`.
    pub(crate) unsafe fn new(idmap: *mut bindings::mnt_idmap, inode: &'a Inode<T>) -> Self {
        Self {
            idmap,
            inode: inode.as_raw(),
            may_block: true,
            _borrows: PhantomData,
        }
    }

    /// Makes a caller for operations to which the VFS does not pass the mount. IDs are not mapped.
    pub fn unmapped(inode: &'a Inode<T>) -> Self {
        // SAFETY: That mapping is static.
        unsafe { Self::new(&raw mut bindings::nop_mnt_idmap, inode) }
    }

    /// Returns the inode. In a path walk under RCU it fails with `ECHILD`, which makes the VFS
    /// repeat the check outside RCU.
    pub fn inode(&self) -> Result<&'a Inode<T>> {
        if !self.may_block {
            return Err(ECHILD);
        }
        // SAFETY: By the invariants.
        Ok(unsafe { Inode::from_raw(self.inode) })
    }

    /// The file system's state for the inode. This may be under RCU, so the caller must not sleep
    /// unless [`Self::inode`] has succeeded.
    pub fn data(&self) -> &'a T::InodeData {
        // SAFETY: By the invariants the slot was filled, and its data is dropped only after a grace
        // period.
        unsafe { &*(*self.inode.cast::<Slot<T>>()).data.get() }
    }

    /// The file system's state for the volume.
    pub fn volume(&self) -> &'a T::Volume {
        // SAFETY: A superblock and its data outlast its last inode by a grace period.
        unsafe { SuperBlock::<T>::from_raw((*self.inode).i_sb) }.data()
    }

    /// The inode's type and permissions.
    pub fn mode(&self) -> u16 {
        // SAFETY: By the invariants the inode is not yet freed. This reads as `READ_ONCE` does.
        unsafe { (&raw const (*self.inode).i_mode).read_volatile() }
    }

    /// Whether the task owns the inode.
    pub fn is_owner(&self) -> bool {
        // SAFETY: By the invariants, both may be read.
        unsafe { bindings::current_is_owner(self.idmap, self.inode) }
    }

    /// Whether it is in the inode's group.
    pub fn is_in_owning_group(&self) -> bool {
        // SAFETY: By the invariants, both may be read.
        unsafe { bindings::current_in_owning_group(self.idmap, self.inode) }
    }

    /// The task's user ID as the volume stores it, or `None` if it has no mapping.
    pub fn user(&self) -> Option<u32> {
        // SAFETY: By the invariants, both may be read.
        let id = unsafe { bindings::current_user_on_volume(self.idmap, self.inode) };
        (id != u32::MAX).then_some(id)
    }

    /// A number that is cheaper to get than [`user`](Self::user). Callers on one volume that have the
    /// same number are the same user.
    #[inline]
    pub fn user_key(&self) -> u32 {
        // SAFETY: By the invariants, both may be read.
        unsafe { bindings::current_user_on_mount(self.idmap, self.inode) }
    }

    /// Whether it is in the group that has this number on the volume.
    pub fn is_in_group(&self, id: u32) -> bool {
        // SAFETY: By the invariants, both may be read.
        unsafe { bindings::current_in_group(self.idmap, self.inode, id) }
    }

    /// Whether it has a capability over the inode.
    pub fn has(&self, capability: Capability) -> bool {
        // SAFETY: By the invariants, both may be read.
        unsafe { bindings::capable_wrt_inode_uidgid(self.idmap, self.inode, capability as c_int) }
    }

    /// Whether it owns the inode or has `CAP_FOWNER` over it.
    pub fn acts_as_owner(&self) -> bool {
        // SAFETY: By the invariants, both may be read.
        unsafe { bindings::inode_owner_or_capable(self.idmap, self.inode) }
    }

    /// Whether the set-group-ID bit survives if the task changes the permissions.
    pub fn keeps_setgid(&self) -> bool {
        // SAFETY: By the invariants, both may be read.
        unsafe { bindings::current_keeps_setgid(self.idmap, self.inode) }
    }

    /// Whether [`Self::check_as_posix`] would find the inode's POSIX ACL in the cache.
    pub fn has_cached_acl(&self) -> bool {
        // SAFETY: By the invariants, the inode may be read.
        unsafe { bindings::is_access_acl_cached(self.inode) }
    }

    /// The kernel's own check, by the mode, the POSIX ACL and the capabilities.
    pub fn check_as_posix(&self, mask: Mask) -> Result {
        let mask = if self.may_block {
            mask.0
        } else {
            mask.0 | bindings::MAY_NOT_BLOCK
        };
        // SAFETY: By the invariants, and the flag says whether the inode is held.
        to_result(unsafe { bindings::generic_permission(self.idmap, self.inode, mask as c_int) })
    }
}

impl<T: FileSystem> File<T> {
    /// The current task as a caller for this file's inode, with the ID mapping of the file's mount.
    pub fn caller(&self) -> Caller<'_, T> {
        // SAFETY: The file holds its mount, and that its mapping.
        unsafe { Caller::new(bindings::file_mnt_idmap(self.as_raw()), self.inode()) }
    }
}

/// How a mount maps owners.
///
/// # Invariants
///
/// It owns a reference to the mapping.
pub struct IdMap(NonNull<bindings::mnt_idmap>);

impl IdMap {
    /// The current task as a caller for `inode`, with this ID mapping.
    pub fn caller<'a, T: FileSystem>(&'a self, inode: &'a Inode<T>) -> Caller<'a, T> {
        // SAFETY: By the invariants.
        unsafe { Caller::new(self.0.as_ptr(), inode) }
    }
}

impl Drop for IdMap {
    fn drop(&mut self) {
        // SAFETY: By the invariants, the reference is ours.
        unsafe { bindings::mnt_idmap_put(self.0.as_ptr()) }
    }
}

/// The ID mapping of the mount through which a directory's names are being changed, if the
/// permission check for that change was deferred.
///
/// # Invariants
///
/// It is null or owns a reference. Only the exclusive holder of the directory's `i_rwsem` uses it.
#[derive(Default)]
pub(crate) struct Deferral(AtomicPtr<bindings::mnt_idmap>);

impl Deferral {
    /// # Safety
    ///
    /// `idmap` must be null or valid, and the caller the only user of `self`.
    unsafe fn set(&self, idmap: *mut bindings::mnt_idmap) {
        if self.0.load(Relaxed) != idmap {
            if !idmap.is_null() {
                // SAFETY: By the caller's promise.
                unsafe { bindings::mnt_idmap_get(idmap) };
            }
            drop(NonNull::new(self.0.swap(idmap, Relaxed)).map(IdMap));
        }
    }
}

impl Drop for Deferral {
    fn drop(&mut self) {
        // SAFETY: Nobody else has `self`.
        unsafe { self.set(ptr::null_mut()) }
    }
}

impl<T: FileSystem> Inode<T> {
    /// The directory's [`Deferral`], if the current task holds `i_rwsem` exclusively and so may use
    /// it.
    fn deferral(&self) -> Option<&Deferral> {
        let raw = self.as_raw();
        // SAFETY: The inode is live, and heads a slot.
        unsafe {
            bindings::current_has_locked_inode(raw).then(|| &(*raw.cast::<Slot<T>>()).deferral)
        }
    }

    /// Returns the ID mapping of the mount through which an operation on this directory's names has
    /// come, if its permission check was [deferred](Answer::Deferred).
    pub fn deferred_check(&self) -> Option<IdMap> {
        let idmap = NonNull::new(self.deferral()?.0.load(Relaxed))?;
        // SAFETY: The deferral holds a reference, which only this task could drop.
        unsafe { bindings::mnt_idmap_get(idmap.as_ptr()) };
        // INVARIANT: That took another.
        Some(IdMap(idmap))
    }

    /// Allows or forbids a shortcut of path walks, which is forbidden at first. With the shortcut,
    /// the VFS does not call `permission` for a directory that has no POSIX ACL and whose mode lets
    /// everybody search it.
    pub fn let_lookups_trust_mode(&self, trust: bool) {
        // SAFETY: The inode is live.
        unsafe { bindings::set_lookups_trust_mode(self.as_raw(), trust) }
    }
}

/// The result of a directory's permission check that has not refused the change.
#[derive(Clone, Copy, PartialEq)]
pub enum Answer {
    /// The operation may go ahead.
    Granted,
    /// The operation itself will decide.
    Deferred,
}

/// Changes of attributes that POSIX reserves for the owner or for privileged users.
#[derive(Clone, Copy)]
pub struct OwnersChanges {
    /// To give the inode to oneself, or to one of one's groups.
    pub ownership: bool,
    /// To set the mode, without adding a set-ID bit.
    pub mode: bool,
    /// To set times to given values.
    pub times: bool,
}

/// How a file system decides on access.
pub trait Operations: FileSystem {
    /// Fails with `EACCES` unless the caller may do what `mask` names.
    fn check(caller: &Caller<'_, Self>, mask: Mask) -> Result;

    /// Called instead of [`check`](Self::check) before a name is added to the directory or removed
    /// from it.
    fn check_names(caller: &Caller<'_, Self>, mask: Mask) -> Result<Answer>;

    /// Called instead of [`check`](Self::check) before the times are set to now. The VFS makes the
    /// same call before it changes a `user.*` attribute, so that operation must check again itself.
    fn check_touch(caller: &Caller<'_, Self>) -> Result;

    /// Fails unless the caller may `stat` the inode.
    fn check_stat(caller: &Caller<'_, Self>) -> Result;

    /// Whether the caller may make `changes`, which POSIX has refused them.
    fn delegates(caller: &Caller<'_, Self>, changes: OwnersChanges) -> Result<bool>;
}

/// # Safety
///
/// Only for `inode_operations::permission` of an inode of `T`.
pub(crate) unsafe extern "C" fn check<T: Operations>(
    idmap: *mut bindings::mnt_idmap,
    inode: *mut bindings::inode,
    mask: c_int,
) -> c_int {
    const CHANGE_NAMES: u32 = bindings::MAY_WRITE | bindings::MAY_EXEC;

    let mask = mask as u32;
    // INVARIANT: The VFS holds the inode unless it sets this flag, and is then under RCU.
    let caller = Caller::<T> {
        idmap,
        inode,
        may_block: mask & bindings::MAY_NOT_BLOCK == 0,
        _borrows: PhantomData,
    };
    from_result(|| {
        // Only `may_setattr` and `xattr_permission` ask for `MAY_WRITE` alone while they hold the
        // inode's lock.
        // SAFETY: By the invariants of `caller`, the inode may be read.
        if mask == bindings::MAY_WRITE && unsafe { bindings::current_has_locked_inode(inode) } {
            return T::check_touch(&caller).map(|()| 0);
        }
        let held = caller.inode().ok().filter(|_| mask == CHANGE_NAMES);
        // Other callers pass the same mask without holding the lock, only to learn whether a file
        // could be created. No operation follows, so their answer cannot be deferred.
        let Some(deferral) = held.and_then(Inode::deferral) else {
            return T::check(&caller, Mask(mask)).map(|()| 0);
        };
        let is_deferred = T::check_names(&caller, Mask(mask))? == Answer::Deferred;
        // SAFETY: The VFS holds the mount, and this task the directory's lock.
        unsafe { deferral.set(if is_deferred { idmap } else { ptr::null_mut() }) };
        Ok(0)
    })
}
