//! A volume with POSIX ACLs is mounted with `acl=rich`.

use rustix::fs::{accessat, Access, AtFlags, CWD};
use rustix::process::{Gid, Uid};
use rustix::thread::{set_thread_groups, set_thread_res_gid, set_thread_res_uid};

use super::*;

pub const TESTS: &[Test] = &[
    amfs!(nobody_gains_or_loses_access),
    amfs!(a_conversion_is_stored_unseen_and_never_stale),
    amfs!(a_rich_list_replaces_posix_ones),
];

#[track_caller]
fn setfacl(entries: &str, path: &str) -> Outcome {
    run("setfacl", &["-m", entries, path]).map(drop)
}

/// What each of some callers may do with each file, in all seven ways of asking.
fn decisions(paths: &[String]) -> Vec<bool> {
    let callers = [
        (ALICE, &[][..]),
        (BOB, &[7, 8]),
        (BOB, &[0, 8]),
        (9, &[7]),
        (9, &[]),
    ];
    let ask = |(user, groups): (u32, &[u32])| {
        let groups: Vec<Gid> = groups.iter().copied().map(Gid::from_raw).collect();
        let (uid, gid) = (Uid::from_raw(user), Gid::from_raw(user));
        set_thread_groups(&groups).unwrap();
        set_thread_res_gid(gid, gid, gid).unwrap();
        set_thread_res_uid(uid, uid, uid).unwrap();
        let may =
            |path, bits| accessat(CWD, path, Access::from_bits_retain(bits), AtFlags::empty());
        let all = paths
            .iter()
            .flat_map(|path| (1..8).map(move |bits| may(path, bits).is_ok()));
        all.collect::<Vec<_>>()
    };
    let in_thread = |caller| std::thread::scope(|scope| scope.spawn(|| ask(caller)).join());
    callers
        .into_iter()
        .flat_map(|caller| in_thread(caller).unwrap())
        .collect()
}

fn nobody_gains_or_loses_access(volume: &Volume) -> Outcome {
    let lists = [
        "u:2001:rw,g::r,o::-",
        "u:2001:-,g:7:rwx,m::rx,o::r",
        // No rich list equals this one: Bob may read, and may write, but not both at once.
        "g::-,g:7:r,g:8:w,o::x",
        "u:2001:rwx,g:8:r,m::-,o::rw",
    ];
    let paths: Vec<String> = (0..lists.len()).map(|index| index.to_string()).collect();
    for (path, entries) in paths.iter().zip(lists) {
        create(path, b"")?;
        setfacl(entries, path)?;
    }
    // The kernel's own evaluation is the reference.
    remount("acl_bits=off")?;
    let expected = decisions(&paths);
    assert!(expected.contains(&true) && expected.contains(&false));
    for options in [
        "acl=posix",
        "acl=rich",
        "acl=rich,acl_bits=off,acl_store=0",
        "acl=rich",
    ] {
        volume.remount()?;
        remount(options)?;
        assert_eq!(decisions(&paths), expected, "{options}");
    }
    assert!(acl_of("0")?.contains(",A::2001:rwatnNcy,"));
    Ok(())
}

fn a_conversion_is_stored_unseen_and_never_stale(volume: &Volume) -> Outcome {
    let root = File::open(".")?;
    for (path, entries) in [("small", "u:2001:r"), ("large", "u:2001:r,u:1:r")] {
        create(path, b"")?;
        chmod(path, 0o600)?;
        setfacl(entries, path)?;
    }
    remount("acl=rich,acl_store=6")?;
    let visible = || Outcome::Ok((xattr_names("large")?, fs::metadata("large")?.ctime_nsec()));
    let before = visible()?;
    for (path, is_stored) in [("small", false), ("large", true)] {
        let start = counters(&root)?;
        only_alice_may(Errno::ACCESS, || open_with(path, OFlags::RDONLY))?;
        assert_eq!(counters(&root)?.since(&start).fences > 0, is_stored);
    }
    assert_eq!(visible()?, before);

    drop(root);
    setfacl("u:2001:-,u:2002:r", "large")?;
    volume.remount()?;
    remount("acl=rich")?;
    as_user(BOB, || holds("large", b""))?;
    as_user(ALICE, || {
        fails(fs::read("large"), Errno::ACCESS);
        Ok(())
    })
}

fn a_rich_list_replaces_posix_ones(_: &Volume) -> Outcome {
    fs::create_dir("dir")?;
    setfacl("u:2001:rwx,d:u:2001:rw", "dir")?;
    remount("acl=rich")?;
    File::create("dir/posix")?;
    assert_eq!(xattr_names("dir/posix")?, ["system.posix_acl_access"]);

    run("nfs4_setfacl", &["-a", "D:f:2002:r", "dir"])?;
    assert_eq!(xattr_names("dir")?, ACL_NAMES);
    only_alice_may(Errno::ACCESS, || fs::read_dir("dir"))?;
    File::create("dir/rich")?;
    only_alice_may(Errno::ACCESS, || open("dir/rich"))?;

    // A POSIX list in its place would drop what only a rich one can express.
    assert!(setfacl("u:5:r", "dir").is_err());
    rustix::fs::removexattr("dir", NFS4_ACL)?;
    setfacl("u:5:r", "dir")
}
