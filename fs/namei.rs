// SPDX-License-Identifier: GPL-2.0

//! Looks up, creates, moves and removes names. Each change is one commit of the core.

use crate::{
    acl, attr,
    device::errno,
    iget, section,
    space::with_reservation,
    state::{time, InodeData, InodeExt, Locked, Reservation},
    xattr::InitialXattrs,
    Amfs, Inode,
};
use amfs_core::{Ino, Kind, NewInode, Target, Time, Xattr};
use amfs_vfs::{
    inode::Attributes,
    names::{self, Content, Rename, Vacated},
    new_inode::{self, Created, PendingInode},
};
use kernel::{prelude::*, sync::aref::ARef};

type Place<'a> = names::Place<'a, Amfs>;

/// What the core needs to create an inode in `directory`.
fn new_inode<'a>(
    directory: &Inode,
    attributes: &Attributes,
    content: Content<'a>,
    xattrs: &'a [Xattr<'a>],
) -> NewInode<'a> {
    let mode = attributes.mode.into();
    let (target, device) = match content {
        Content::Empty => (c"", 0),
        Content::Target(target) => (target, 0),
        Content::Device(device) => (c"", device),
    };
    NewInode {
        mode,
        uid: attributes.uid,
        gid: attributes.gid,
        flags: attr::inherited_flags(directory, mode),
        device,
        target: target.to_bytes(),
        xattrs,
    }
}

/// Enters an inode that has just been created in the cache.
#[inline(never)]
fn finish(
    pending: PendingInode<'_, Amfs>,
    core: &amfs_core::Inode,
    target: Option<new_inode::Target>,
) -> Result<Created<Amfs>> {
    pending.finish(
        core.ino().0,
        iget::describe(core, target),
        InodeData::new(core),
    )
}

/// Locks the inodes that are present, and picks one time for a change to all of them.
#[inline(always)]
fn lock<const N: usize>(inodes: [Option<&Inode>; N]) -> ([Option<Locked<'_>>; N], Time) {
    let locked = Locked::all(inodes);
    let now = locked.iter().flatten().map(Locked::now).max();
    (locked, now.unwrap_or_default())
}

/// Runs a change to a directory and to one inode in it.
#[inline]
fn change_entry(
    directory: &Inode,
    inode: &Inode,
    change: impl FnOnce(&mut amfs_core::Inode, &mut amfs_core::Inode, Time) -> amfs_core::Result,
) -> Result {
    let ([Some(mut directory), Some(mut inode)], now) = lock([Some(directory), Some(inode)]) else {
        return Err(EINVAL);
    };
    change(&mut directory, &mut inode, now).map_err(errno)
}

impl names::Operations for Amfs {
    fn lookup(Place { directory, name }: Place<'_>) -> Result<Option<ARef<Inode>>> {
        directory.volume().check_alive()?;
        let entries = directory.read().directory().map_err(errno)?;
        match directory.core().lookup(&entries, name) {
            Ok(entry) => {
                let by = Ino(directory.number());
                iget::get_named(directory.super_block(), entry.ino, entry.kind, by).map(Some)
            }
            Err(amfs_core::Error::NotFound) => Ok(None),
            Err(error) => Err(errno(error)),
        }
    }

    fn create(
        directory: &Inode,
        name: Option<&[u8]>,
        pending: PendingInode<'_, Self>,
        content: Content<'_>,
    ) -> Result<Created<Self>> {
        let attributes = pending.attributes();
        let mode = attributes.mode;
        acl::may_add(directory, Kind::of_mode(mode.into()))?;
        // Whatever can run out of memory comes before the commit.
        let target = match content {
            Content::Target(target) => Some(new_inode::Target::new(target)?),
            _ => None,
        };
        let initial = InitialXattrs::of(&pending)?;
        let inherited = acl::inherit(directory, &pending)?;
        let mut xattrs = initial.list()?;
        let rich = inherited.iter().flat_map(|acl| acl.xattrs());
        for xattr in rich.filter(|xattr| xattr.value.is_some()) {
            xattrs.push(xattr, GFP_KERNEL)?;
        }
        let new = NewInode {
            mode: inherited
                .as_ref()
                .map_or(mode, |acl| acl.in_mode(mode))
                .into(),
            ..new_inode(directory, &attributes, content, &xattrs)
        };

        let volume = directory.volume();
        let mut inode = new.build(new.kind().map_err(errno)?, time(attributes.ctime));
        let _creating = with_reservation(directory.super_block(), |reservation| {
            let creating = volume.create_lock.read();
            match name {
                Some(name) => {
                    let mut directory = directory.lock();
                    let now = directory.now();
                    volume
                        .core
                        .add_inode(reservation, &mut directory, name, &new, &mut inode, now)
                }
                None => volume.core.add_orphan(reservation, &new, &mut inode),
            }
            .map_err(errno)?;
            Ok(creating)
        })?;
        finish(pending, &inode, target)
    }

    fn link(Place { directory, name }: Place<'_>, inode: &Inode) -> Result {
        acl::may_add(directory, inode.kind())?;
        section::commit_for_naming(inode, false)?;
        let core = directory.core();
        with_reservation(directory.super_block(), |reservation| {
            change_entry(directory, inode, |directory, inode, now| {
                core.link(reservation, directory, name, inode, now)
            })
        })
    }

    fn remove(Place { directory, name }: Place<'_>, inode: &Inode) -> Result {
        acl::may_remove(directory, inode)?;
        section::check_not_enclosed(inode)?;
        let core = directory.core();
        change_entry(directory, inode, |directory, inode, now| {
            core.unlink(directory, name, inode, now)
        })
    }

    fn rename(rename: Rename<'_, Self>) -> Result {
        may_rename(&rename)?;
        section::check_not_enclosed(rename.moved)?;
        rename
            .displaced
            .map_or(Ok(()), section::check_not_enclosed)?;
        section::commit_for_naming(rename.moved, rename.displaced.is_some())?;
        if let (Vacated::Exchanged, Some(other)) = (&rename.vacated, rename.displaced) {
            section::commit_for_naming(other, true)?;
        }
        let Vacated::Whiteout(pending) = &rename.vacated else {
            return move_name(&rename, None);
        };
        let initial = InitialXattrs::of(pending)?;
        let xattrs = initial.list()?;
        move_name(
            &rename,
            Some(&new_inode(
                rename.from.directory,
                &pending.attributes(),
                Content::Device(0),
                &xattrs,
            )),
        )
    }
}

/// A rename takes the rights to remove and to add each name that it changes.
fn may_rename(rename: &Rename<'_, Amfs>) -> Result {
    let (from, to) = (rename.from.directory, rename.to.directory);
    acl::may_remove(from, rename.moved)?;
    acl::may_add(to, rename.moved.kind())?;
    if let Some(displaced) = rename.displaced {
        acl::may_remove(to, displaced)?;
    }
    match rename.vacated {
        Vacated::Nothing => Ok(()),
        Vacated::Exchanged => acl::may_add(from, rename.displaced.and_then(Inode::kind)),
        Vacated::Whiteout(_) => acl::may_add(from, Some(Kind::CharDevice)),
    }
}

fn move_name(rename: &Rename<'_, Amfs>, whiteout: Option<&NewInode<'_>>) -> Result {
    let volume = rename.moved.super_block();
    with_reservation(volume, |reservation| {
        commit_move(reservation, rename, whiteout)
    })
}

fn commit_move(
    reservation: &Reservation<'_>,
    rename: &Rename<'_, Amfs>,
    whiteout: Option<&NewInode<'_>>,
) -> Result {
    let Rename {
        from,
        to,
        moved,
        displaced,
        vacated,
    } = rename;
    let other_directory = Some(to.directory).filter(|to| to.number() != from.directory.number());
    let ([Some(mut old_parent), mut new_parent, Some(mut inode), mut displaced], now) = lock([
        Some(from.directory),
        other_directory,
        Some(moved),
        *displaced,
    ]) else {
        return Err(EINVAL);
    };
    let rename = amfs_core::Rename {
        from: &mut old_parent,
        from_name: from.name,
        inode: &mut inode,
        to: new_parent.as_deref_mut(),
        to_name: to.name,
        target: match (displaced.as_deref_mut(), vacated) {
            (None, _) => Target::None,
            (Some(other), Vacated::Exchanged) => Target::Exchange(other),
            (Some(other), _) => Target::Replace(other),
        },
        whiteout,
    };
    moved.core().rename(reservation, rename, now).map_err(errno)
}
