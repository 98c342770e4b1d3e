//! Each right to a file, granted to Alice and not to Bob.

use std::fs::FileTimes;
use std::os::unix::fs::chown;
use std::process::Command;
use std::time::UNIX_EPOCH;

use rustix::fs::{utimensat, AtFlags, Timespec, Timestamps, CWD, UTIME_NOW};

use super::*;
use crate::support::process::USER;
use crate::volume::stacking::with_idmapped_view;

pub const TESTS: &[Test] = &[
    amfs!(to_data_follow_the_order),
    amfs!(to_execute),
    amfs!(to_attributes),
    amfs!(to_named_attributes),
    amfs!(to_the_list),
    amfs!(to_take_ownership),
    amfs!(to_search_hold_whatever_the_mode_shows),
    amfs!(follow_an_idmapped_mount),
];

fn to_data_follow_the_order(volume: &Volume) -> Outcome {
    file_with("read", "D::2002:r,A::EVERYONE@:r,D::2001:r")?;
    file_with("write", "A:g:2001:w,D::EVERYONE@:w,A::2002:w")?;
    assert_eq!((mode("read")?, mode("write")?), (0o444, 0o020));
    let check = || {
        only_alice_may(Errno::ACCESS, || fs::read("read"))?;
        only_alice_may(Errno::ACCESS, || open_with("write", OFlags::WRONLY))?;
        as_user(ALICE, || {
            fails(open("read"), Errno::ACCESS);
            fails(open("write"), Errno::ACCESS);
            Ok(())
        })
    };
    check()?;
    // This mount is without `acl=rich`.
    volume.remount()?;
    check()?;
    assert_eq!(
        acl_of("read")?,
        "A::OWNER@:tTcCoy,D::2002:rn,A::EVERYONE@:rtny,D::2001:rn"
    );
    open("write").map(drop).map_err(Into::into)
}

fn to_execute(_: &Volume) -> Outcome {
    remount("acl=rich")?;
    fs::copy("/usr/bin/true", FILE)?;
    set_acl(FILE, "A::2001:x,A::EVERYONE@:r")?;
    let start = || Command::new("./file").status();
    only_alice_may(Errno::ACCESS, start)?;
    // Root may run what anybody may run, and nothing else.
    assert!(start()?.success());
    set_acl(FILE, "A::EVERYONE@:r")?;
    fails(start(), Errno::ACCESS);
    Ok(())
}

/// Sets the times of [`FILE`] to now.
fn touch() -> std::io::Result<()> {
    let now = Timespec {
        tv_sec: 0,
        tv_nsec: UTIME_NOW,
    };
    let times = Timestamps {
        last_access: now,
        last_modification: now,
    };
    Ok(utimensat(CWD, FILE, &times, AtFlags::empty())?)
}

fn to_attributes(_: &Volume) -> Outcome {
    file_with(FILE, "D::2002:t,A::2001:T,A::EVERYONE@:rw")?;
    only_alice_may(Errno::ACCESS, || fs::metadata(FILE))?;
    let times = FileTimes::new().set_modified(UNIX_EPOCH);
    only_alice_may(Errno::PERM, || File::open(FILE)?.set_times(times))?;
    assert_eq!(fs::metadata(FILE)?.mtime(), 0);

    // The VFS asks the same before setting the times to now as before changing an attribute.
    set_acl(FILE, "A::2001:TN,A::EVERYONE@:r")?;
    only_alice_may(Errno::ACCESS, touch)?;
    assert_ne!(fs::metadata(FILE)?.mtime(), 0);
    as_user(ALICE, || {
        fails(set_xattr(FILE, "user.note", b"x"), Errno::ACCESS);
        fails(
            open_with(FILE, OFlags::RDONLY | OFlags::TRUNC),
            Errno::ACCESS,
        );
        Ok(())
    })?;
    Ok(())
}

fn to_named_attributes(_: &Volume) -> Outcome {
    file_with(FILE, "A::2001:nN,A::EVERYONE@:rw")?;
    only_alice_may(Errno::ACCESS, || set_xattr(FILE, "user.note", b"x"))?;
    only_alice_may(Errno::ACCESS, || xattr(FILE, "user.note"))?;
    // A list that is silent on them leaves them to the rights to the data.
    set_acl(FILE, "A::2001:rw")?;
    only_alice_may(Errno::ACCESS, || set_xattr(FILE, "user.note", b"y"))
}

fn to_the_list(_: &Volume) -> Outcome {
    file_with(FILE, "A::2001:cC,A::EVERYONE@:rwa")?;
    let value = xattr(FILE, NFS4_ACL)?;
    only_alice_may(Errno::ACCESS, || xattr(FILE, NFS4_ACL))?;
    only_alice_may(Errno::PERM, || set_xattr(FILE, NFS4_ACL, &value))?;
    as_user(BOB, || {
        fails(rustix::fs::removexattr(FILE, NFS4_ACL), Errno::PERM);
        Ok(())
    })?;
    as_user(ALICE, || {
        fails(chmod(FILE, 0o4666), Errno::PERM);
        Ok(())
    })?;
    only_alice_may(Errno::PERM, || chmod(FILE, 0o660))?;

    // The owner cannot be locked out, and a file with only a mode is not for others to change.
    chown(FILE, Some(BOB), None)?;
    as_user(BOB, || {
        set_acl(FILE, "D::EVERYONE@:rwaxdtTcCo")?;
        set_acl(FILE, "A::OWNER@:rwa,A::EVERYONE@:rwac")
    })?;
    as_user(ALICE, || {
        fails(set_xattr(FILE, NFS4_ACL, &value), Errno::PERM);
        Ok(())
    })
}

fn to_take_ownership(_: &Volume) -> Outcome {
    file_with(FILE, "A::2001:o,A::OWNER@:rwax")?;
    chmod(FILE, 0o4770)?;
    let before = acl_of(FILE)?;
    as_user(ALICE, || {
        fails(chown(FILE, None, None), Errno::PERM);
        fails(chown(FILE, Some(BOB), None), Errno::PERM);
        fails(chown(FILE, None, Some(BOB)), Errno::PERM);
        Ok(())
    })?;
    let me = || Some(rustix::process::getuid().as_raw());
    only_alice_may(Errno::PERM, || chown(FILE, me(), me()))?;
    assert_eq!((owner(FILE)?, mode(FILE)?), ((ALICE, ALICE), 0o770));
    assert_eq!(acl_of(FILE)?, before);
    // OWNER@ is now Alice.
    only_alice_may(Errno::ACCESS, || open(FILE))
}

/// A path walk skips the check of a directory that the mode lets everybody search.
fn to_search_hold_whatever_the_mode_shows(volume: &Volume) -> Outcome {
    remount("acl=rich")?;
    fs::create_dir("dir")?;
    create("dir/file", b"")?;
    as_user(BOB, || holds("dir/file", b""))?;
    set_acl("dir", "D::2002:rx,A::EVERYONE@:rx")?;
    assert_eq!(mode("dir")?, 0o555);
    for _ in 0..2 {
        only_alice_may(Errno::ACCESS, || fs::metadata("dir/file"))?;
        only_alice_may(Errno::ACCESS, || fs::read_dir("dir"))?;
        volume.remount()?;
    }
    Ok(())
}

/// The view shows the volume's user 0 as [`USER`].
fn follow_an_idmapped_mount(_: &Volume) -> Outcome {
    with_idmapped_view(|| {
        directory_with("stored/dir", "A::1:wx,A::2:Dx")?;
        let (adder, remover) = (USER + 1, USER + 2);
        as_user(adder, || {
            create("view/dir/file", b"")?;
            fails(create("stored/dir/other", b""), Errno::ACCESS);
            fails(fs::create_dir("view/dir/other"), Errno::ACCESS);
            Ok(())
        })?;
        as_user(remover, || {
            fails(fs::remove_file("stored/dir/file"), Errno::ACCESS);
            fails(create("view/dir/other", b""), Errno::ACCESS);
            Ok(fs::remove_file("view/dir/file")?)
        })
    })
}
