//! `AMFS_IOC_MARK`, `AMFS_IOC_GET_CHANGES` and `AMFS_IOC_GET_HISTORY`.

use std::collections::BTreeSet;
use std::io;

use amfs_abi::{changes, history, mark, Continuity, Mark};
use rustix::mount::MountFlags;

use crate::support::calls::{freeze, thaw};
use crate::support::prelude::*;
use crate::support::process::{alongside, as_user, USER};
use crate::support::volume::DEVICE;

pub const TESTS: &[Test] = &[
    amfs!(every_kind_of_change_is_listed),
    amfs!(a_section_is_listed_once_it_commits),
    amfs!(no_commit_slips_between_two_marks),
    amfs!(a_mark_outlasts_a_crash_but_no_rollback).mebibytes(16),
    amfs!(needs_privilege_and_no_write_access),
    amfs!(a_volume_that_cannot_be_written_gives_an_exact_mark),
    amfs!(any_user_may_check_the_history),
];

fn now() -> io::Result<Mark> {
    mark(File::open(".")?)
}

fn since(mark: &Mark) -> io::Result<BTreeSet<u64>> {
    let found = changes(File::open(".")?, mark)?;
    Ok(found.iter().map(|change| change.inode).collect())
}

fn inodes(paths: &[&str]) -> io::Result<BTreeSet<u64>> {
    paths
        .iter()
        .map(|path| Ok(fs::symlink_metadata(path)?.ino()))
        .collect()
}

fn every_kind_of_change_is_listed(volume: &Volume) -> Outcome {
    fs::create_dir_all("a/b")?;
    let (file, _) = sample(2)?;
    let map = Mapping::shared(&file, PAGE)?;
    let old = fs::FileTimes::new().set_modified(file.metadata()?.modified()?);
    let lists = |paths: &[&str], change: &dyn Fn() -> Outcome| -> Outcome {
        let mark = now()?;
        change()?;
        volume.sync()?;
        assert_eq!(since(&mark)?, inodes(paths)?);
        Ok(())
    };
    lists(&[], &|| Ok(get(&file, 0, 1).map(drop)?))?;
    lists(&[FILE], &|| {
        Ok(put(&file, 0, b"x").and(file.set_times(old))?)
    })?;
    for value in [1, 2] {
        lists(&[FILE], &|| {
            map.store(0, value);
            Ok(())
        })?;
    }
    lists(&[FILE], &|| Ok(allocate(&file, PUNCH_HOLE, PAGE, PAGE)?))?;
    lists(&[FILE], &|| Ok(chmod(FILE, 0o600)?))?;
    lists(&[FILE], &|| Ok(set_xattr(FILE, "user.a", b"1")?))?;
    lists(&[FILE], &|| {
        run("setfacl", &["-m", "u:7:r", FILE]).map(drop)
    })?;
    lists(&[FILE, "a"], &|| Ok(fs::hard_link(FILE, "a/link")?))?;
    lists(&[FILE, "a"], &|| Ok(fs::remove_file("a/link")?))?;
    lists(&[".", "a", "c"], &|| Ok(fs::rename("a/b", "c")?))?;
    lists(&["."], &|| Ok(fs::remove_dir("c")?))?;
    assert_eq!(since(&Mark::default())?, inodes(&[".", "a", FILE])?);
    Ok(())
}

fn a_section_is_listed_once_it_commits(volume: &Volume) -> Outcome {
    let (file, _) = sample(1)?;
    fbegin(&file)?;
    put(&file, 0, b"x")?;
    let mark = now()?;
    volume.sync()?;
    assert_eq!(since(&mark)?, inodes(&[])?);
    file.sync_all()?;
    assert_eq!(since(&mark)?, inodes(&[FILE])?);
    Ok(())
}

/// A reader that follows the listings must see each file with its byte.
fn no_commit_slips_between_two_marks(_: &Volume) -> Outcome {
    let (root, mut last) = (File::open(".")?, now()?);
    let mut seen = BTreeSet::new();
    let mut follow = || -> Outcome {
        let next = mark(&root)?;
        let found = changes(&root, &std::mem::replace(&mut last, next))?;
        seen.extend(
            found
                .iter()
                .filter(|file| file.size == 1)
                .map(|file| file.inode),
        );
        Ok(())
    };
    let names: Vec<String> = (0..1500).map(|index| index.to_string()).collect();
    alongside(&mut follow, || {
        Ok(names.iter().try_for_each(|name| fs::write(name, b"x"))?)
    })?;
    follow()?;
    assert_eq!(
        seen,
        inodes(&Vec::from_iter(names.iter().map(String::as_str)))?
    );
    Ok(())
}

fn a_mark_outlasts_a_crash_but_no_rollback(volume: &Volume) -> Outcome {
    let older = now()?;
    let image = get(&open_with(DEVICE, OFlags::RDONLY)?, 0, 16 * MIB)?;
    sample(1)?;
    let newer = now()?;
    volume.cut_power(())?;
    assert_eq!(since(&older)?, inodes(&[".", FILE])?);
    assert_eq!(since(&newer)?, inodes(&[])?);
    fails(
        since(&Mark {
            uuid: [1; 16],
            ..newer
        }),
        Errno::STALE,
    );

    volume.unmount()?;
    let device = open(DEVICE)?;
    drop_cache(&device)?;
    put(&device, 0, &image)?;
    device.sync_all()?;
    volume.mount()?;
    assert_eq!(since(&older)?, inodes(&[])?);
    fails(since(&newer), Errno::STALE);
    Ok(())
}

fn needs_privilege_and_no_write_access(volume: &Volume) -> Outcome {
    as_user(USER, || {
        fails(now(), Errno::PERM);
        fails(since(&Mark::default()), Errno::PERM);
        Ok(())
    })?;
    let last = now()?;
    fails(since(&Mark { flags: 1, ..last }), Errno::INVAL);
    volume.reconfigure(MountFlags::RDONLY)?;
    assert_eq!(now()?, last);
    Ok(volume.reconfigure(MountFlags::empty())?)
}

/// A lower mark would also be known to an image from before the last change.
fn a_volume_that_cannot_be_written_gives_an_exact_mark(volume: &Volume) -> Outcome {
    let is_exact = |older: Mark| -> Outcome {
        assert_eq!(since(&older)?, inodes(&[FILE])?);
        assert_eq!(since(&now()?)?, inodes(&[])?);
        Ok(())
    };
    let change = || -> io::Result<Mark> {
        let older = now()?;
        fs::write(FILE, b"x").map(|()| older)
    };
    change()?;

    let older = change()?;
    freeze(&File::open(".")?)?;
    let frozen = is_exact(older);
    thaw(&File::open(".")?)?;
    frozen?;

    let older = change()?;
    volume.reconfigure(MountFlags::RDONLY)?;
    is_exact(older)?;
    volume.reconfigure(MountFlags::empty())?;

    let older = change()?;
    volume.unmount()?;
    volume.mount_with(DEVICE, MountFlags::RDONLY, "")?;
    is_exact(older)?;
    Ok(volume.remount()?)
}

fn any_user_may_check_the_history(_: &Volume) -> Outcome {
    let root = File::open(".")?;
    as_user(USER, || {
        let (continuity, mark) = history(&root, &Mark::default())?;
        assert_eq!(continuity, Continuity::Unbroken);
        assert_eq!(history(&root, &mark)?, (Continuity::Unbroken, mark));
        let (uuid, change) = ([1; 16], mark.change + 1);
        for unknown in [Mark { uuid, ..mark }, Mark { change, ..mark }] {
            assert_eq!(history(&root, &unknown)?.0, Continuity::Diverged);
        }
        fails(history(&root, &Mark { flags: 1, ..mark }), Errno::INVAL);
        Ok(())
    })
}
