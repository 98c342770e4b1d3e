// SPDX-License-Identifier: GPL-2.0

//! Gives a staged file the owner, mode, time, extended attributes and ACLs of its original.

use amfs_core::Kind;
use rustix::fs::{chmod, getxattr, listxattr, llistxattr, lsetxattr, removexattr, utimensat};
use rustix::fs::{AtFlags, Mode, Timespec, Timestamps, XattrFlags, CWD, UTIME_OMIT};
use rustix::io::Errno;
use std::collections::BTreeSet;
use std::fs;
use std::io;
use std::os::unix::fs::{lchown, MetadataExt};
use std::path::Path;

use super::mode::bits_within;
use super::{of_staging, rich_acl, Flaw};
use crate::capability::Need;
use crate::options::{Feature, Options};
use crate::source::Found;

/// The name under which rsync can carry a rich ACL.
const RICH_ACL: &str = "trusted.amfs.acl";
/// What `chmod` has hidden of a rich ACL.
const UNMASKED_ACL: &str = "trusted.amfs.unmasked";
const POSIX_ACL: &str = "system.posix_acl_access";
const SET_ID: u32 = 0o6000;
const GROUP_BITS: u32 = 0o070;

#[derive(Default)]
pub struct Copied {
    pub flaw: Flaw,
    pub needs: BTreeSet<Need>,
    /// The mode with its ACL and the mode without, if they differ.
    pub modes: Option<[u32; 2]>,
}

/// Removes the ACLs that new files would inherit from a directory, if it has any.
pub fn remove_default_acls(dir: &Path) {
    for name in ["system.posix_acl_default", RICH_ACL] {
        let _ = removexattr(dir, name);
    }
}

/// Whether a file has attributes with the names that rsync's fake super uses.
pub fn has_reserved_xattrs(path: &Path) -> bool {
    let list = sized(|buffer| llistxattr(path, buffer)).unwrap_or_default();
    let mut names = list.split(|&byte| byte == 0);
    names.any(|name| name.starts_with(b"user.rsync."))
}

/// Copies attributes in the order that rsync uses. The order matters, because a change of owner
/// clears set-ID bits and capabilities, and setting an ACL changes the mode.
pub fn copy(
    options: &Options,
    found: &Found,
    path: &Path,
    mut mode: u32,
    time: Timespec,
) -> io::Result<Copied> {
    let (status, mut flaw) = (&found.status, None);
    let owners = (status.uid(), status.gid());
    if options.keeps(Feature::Owners) {
        flaw = lchown(path, Some(owners.0), Some(owners.1))
            .err()
            .map(|error| {
                format!("cannot keep its owner: {error}; run as root, or with --without owners")
            });
    }
    let mut copied = copy_xattrs(options, found, path)?;
    copied.flaw = copied.flaw.or(flaw);
    let staged = fs::symlink_metadata(path)?;
    if !status.is_dir() && (staged.uid(), staged.gid()) != owners {
        // The owner could not be kept, so a set-ID program would run as the wrong user or group.
        mode &= !SET_ID;
    }
    let narrow = mode & bits_without_acl(found)?;
    if narrow != mode {
        if mode & GROUP_BITS == 0 && has_rich_acl(found) {
            // AMFS enforces a rich ACL under such a mode, but Linux ignores a POSIX one.
            mode = narrow;
            narrow_rich_acl(path, mode)?;
        } else if sized(|buffer| getxattr(path, POSIX_ACL, buffer)).is_ok() {
            copied.modes = Some([mode, narrow]);
        } else {
            mode = narrow;
        }
    }
    if !status.is_symlink() && staged.mode() != mode {
        chmod(path, Mode::from_raw_mode(mode)).map_err(of_staging)?;
    }
    let times = Timestamps {
        last_access: Timespec {
            tv_sec: 0,
            tv_nsec: UTIME_OMIT,
        },
        last_modification: time,
    };
    utimensat(CWD, path, &times, AtFlags::SYMLINK_NOFOLLOW).map_err(of_staging)?;
    Ok(copied)
}

/// Under `acl=rich` every file answers for the attribute, but only a stored ACL is listed.
fn has_rich_acl(found: &Found) -> bool {
    let list = sized(|buffer| listxattr(found.path(), buffer)).unwrap_or_default();
    let mut names = list.split(|&byte| byte == 0);
    found.is_amfs && names.any(|name| name == b"system.nfs4_acl")
}

/// Makes the rich ACL of a staged file agree with `mode`. A destination on AMFS would do that
/// itself, and would then differ from the stage.
fn narrow_rich_acl(path: &Path, mode: u32) -> io::Result<()> {
    let get = |name| sized(|buffer| getxattr(path, name, buffer));
    let (Ok(rich), Some(kind)) = (get(RICH_ACL), Kind::of_mode(mode)) else {
        return Ok(());
    };
    let unmasked = get(UNMASKED_ACL).unwrap_or_default();
    let new = rich_acl::after_chmod(&rich, &unmasked, mode, kind).map_err(io::Error::other)?;
    let values = [
        (RICH_ACL, Some(new.rich)),
        (UNMASKED_ACL, new.unmasked),
        (POSIX_ACL, new.posix),
    ];
    for (name, value) in values {
        let changed = match value {
            Some(value) => lsetxattr(path, name, &value, XattrFlags::empty()),
            None => removexattr(path, name),
        };
        if changed != Err(Errno::NODATA) {
            changed.map_err(of_staging)?;
        }
    }
    Ok(())
}

/// AMFS shows a POSIX ACL for a rich one too.
fn bits_without_acl(found: &Found) -> io::Result<u32> {
    match sized(|buffer| getxattr(found.path(), POSIX_ACL, buffer)) {
        Err(Errno::NODATA | Errno::NOTSUP) => Ok(!0),
        // The caller may not read the ACL. It could deny anybody, so keep only the owner's bits.
        Err(Errno::ACCESS) => Ok(!0o77),
        acl => Ok(bits_within(&acl?)),
    }
}

fn copy_xattrs(options: &Options, found: &Found, path: &Path) -> io::Result<Copied> {
    let (acls, xattrs) = (options.keeps(Feature::Acls), options.keeps(Feature::Xattrs));
    let list = match sized(|buffer| listxattr(found.path(), buffer)) {
        Err(Errno::NOTSUP) => return Ok(Copied::default()),
        list => list?,
    };
    let mut names: Vec<&[u8]> = list
        .split(|&byte| byte == 0)
        .filter(|name| !name.is_empty())
        .collect();
    // The ACLs are set last, since one may remove the permission to set other attributes.
    let is_posix = |name: &[u8]| name.starts_with(b"system.posix_acl_");
    names.sort_by_key(|name| is_posix(name));
    let has = |name: &str| names.contains(&name.as_bytes());
    let mut flaw = (acls && xattrs && found.is_amfs && has("system.nfs4_acl") && !has(RICH_ACL))
        .then(|| "cannot keep its rich ACL; run as root, or with --without acls".to_owned());
    let mut needs = BTreeSet::new();
    for &name in &names {
        let (need, is_wanted) = if is_posix(name) {
            (Need::PosixAcl, acls)
        } else if [RICH_ACL, UNMASKED_ACL].map(str::as_bytes).contains(&name) {
            (Need::RichAcl, acls && xattrs)
        } else {
            (Need::Xattrs, xattrs && !name.starts_with(b"system."))
        };
        if !is_wanted {
            continue;
        }
        let value = match sized(|buffer| getxattr(found.path(), name, buffer)) {
            Err(Errno::NODATA) => continue,
            value => value?,
        };
        needs.insert(need);
        if let Err(error) = lsetxattr(path, name, &value, XattrFlags::empty()) {
            let error = of_staging(error);
            flaw = Some(format!("cannot keep {}: {error}", name.escape_ascii()));
        }
    }
    Ok(Copied {
        flaw,
        needs,
        modes: None,
    })
}

/// Reads a list of extended attributes, or the value of one. Neither can pass 64 KiB.
fn sized(read: impl Fn(&mut [u8]) -> Result<usize, Errno>) -> Result<Vec<u8>, Errno> {
    let mut buffer = vec![0; 256];
    let length = match read(&mut buffer) {
        Err(Errno::RANGE) => {
            buffer.resize(1 << 16, 0);
            read(&mut buffer)?
        }
        length => length?,
    };
    buffer.truncate(length);
    Ok(buffer)
}
