//! POSIX access control lists.

use crate::support::prelude::*;
use crate::support::process::{as_user, USER};

pub const TESTS: &[Test] = &[
    portable!(grant_access_and_set_the_mode),
    portable!(follow_chmod),
    portable!(are_inherited_in_place_of_the_umask),
    portable!(that_only_restate_the_mode_are_dropped),
    portable!(are_refused_on_symbolic_links),
];

const ACCESS: &str = "system.posix_acl_access";
const DEFAULT: &str = "system.posix_acl_default";

/// The xattr for a mode and, optionally, the rights of [`USER`]. The group bits are then the mask.
fn acl(mode: u16, named: Option<u16>) -> Vec<u8> {
    const NOBODY: u32 = u32::MAX;
    let (owner, group, other) = (mode >> 6, mode >> 3 & 7, mode & 7);
    let mut entries = vec![(0x01u16, owner, NOBODY)];
    match named {
        Some(rights) => entries.extend([
            (0x02, rights, USER),
            (0x04, 0, NOBODY),
            (0x10, group, NOBODY),
        ]),
        None => entries.push((0x04, group, NOBODY)),
    }
    entries.push((0x20, other, NOBODY));
    let mut value = 2u32.to_le_bytes().to_vec();
    for (tag, rights, id) in entries {
        value.extend(tag.to_le_bytes());
        value.extend(rights.to_le_bytes());
        value.extend(id.to_le_bytes());
    }
    value
}

#[track_caller]
fn user_may_only_read(path: &str) -> Outcome {
    as_user(USER, || {
        fails(open(path), Errno::ACCESS);
        holds(path, b"")
    })
}

fn grant_access_and_set_the_mode(volume: &Volume) -> Outcome {
    create(FILE, b"")?;
    set_xattr(FILE, ACCESS, &acl(0o660, Some(4)))?;
    volume.remount()?;
    assert_eq!(mode(FILE)?, 0o660);
    assert_eq!(xattr_names(FILE)?, [ACCESS]);
    user_may_only_read(FILE)?;
    rustix::fs::removexattr(FILE, ACCESS)?;
    as_user(USER, || {
        fails(File::open(FILE), Errno::ACCESS);
        Ok(())
    })
}

fn follow_chmod(volume: &Volume) -> Outcome {
    create(FILE, b"")?;
    set_xattr(FILE, ACCESS, &acl(0o660, Some(6)))?;
    chmod(FILE, 0o740)?;
    user_may_only_read(FILE)?;
    volume.remount()?;
    assert_eq!(xattr(FILE, ACCESS)?, acl(0o740, Some(6)));
    Ok(())
}

fn are_inherited_in_place_of_the_umask(volume: &Volume) -> Outcome {
    let default = acl(0o771, Some(4));
    set_xattr(".", DEFAULT, &default)?;
    create(FILE, b"")?;
    fs::create_dir("directory")?;
    let temporary = open_with(".", OFlags::RDWR | OFlags::TMPFILE)?;
    assert_eq!(temporary.metadata()?.mode() & 0o777, 0o640);
    drop(temporary);
    volume.remount()?;
    assert_eq!((mode(FILE)?, mode("directory")?), (0o640, 0o771));
    assert_eq!(xattr(FILE, ACCESS)?, acl(0o640, Some(4)));
    assert_eq!(xattr("directory", DEFAULT)?, default);
    fails(set_xattr(FILE, DEFAULT, &default), Errno::ACCESS);
    user_may_only_read(FILE)
}

fn that_only_restate_the_mode_are_dropped(_: &Volume) -> Outcome {
    create(FILE, b"")?;
    set_xattr(FILE, ACCESS, &acl(0o751, None))?;
    assert_eq!(mode(FILE)?, 0o751);
    assert!(xattr_names(FILE)?.is_empty());
    Ok(())
}

fn are_refused_on_symbolic_links(_: &Volume) -> Outcome {
    std::os::unix::fs::symlink(FILE, "link")?;
    let flags = rustix::fs::XattrFlags::empty();
    let set = rustix::fs::lsetxattr("link", ACCESS, &acl(0o600, Some(4)), flags);
    fails(set, Errno::OPNOTSUPP);
    assert_eq!(fs::symlink_metadata("link")?.mode() & 0o777, 0o777);
    Ok(())
}
