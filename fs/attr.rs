// SPDX-License-Identifier: GPL-2.0

//! Modes, owners, times and inode flags.

use crate::{
    acl,
    cache::{RegularFile, ALL_PAGES},
    device::errno,
    file, section,
    space::with_reservation,
    state::{time, InodeExt, Reservation},
    Amfs, File, Inode,
};
use amfs_core::{
    acl::Model,
    format::{FLAG_ATOMIC, FLAG_PINNED},
    Changes, Kind,
};
use amfs_vfs::{
    compat::EOPNOTSUPP,
    fiemap::Fiemap,
    file_attributes::{self, Flags},
    iattr::Change,
    inode_operations,
    posix_acl::{self, Acl},
    task::{self, NoFsReclaim},
    time::Timestamp,
};
use core::sync::atomic::Ordering::Relaxed;
use kernel::prelude::*;

/// The flags that Linux does not know. Users see them as attributes.
const OWN_FLAGS: u32 = FLAG_ATOMIC | FLAG_PINNED;

/// The flags that an inode of `kind` can have.
fn possible_flags(kind: Option<Kind>) -> u32 {
    const ANY: u32 = Flags::NODUMP | Flags::NOATIME;
    const REGULAR: u32 = ANY | Flags::SYNC | Flags::IMMUTABLE | Flags::APPEND | OWN_FLAGS;
    match kind {
        Some(Kind::Directory) => REGULAR | Flags::DIRSYNC,
        Some(Kind::Regular) => REGULAR,
        _ => ANY,
    }
}

/// The flags that a new inode with `mode` takes from its directory.
pub(crate) fn inherited_flags(directory: &Inode, mode: u32) -> u32 {
    let flags = directory.data().flags.load(Relaxed);
    flags & possible_flags(Kind::of_mode(mode)) & !(Flags::IMMUTABLE | Flags::APPEND)
}

/// Makes durable the times that wait for writeback.
pub(crate) fn store_times(inode: &Inode) -> Result {
    let mut locked = inode.lock();
    let changes = Changes {
        atime: Some(locked.atime()),
        ..Changes::default()
    };
    inode
        .core()
        .update(&inode.core().reservation(), &mut locked, &changes)
        .map_err(errno)
}

/// The part of `fsync` that `fdatasync` leaves out.
pub(crate) fn sync_atime(inode: &Inode) -> Result {
    if inode.data().has_stored_atime(time(inode.atime())) || inode.core().check_writable().is_err()
    {
        return Ok(());
    }
    let _thawed = inode.super_block().start_intwrite();
    store_times(inode)
}

fn store_flags(inode: &Inode, flags: u32) -> Result {
    let mut locked = inode.lock();
    let changes = Changes {
        flags: Some(flags),
        ctime: Some(locked.now()),
        ..Changes::default()
    };
    inode
        .core()
        .update(&inode.core().reservation(), &mut locked, &changes)
        .map_err(errno)?;
    inode.data().flags.store(flags, Relaxed);
    Ok(())
}

pub(crate) fn own_flags(inode: &Inode) -> u32 {
    inode.data().flags.load(Relaxed) & OWN_FLAGS
}

/// Gives the flags of `mask` their `values`, on the terms on which the VFS changes other flags.
pub(crate) fn set_own_flags(open: &File, mask: u32, values: u32) -> Result {
    let inode = open.inode();
    let _thawed = open.want_write()?;
    let _no_changes = inode.rwsem().write();
    let flags = inode.data().flags.load(Relaxed);
    let changed = (flags ^ values) & mask;
    let is_protected = flags & (Flags::IMMUTABLE | Flags::APPEND) != 0;
    // A pin takes persistent memory from everybody else, and does nothing to the content.
    if !open.caller().acts_as_owner()
        || (is_protected && mask & FLAG_ATOMIC != 0)
        || (changed & FLAG_PINNED != 0 && !task::is_administrator())
    {
        return Err(EPERM);
    }
    open.verify_attribute_change()?;
    if changed == 0 {
        return Ok(());
    }
    let set = || store_flags(inode, flags ^ changed);
    if changed & values & FLAG_ATOMIC != 0 && inode.kind() == Some(Kind::Regular) {
        section::make_atomic(inode, set)?;
    } else {
        set()?;
    }
    open.notify_attributes();
    Ok(())
}

/// Makes all of a change but its size durable. A new mode and the ACL that it implies are one step.
fn store(reservation: &Reservation<'_>, change: &Change<'_, Amfs>) -> Result {
    let inode = change.inode();
    let acl = if change.sets_mode() && inode.data().acl.model() != Model::Rich {
        inode.acl(posix_acl::Kind::Access)?
    } else {
        None
    };

    let rich = change
        .requested_mode()
        .map(|mode| acl::after_chmod(inode, mode));
    let rich = rich.transpose()?.flatten();

    let mut locked = inode.lock();
    let _no_reclaim = NoFsReclaim::enter();
    let before = inode.attributes();
    // Only the VFS knows the result: it maps owners, and decides on the set-group-ID bit.
    change.apply();
    let after = inode.attributes();
    let commit = || {
        let acl = acl.map(|acl| acl.with_mode(after.mode)).transpose()?;
        let value = acl.as_ref().map(Acl::to_xattr).transpose()?;
        let posix = value
            .as_deref()
            .map(|value| acl::posix_xattr(posix_acl::Kind::Access, Some(value)));
        let rich = rich.as_ref().map(|value| value.xattrs());
        let changes = Changes {
            mode: Some(after.mode.into()),
            uid: Some(after.uid),
            gid: Some(after.gid),
            flags: None,
            atime: Some(time(after.atime)),
            mtime: change.sets_mtime().then_some(time(after.mtime)),
            ctime: Some(time(after.ctime)),
            xattrs: rich.as_ref().map_or(posix.as_slice(), |xattrs| xattrs),
        };
        acl::commit(reservation, inode, &mut locked, &changes, || {
            if acl.is_some() {
                inode.cache_acl(posix_acl::Kind::Access, acl.as_ref());
            }
        })
    };
    commit().inspect_err(|_| inode.set_attributes(&before))
}

impl inode_operations::Operations for Amfs {
    fn birth(inode: &Inode) -> Timestamp {
        inode.data().birth
    }

    fn change(change: &Change<'_, Self>) -> Result {
        if let Some(size) = change.size() {
            file::truncate(change, size)?;
        }
        if change.is_only_truncation() {
            return Ok(());
        }
        // A store to a kept page is otherwise noticed later, and would then replace the time.
        let file = RegularFile::new(change.inode());
        if change.sets_mtime()
            && file.inode.kind() == Some(Kind::Regular)
            && file.reserved_pages() > 0
        {
            file.lock_invalidate().release_kept_pages(ALL_PAGES);
        }
        with_reservation(change.inode().super_block(), |reservation| {
            store(reservation, change)
        })
    }

    fn truncation_refused(file: &File, error: Error) {
        file::note_refused_truncation(file, error);
    }

    fn touch(inode: &Inode) {
        let mut locked = inode.lock();
        let now = locked.now();
        inode.core().touch(&mut locked, now);
    }

    fn fiemap(inode: &Inode, request: &mut Fiemap<'_>) -> Result {
        file::fiemap(inode, request)
    }
}

impl file_attributes::Operations for Amfs {
    fn flags(inode: &Inode) -> Flags {
        Flags(inode.data().flags.load(Relaxed) & !OWN_FLAGS)
    }

    fn set_flags(inode: &Inode, Flags(flags): Flags) -> Result {
        if flags & (OWN_FLAGS | !possible_flags(inode.kind())) != 0 {
            return Err(EOPNOTSUPP);
        }
        let own = own_flags(inode);
        let set = || store_flags(inode, flags | own);
        let protects = flags & (Flags::IMMUTABLE | Flags::APPEND) != 0;
        match inode.kind() {
            Some(Kind::Regular) if protects => section::protect(inode, set),
            Some(Kind::Regular) if own & FLAG_ATOMIC != 0 => section::make_atomic(inode, set),
            _ => set(),
        }
    }
}
