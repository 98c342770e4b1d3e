//! Programs that know only POSIX ACLs, and the NFS server, which is one of them.

use std::os::unix::fs::chown;

use super::*;
use crate::support::process::USER;
use crate::volume::export::{with_nfs, CLIENT};

pub const TESTS: &[Test] = &[
    amfs!(sed_keeps_a_denial),
    amfs!(a_copy_on_another_file_system_keeps_a_denial),
    amfs!(follows_each_change_and_takes_a_right),
    amfs!(setfacl_changes_an_inherited_list),
    amfs!(nfs_loses_no_denial),
];

const POSIX_ACL: &str = "system.posix_acl_access";
/// Alice may write, and of all others only Bob may not read.
const LIST: &str = "D::2002:r,A::2001:rwa,A::OWNER@:rwa,A::EVERYONE@:rc";

#[track_caller]
fn is_as_listed(path: &str) {
    let found = [ALICE, BOB, 3000].map(|user| access_of(user, path));
    assert_eq!(
        found,
        [[true, true], [false, false], [true, false]],
        "{path}"
    );
}

/// The new file inherits nothing, or entries that say otherwise than those of the old file.
fn sed_keeps_a_denial(_: &Volume) -> Outcome {
    for (directory, inherited) in [("plain", ""), ("shared", ",A:f:2002:rwa,A:f:2001:r")] {
        directory_with(directory, &format!("A::EVERYONE@:rwaDxc{inherited}"))?;
        for editor in [USER, ALICE] {
            let path = &format!("{directory}/{editor}");
            file_with(path, LIST)?;
            chown(path, Some(USER), Some(USER))?;
            as_user(editor, || {
                run("sh", &["-c", "! sed -i s/c/C/ $0 2>&1 | grep .", path]).map(drop)
            })?;
            holds(path, b"Content")?;
            is_as_listed(path);
        }
    }
    Ok(())
}

fn a_copy_on_another_file_system_keeps_a_denial(_: &Volume) -> Outcome {
    file_with(FILE, LIST)?;
    rustix::mount::mount("tmpfs", "/tmp", "tmpfs", MountFlags::empty(), None)?;
    for (copy, script) in [
        ("/tmp/by-cp", "cp -a file $0 || true"),
        ("/tmp/by-rsync", "rsync -A file $0"),
        ("/tmp/file", "tar --acls -c file | tar --acls -x -C /tmp"),
    ] {
        run("sh", &["-c", script, copy])?;
        is_as_listed(copy);
    }
    Ok(())
}

fn follows_each_change_and_takes_a_right(_: &Volume) -> Outcome {
    let shown = || run("getfacl", &["-cn", FILE]).map(|text| text.trim().replace('\n', ","));
    file_with(FILE, "A::2001:rwa,A::2002:r,A::OWNER@:rwa")?;
    assert_eq!(
        shown()?,
        "user::rw-,user:2001:rw-,user:2002:r--,group::---,mask::rw-,other::---"
    );
    only_alice_may(Errno::ACCESS, || xattr(FILE, POSIX_ACL))?;
    chmod(FILE, 0o600)?;
    assert_eq!(shown()?, "user::rw-,group::---,other::---");
    assert!(!xattr_names(FILE)?.contains(&POSIX_ACL.into()));
    Ok(())
}

fn setfacl_changes_an_inherited_list(_: &Volume) -> Outcome {
    directory_with("dir", "D:f:3000:r,A:f:2001:rwaT,A::EVERYONE@:x")?;
    File::create("dir/file")?;
    run("setfacl", &["-m", "u:2002:r,o::r", "dir/file"])?;
    let found = [ALICE, BOB, 3000].map(|user| access_of(user, "dir/file"));
    assert_eq!(found, [[true, true], [true, false], [false, false]]);
    assert!(acl_of("dir/file")?.contains("A::2001:T,"));
    run("setfacl", &["-m", "u:2002:rw", "dir/file"])?;
    assert_eq!(access_of(BOB, "dir/file"), [true, true]);
    Ok(())
}

fn nfs_loses_no_denial(_: &Volume) -> Outcome {
    file_with(FILE, LIST)?;
    let remote = |name| format!("{CLIENT}/{name}");
    let before = acl_of(FILE)?;
    with_nfs(|| {
        is_as_listed(&remote(FILE));
        assert!(acl_of(&remote(FILE))?.contains("D::2002:r"));
        assert!(run("nfs4_setfacl", &["-a", "A::3000:wa", &remote(FILE)]).is_err());
        chmod(remote(FILE), 0o600)?;
        chmod(remote(FILE), 0o664)?;
        run("cp", &["-a", &remote(FILE), &remote("copy")]).map(drop)
    })?;
    assert_eq!(acl_of(FILE)?, before);
    is_as_listed("copy");
    Ok(())
}
