//! The list that the module shows, against what users can really do.

use std::os::unix::fs::chown;

use rustix::fs::{utimensat, AtFlags, Timespec, Timestamps, CWD};

use super::*;

pub const TESTS: &[Test] = &[
    amfs!(grants_what_each_call_allows),
    amfs!(granting_read_leaves_the_owner_its_attributes),
    amfs!(editing_a_directorys_list_keeps_a_file_from_being_deleted),
    amfs!(the_creators_entries_go_with_the_last_inheritable_one),
];

const EPOCH: Timespec = Timespec {
    tv_sec: 0,
    tv_nsec: 0,
};

/// Whether the first of the `shown` entries that has `right` and is about `user` allows it. Alice
/// owns the file, and it is in Bob's group.
fn grants(shown: &str, user: u32, right: char) -> bool {
    let decides = |entry: &&str| {
        let [_, flags, who, rights] = entry.split(':').collect::<Vec<_>>()[..] else {
            panic!("{entry} is no entry");
        };
        let is_about = match who {
            "OWNER@" => user == ALICE,
            "GROUP@" => user == BOB,
            _ => who == "EVERYONE@" || who == user.to_string(),
        };
        is_about && rights.contains(right) && !flags.contains('i')
    };
    shown
        .split(',')
        .find(decides)
        .is_some_and(|entry| entry.starts_with('A'))
}

/// Tries a call that takes `right` to [`FILE`], and changes nothing that a later call would notice.
fn try_to(right: char, list: &[u8]) -> std::io::Result<()> {
    match right {
        'r' => File::open(FILE).map(drop),
        'w' => open_with(FILE, OFlags::WRONLY).map(drop),
        'a' => open_with(FILE, OFlags::WRONLY | OFlags::APPEND).map(drop),
        'x' => Ok(rustix::fs::access(FILE, rustix::fs::Access::EXEC_OK)?),
        't' => fs::metadata(FILE).map(drop),
        'T' => Ok(utimensat(
            CWD,
            FILE,
            &Timestamps {
                last_access: EPOCH,
                last_modification: EPOCH,
            },
            AtFlags::empty(),
        )?),
        'n' => xattr(FILE, "user.tag").map(drop),
        'N' => set_xattr(FILE, "user.tag", b"1"),
        'c' => xattr(FILE, NFS4_ACL).map(drop),
        'C' => set_xattr(FILE, NFS4_ACL, list),
        _ => unreachable!(),
    }
}

fn grants_what_each_call_allows(_: &Volume) -> Outcome {
    let mut random = fastrand::Rng::with_seed(1);
    file_with(FILE, "A::OWNER@:r")?;
    set_xattr(FILE, "user.tag", b"1")?;
    chown(FILE, Some(ALICE), Some(BOB))?;
    for round in 0..24 {
        let mut entry = |_| {
            let who = ["OWNER@", "GROUP@", "EVERYONE@", "2002", "3000"][random.usize(..5)];
            let rights = String::from_iter("rwaxtTcC".chars().filter(|_| random.bool()));
            format!("{}::{who}:{rights}y", ["A", "A", "D"][random.usize(..3)])
        };
        set_acl(FILE, &Vec::from_iter((0..4).map(&mut entry)).join(","))?;
        if round % 3 > 0 {
            if round % 3 == 2 {
                rustix::fs::removexattr(FILE, NFS4_ACL)?;
            }
            chmod(FILE, random.u32(..0o1000))?;
        }
        let (shown, list) = (acl_of(FILE)?, xattr(FILE, NFS4_ACL)?);
        for user in [ALICE, BOB, 3000, 3001] {
            as_user(user, || {
                for right in "rwaxtTnNcC".chars() {
                    assert_eq!(
                        try_to(right, &list).is_ok(),
                        grants(&shown, user, right),
                        "{right} for {user} in {shown}"
                    );
                }
                Ok(())
            })?;
        }
    }
    Ok(())
}

/// The `R` of nfs4_setfacl includes `n`, after which that right is no longer presumed.
fn granting_read_leaves_the_owner_its_attributes(_: &Volume) -> Outcome {
    remount("acl=rich")?;
    create(FILE, b"")?;
    chown(FILE, Some(ALICE), None)?;
    run("nfs4_setfacl", &["-a", "A::2002:R", FILE])?;
    only_alice_may(Errno::ACCESS, || set_xattr(FILE, "user.tag", b"1"))?;
    as_user(ALICE, || Ok(xattr(FILE, "user.tag").map(drop)?))
}

fn editing_a_directorys_list_keeps_a_file_from_being_deleted(_: &Volume) -> Outcome {
    directory_with("dir", "A::2001:rwx,A::2002:rx")?;
    file_with("dir/kept", "D::EVERYONE@:d")?;
    create("dir/other", b"")?;
    run("nfs4_setfacl", &["-a", "A::3000:rx", "dir"])?;
    as_user(ALICE, || {
        fails(fs::remove_file("dir/kept"), Errno::ACCESS);
        Ok(fs::remove_file("dir/other")?)
    })
}

fn the_creators_entries_go_with_the_last_inheritable_one(_: &Volume) -> Outcome {
    directory_with("dir", "A:fd:2001:r,A::EVERYONE@:rx")?;
    assert!(acl_of("dir")?.contains("A:fni:OWNER@:"));
    run("nfs4_setfacl", &["-x", "A:fd:2001:rn", "dir"])?;
    create("plain", b"")?;
    create("dir/file", b"")?;
    assert_eq!(mode("dir/file")?, mode("plain")?);
    Ok(())
}
