//! A read-only mount writes nothing.

use amfs_abi::Shutdown;
use rustix::mount::MountFlags;

use crate::support::prelude::*;
use crate::support::volume::DEVICE;

pub const TESTS: &[Test] = &[
    portable!(refuses_changes),
    portable!(leaves_a_clean_volume_as_it_was),
    amfs!(leaves_an_unrecovered_volume_as_it_was),
    portable!(remounts_there_and_back),
    amfs!(recovers_on_turning_writable),
];

fn mount_read_only(volume: &Volume) -> Outcome {
    volume.unmount()?;
    Ok(volume.mount_with(DEVICE, MountFlags::RDONLY | MountFlags::STRICTATIME, "")?)
}

fn refuses_changes(volume: &Volume) -> Outcome {
    create(FILE, b"")?;
    mount_read_only(volume)?;
    fails(open(FILE), Errno::ROFS);
    fails(create("other", b""), Errno::ROFS);
    fails(fs::remove_file(FILE), Errno::ROFS);
    fails(set_xattr(FILE, "user.name", b""), Errno::ROFS);
    let root = File::open(".")?;
    fails(crate::support::calls::set_label(&root, "x"), Errno::ROFS);
    Ok(())
}

/// Mounts read-only, reads the file in every way, and compares the device before and after.
#[track_caller]
fn writes_nothing(volume: &Volume, content: &[u8]) -> Outcome {
    let image = || get(&File::open(DEVICE)?, 0, 32 * MIB);
    volume.unmount()?;
    let before = image()?;
    volume.mount_with(DEVICE, MountFlags::RDONLY | MountFlags::STRICTATIME, "")?;
    assert_eq!(names(".")?, [FILE]);
    holds(FILE, content)?;
    let map = Mapping::private(File::open(FILE)?, content.len())?;
    same(&map.bytes(0, content.len()), content);
    map.store(0, 1);
    drop(map);
    File::open(FILE)?.sync_all()?;
    volume.sync()?;
    volume.unmount()?;
    same(&image()?, &before);
    Ok(volume.mount()?)
}

fn leaves_a_clean_volume_as_it_was(volume: &Volume) -> Outcome {
    let (_, content) = sample(4)?;
    writes_nothing(volume, &content)
}

/// Loses power with an orphan of 4 MiB open, and returns what the one named file holds.
fn crash_with_an_orphan(volume: &Volume) -> Outcome<Vec<u8>> {
    let _orphan = create("orphan", &vec![1; 4 * MIB])?;
    fs::remove_file("orphan")?;
    let (file, mut content) = sample(4)?;
    put(&file, 10, b"last")?;
    overlay(&mut content, 10, b"last");
    volume.shut_down(Shutdown::NoLogFlush)?;
    Ok(content)
}

fn leaves_an_unrecovered_volume_as_it_was(volume: &Volume) -> Outcome {
    writes_nothing(volume, &crash_with_an_orphan(volume)?)
}

fn remounts_there_and_back(volume: &Volume) -> Outcome {
    let file = create(FILE, b"old")?;
    Mapping::shared(&file, PAGE)?.write(0, b"new");
    fails(volume.reconfigure(MountFlags::RDONLY), Errno::BUSY);
    drop(file);
    volume.reconfigure(MountFlags::RDONLY)?;
    fails(create("other", b""), Errno::ROFS);
    volume.reconfigure(MountFlags::empty())?;
    create("other", b"")?;
    volume.cut_power(())?;
    holds(FILE, b"new")
}

fn recovers_on_turning_writable(volume: &Volume) -> Outcome {
    let free = volume.free_bytes()?;
    let content = crash_with_an_orphan(volume)?;
    mount_read_only(volume)?;
    holds(FILE, &content)?;
    volume.reconfigure(MountFlags::empty())?;
    volume.regains(free - MIB)?;
    create("other", b"written")?;
    volume.cut_power(())?;
    holds("other", b"written")
}
