//! Which checks read a list, and the memory that decoded lists take.

use super::*;
use crate::support::kernel::{drop_all_caches, kernel_memory};

pub const TESTS: &[Test] = &[
    amfs!(the_bits_answer_when_they_are_certain),
    amfs!(what_a_named_user_was_granted_is_theirs_alone_and_ends_with_the_list),
    amfs!(equal_lists_share_memory_and_give_it_back).mebibytes(64),
];

/// How many of `user`'s checks in `action` took a cached list, and how many read one.
fn lists_used(user: u32, action: impl Fn() -> Outcome) -> Outcome<(u64, u64)> {
    let start = counters(File::open(".")?)?;
    as_user(user, action)?;
    let used = counters(File::open(".")?)?.since(&start);
    assert!(used.checks_by_bits > 0);
    Ok((used.checks_by_cache, used.checks_from_media))
}

fn the_bits_answer_when_they_are_certain(volume: &Volume) -> Outcome {
    file_with("rich", "A::2001:wa,A::EVERYONE@:r")?;
    create("posix", b"")?;
    run("setfacl", &["-m", "u:2001:rw", "posix"])?;
    volume.remount()?;
    for path in ["rich", "posix"] {
        let plain_uses = || {
            fs::metadata(path)?;
            File::open(path)?;
            fails(
                rustix::fs::access(path, rustix::fs::Access::EXEC_OK),
                Errno::ACCESS,
            );
            Ok(())
        };
        let writing = || Ok(open(path).map(drop)?);
        assert_eq!(lists_used(BOB, plain_uses)?, (0, 0));
        assert_eq!(lists_used(ALICE, writing)?, (0, 1));
        assert_eq!(lists_used(ALICE, writing)?, (1, 0));
    }
    remount("acl_bits=off")?;
    assert_eq!(
        lists_used(BOB, || Ok(File::open("rich").map(drop)?))?,
        (1, 0)
    );
    Ok(())
}

fn what_a_named_user_was_granted_is_theirs_alone_and_ends_with_the_list(
    volume: &Volume,
) -> Outcome {
    let may_write = |user| as_user(user, || Ok(open("rich").map(drop)?));
    let may_not = |user| {
        as_user(user, || {
            let opened = rustix::fs::open("rich", rustix::fs::OFlags::WRONLY, 0.into());
            fails(opened, Errno::ACCESS);
            Ok(())
        })
    };
    file_with("rich", "A::2001:wa,A::EVERYONE@:r")?;
    volume.remount()?;
    // The first round reads the list on media, and the second the one that Bob has had decoded.
    for _ in 0..2 {
        may_write(ALICE)?;
        may_not(BOB)?;
    }
    run("nfs4_setfacl", &["-s", "A::2002:wa,A::EVERYONE@:r", "rich"])?;
    may_not(ALICE)?;
    may_write(BOB)?;
    run("chmod", &["600", "rich"])?;
    may_not(BOB)
}

fn equal_lists_share_memory_and_give_it_back(volume: &Volume) -> Outcome {
    const FILES: u32 = 400;
    // A decoded list of this many entries takes more than 16 KiB.
    const ENTRIES: u32 = 1500;
    remount("acl=rich")?;
    let growth = |dir: &str, first_id: fn(u32) -> u32| -> Outcome<[usize; 2]> {
        fs::create_dir(dir)?;
        for index in 0..FILES {
            let path = format!("{dir}/{index}");
            create(&path, b"")?;
            set_xattr(
                &path,
                NFS4_ACL,
                &changes::list_from(first_id(index), ENTRIES),
            )?;
        }
        drop_all_caches()?;
        let before = kernel_memory()?;
        // Only the whole list can show that it has nothing for Bob.
        as_user(BOB, || {
            for index in 0..FILES {
                let access =
                    rustix::fs::access(format!("{dir}/{index}"), rustix::fs::Access::READ_OK);
                fails(access, Errno::ACCESS);
            }
            Ok(())
        })?;
        let cached = kernel_memory()?;
        // An inode stays until its access time has been written.
        volume.sync()?;
        drop_all_caches()?;
        let left = kernel_memory()?;
        // The audit that follows each test would read every list in each of its forms.
        fs::remove_dir_all(dir)?;
        Ok([cached, left].map(|bytes| bytes.saturating_sub(before)))
    };
    let [cached, left] = growth("distinct", |index| 3000 + index)?;
    assert!(
        cached > 6 * MIB && left < cached / 3,
        "{cached}, then {left}"
    );
    let [shared, _] = growth("equal", |_| 3000)?;
    assert!(shared < cached / 3, "{shared} against {cached}");
    Ok(())
}
