//! The inode flags that `chattr` sets.

use std::io::Write;

use rustix::fs::{ioctl_getflags, ioctl_setflags, statx, IFlags, CWD};
use rustix::fs::{AtFlags, StatxAttributes, StatxFlags};

use crate::support::calls::read_into;
use crate::support::prelude::*;
use crate::support::process::{as_user, USER};

pub const TESTS: &[Test] = &[
    portable!(immutable_file_refuses_every_change),
    amfs!(immutable_file_takes_no_store),
    portable!(immutable_directory_refuses_new_names),
    portable!(append_only_file_only_grows),
    portable!(no_atime_stops_access_times),
    portable!(common_flags_are_kept_and_inherited),
    portable!(protection_needs_privilege),
];

fn flags(path: &str) -> Outcome<IFlags> {
    Ok(ioctl_getflags(File::open(path)?)?)
}

fn set(path: &str, changed: IFlags, value: bool) -> std::io::Result<()> {
    let file = File::open(path)?;
    let mut flags = ioctl_getflags(&file)?;
    flags.set(changed, value);
    Ok(ioctl_setflags(&file, flags)?)
}

fn attributes(path: &str) -> Outcome<StatxAttributes> {
    Ok(statx(CWD, path, AtFlags::empty(), StatxFlags::empty())?.stx_attributes)
}

#[track_caller]
fn is_protected() {
    fails(open(FILE), Errno::PERM);
    fails(fs::remove_file(FILE), Errno::PERM);
    fails(fs::rename(FILE, "other"), Errno::PERM);
    fails(fs::hard_link(FILE, "other"), Errno::PERM);
    fails(chmod(FILE, 0o600), Errno::PERM);
    fails(set_xattr(FILE, "user.name", b""), Errno::PERM);
}

fn immutable_file_refuses_every_change(volume: &Volume) -> Outcome {
    let (earlier, content) = sample(1)?;
    set(FILE, IFlags::IMMUTABLE, true)?;
    fails(put(&earlier, 0, b"x"), Errno::PERM);
    fails(resize(&earlier, 0), Errno::PERM);
    fails(allocate(&earlier, PUNCH_HOLE, 0, PAGE), Errno::PERM);
    drop(earlier);
    volume.remount()?;
    is_protected();
    assert!(attributes(FILE)?.contains(StatxAttributes::IMMUTABLE));
    holds(FILE, &content)?;
    set(FILE, IFlags::IMMUTABLE, false)?;
    Ok(fs::remove_file(FILE)?)
}

fn immutable_file_takes_no_store(_: &Volume) -> Outcome {
    let map = Mapping::shared(create(FILE, &[0; 2 * PAGE])?, 2 * PAGE)?;
    map.store(0, 0);
    set(FILE, IFlags::IMMUTABLE, true)?;
    // The first page was writable in the page table. A system call turns the fault into an error.
    for offset in [0, PAGE] {
        let source = File::open("/dev/urandom")?;
        fails(
            read_into(&source, 0, &map, offset..offset + 8),
            Errno::FAULT,
        );
    }
    holds(FILE, &[0; 2 * PAGE])
}

fn immutable_directory_refuses_new_names(_: &Volume) -> Outcome {
    create(FILE, b"")?;
    set(".", IFlags::IMMUTABLE, true)?;
    fails(create("other", b""), Errno::PERM);
    fails(fs::remove_file(FILE), Errno::PERM);
    Ok(())
}

fn append_only_file_only_grows(volume: &Volume) -> Outcome {
    create(FILE, b"first")?;
    set(FILE, IFlags::APPEND, true)?;
    volume.remount()?;
    is_protected();
    assert!(attributes(FILE)?.contains(StatxAttributes::APPEND));
    let mut file = open_with(FILE, OFlags::RDWR | OFlags::APPEND)?;
    file.write_all(b" second")?;
    fails(resize(&file, 0), Errno::PERM);
    fails(Mapping::shared(&file, PAGE), Errno::ACCESS);
    holds(FILE, b"first second")
}

fn no_atime_stops_access_times(_: &Volume) -> Outcome {
    create(FILE, b"data")?;
    set(FILE, IFlags::NOATIME, true)?;
    let before = times(FILE)?;
    tick();
    holds(FILE, b"data")?;
    assert_eq!(times(FILE)?, before);
    Ok(())
}

fn common_flags_are_kept_and_inherited(volume: &Volume) -> Outcome {
    let inherited = IFlags::NODUMP | IFlags::NOATIME | IFlags::SYNC;
    fs::create_dir("directory")?;
    set("directory", inherited | IFlags::DIRSYNC, true)?;
    create("directory/file", b"")?;
    volume.remount()?;
    assert!(flags("directory")?.contains(inherited | IFlags::DIRSYNC));
    assert!(flags("directory/file")?.contains(inherited));
    assert!(attributes("directory/file")?.contains(StatxAttributes::NODUMP));
    Ok(())
}

fn protection_needs_privilege(_: &Volume) -> Outcome {
    chmod(".", 0o777)?;
    as_user(USER, || {
        create(FILE, b"")?;
        fails(set(FILE, IFlags::IMMUTABLE, true), Errno::PERM);
        fails(set(FILE, IFlags::APPEND, true), Errno::PERM);
        Ok(set(FILE, IFlags::NODUMP, true)?)
    })
}
