//! Rich ACLs, set through the stock tools and tried by unprivileged users.

mod appending;
mod cache;
mod changes;
mod names;
mod posix_view;
mod rights;
mod shown;
mod switching;

use rustix::mount::{mount_remount, MountFlags};

use crate::support::prelude::*;
use crate::support::process::{as_user, exit};
use crate::support::volume::MOUNT_POINT;

pub const TOPICS: &[&[Test]] = &[
    rights::TESTS,
    names::TESTS,
    appending::TESTS,
    changes::TESTS,
    shown::TESTS,
    posix_view::TESTS,
    switching::TESTS,
    cache::TESTS,
];

const NFS4_ACL: &str = "system.nfs4_acl";
/// What root sees of a list that grants more than the mode could.
const ACL_NAMES: [&str; 3] = [NFS4_ACL, "system.posix_acl_access", "trusted.amfs.acl"];

/// Users, each with a group of the same number. The lists of the tests name them by number.
const ALICE: u32 = 2001;
const BOB: u32 = 2002;

fn remount(options: &str) -> Outcome {
    Ok(mount_remount(MOUNT_POINT, MountFlags::empty(), options)?)
}

#[track_caller]
fn set_acl(path: &str, entries: &str) -> Outcome {
    run("nfs4_setfacl", &["-s", entries, path]).map(drop)
}

/// The entries as `nfs4_getfacl` prints them.
#[track_caller]
fn acl_of(path: &str) -> Outcome<String> {
    let printed = run("nfs4_getfacl", &[path])?;
    let entries = printed
        .lines()
        .filter(|line| !line.is_empty() && !line.starts_with('#'));
    Ok(entries.collect::<Vec<_>>().join(","))
}

/// Makes a file of root's with this list, on a volume that takes it.
#[track_caller]
fn file_with(path: &str, entries: &str) -> Outcome {
    remount("acl=rich")?;
    create(path, b"content")?;
    set_acl(path, entries)
}

#[track_caller]
fn directory_with(path: &str, entries: &str) -> Outcome {
    remount("acl=rich")?;
    fs::create_dir(path)?;
    set_acl(path, entries)
}

/// Whether a user can read a file, and whether they can open it for writing.
fn access_of(user: u32, path: &str) -> [bool; 2] {
    let may = |flags| as_user(user, || exit(open_with(path, flags).is_err().into())).is_ok();
    [OFlags::RDONLY, OFlags::WRONLY].map(may)
}

/// Asserts that `action` fails for Bob with `refusal`, and then works for Alice.
#[track_caller]
fn only_alice_may<T>(refusal: Errno, action: impl Fn() -> std::io::Result<T>) -> Outcome {
    as_user(BOB, || {
        fails(action(), refusal);
        Ok(())
    })?;
    as_user(ALICE, || Ok(action().map(drop)?))
}
