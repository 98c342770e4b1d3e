// SPDX-License-Identifier: GPL-2.0

//! Who may add and remove names. The VFS asks the same for both, so where a rich list may tell them
//! apart, its question is only checked for search and the operation decides.

use super::check::{self, by_list, grants, is_rich, Caller};
use crate::Inode;
use amfs_core::{
    acl::{Rights, Verdict},
    Kind,
};
use amfs_vfs::permission::{Answer, Capability, Mask};
use kernel::prelude::*;

const STICKY: u16 = 0o1000;

pub(super) fn check(caller: &Caller<'_>, mask: Mask) -> Result<Answer> {
    if !is_rich(caller) {
        // Only `DELETE` on the inode is left to hope for.
        let may_defer = caller.volume().acl_settings.may_have_rich() && caller.mode() & STICKY == 0;
        match check::check(caller, mask) {
            Err(EACCES) if may_defer => {}
            outcome => return outcome.map(|()| Answer::Granted),
        }
    }
    check::check(caller, Mask::EXECUTE).map(|()| Answer::Deferred)
}

/// Fails unless the caller may give `directory` a name for an inode of `kind`.
pub(crate) fn may_add(directory: &Inode, kind: Option<Kind>) -> Result {
    let Some(mount) = directory.deferred_check() else {
        return Ok(());
    };
    let right = match kind {
        Some(Kind::Directory) => Rights::ADD_SUBDIRECTORY,
        _ => Rights::ADD_FILE,
    };
    if !has(&mount.caller(directory), right)? {
        return Err(EACCES);
    }
    Ok(())
}

/// Fails unless the caller may remove a name of `inode` from `directory`.
pub(crate) fn may_remove(directory: &Inode, inode: &Inode) -> Result {
    let Some(mount) = directory.deferred_check() else {
        return Ok(());
    };
    let (parent, child) = (mount.caller(directory), mount.caller(inode));
    let verdict = |caller, asked| {
        if is_rich(caller) {
            by_list(caller, asked).map(Option::unwrap_or_default)
        } else {
            Ok(Verdict::default())
        }
    };
    let is_granted = has(&parent, Rights::DELETE_CHILD)?
        || Verdict::lets_delete(
            verdict(&parent, Rights::DELETE_CHILD | Rights::ADD_FILE)?,
            verdict(&child, Rights::DELETE)?,
        );
    if !is_granted {
        return Err(EACCES);
    }
    Ok(())
}

/// A directory without a rich list has refused already, or its check would not have been deferred.
fn has(directory: &Caller<'_>, right: Rights) -> Result<bool> {
    Ok(is_rich(directory)
        && (grants(directory, right)? == Some(true) || directory.has(Capability::Override)))
}
