//! Formatting, mounting, and loading the module.

use std::io::Read;

use amfs_abi::SUPER_MAGIC;
use rustix::mount::{fsconfig_create, fsconfig_set_string, fsopen, FsOpenFlags, MountFlags};

use crate::support::calls::set_partition;
use crate::support::kernel::Log;
use crate::support::prelude::*;
use crate::support::process::Undo;
use crate::support::volume::{FileSystem, DEVICE, SPARE_DEVICE};

pub const TESTS: &[Test] = &[
    amfs!(statfs_describes_the_volume),
    amfs!(unformatted_device_is_named),
    amfs!(small_device_is_named),
    amfs!(newer_format_is_named),
    amfs!(damaged_superblock_is_named),
    amfs!(device_without_dax_is_named),
    amfs!(wrong_options_are_named),
    amfs!(copy_mounts_at_another_address),
    amfs!(smallest_volume_works).mebibytes(16),
    amfs!(module_unloads_only_when_unused),
    amfs!(mkfs_spares_a_file_system_unless_forced),
    amfs!(mkfs_spares_a_mounted_volume),
    amfs!(fsck_rejects_a_wiped_volume),
];

fn statfs_describes_the_volume(volume: &Volume) -> Outcome {
    let before = rustix::fs::statfs(".")?;
    assert_eq!(before.f_type, i64::from(SUPER_MAGIC));
    assert_eq!((before.f_bsize, before.f_namelen), (PAGE as i64, 255));
    assert!((24 * MIB..=32 * MIB).contains(&(before.f_blocks as usize * PAGE)));
    assert!(before.f_bavail <= before.f_bfree && before.f_bfree < before.f_blocks);
    sample(256)?;
    let used = before.f_bfree as usize * PAGE - volume.free_bytes()?;
    assert!((MIB..MIB + 16 * PAGE).contains(&used), "{used} bytes used");
    Ok(())
}

/// Asserts that a mount fails, and that the context's log or the kernel's mentions `cause`.
#[track_caller]
pub fn is_refused(device: &str, options: &[(&str, &str)], cause: &str) -> Outcome {
    let mut log = Log::follow()?;
    let mut context = File::from(fsopen("amfs", FsOpenFlags::FSOPEN_CLOEXEC)?);
    let mut parameters = options.iter().copied().chain([("source", device)]);
    let set = |(key, value)| fsconfig_set_string(&context, key, value);
    let mounted = parameters
        .try_for_each(set)
        .and_then(|()| fsconfig_create(&context));
    assert!(mounted.is_err(), "{device} was mounted");
    let mut messages = log.news()?;
    let mut message = [0; 1024];
    while let Ok(len) = context.read(&mut message) {
        messages += &String::from_utf8_lossy(&message[..len]);
    }
    assert!(messages.contains(cause), "no {cause:?} in {messages:?}");
    // The device may hold data that a repair or another command would bring back.
    assert!(!messages.contains("mkfs"), "{messages:?}");
    Ok(())
}

/// Replaces the start of the spare device.
fn write_spare(bytes: &[u8]) -> Outcome {
    let device = open(SPARE_DEVICE)?;
    put(&device, 0, bytes)?;
    Ok(device.sync_all()?)
}

fn unformatted_device_is_named(_: &Volume) -> Outcome {
    // This wipes the end of the device, where another test may have left a cold header.
    FileSystem::Amfs.format(SPARE_DEVICE, Some(16))?;
    write_spare(&vec![0; 16 * MIB])?;
    is_refused(SPARE_DEVICE, &[], "not formatted")?;
    FileSystem::Ext4.format(SPARE_DEVICE, Some(16))?;
    is_refused(SPARE_DEVICE, &[], "not formatted")
}

/// Runs `body` on a partition of the spare device.
fn with_partition(start: usize, len: usize, body: impl FnOnce(&str) -> Outcome) -> Outcome {
    let disk = File::open(SPARE_DEVICE)?;
    set_partition(&disk, Some(start..start + len))?;
    let _remove = Undo(|| Ok(set_partition(&disk, None)?));
    body(&format!("{SPARE_DEVICE}p1"))
}

fn small_device_is_named(volume: &Volume) -> Outcome {
    volume.fs.format(SPARE_DEVICE, Some(32))?;
    with_partition(0, MIB, |device| is_refused(device, &[], "too small"))?;
    with_partition(0, 24 * MIB, |device| is_refused(device, &[], "too small"))
}

/// Formats the spare device, and adds one to a byte of its superblock.
fn alter_superblock(offset: usize) -> Outcome {
    FileSystem::Amfs.format(SPARE_DEVICE, Some(16))?;
    let mut superblock = get(&File::open(SPARE_DEVICE)?, 0, PAGE)?;
    superblock[offset] = superblock[offset].wrapping_add(1);
    write_spare(&superblock)
}

fn newer_format_is_named(_: &Volume) -> Outcome {
    // The version has this place in every format, and is read before the checksum.
    const VERSION: usize = 4;
    alter_superblock(VERSION)?;
    is_refused(SPARE_DEVICE, &[], "newer format")
}

fn damaged_superblock_is_named(_: &Volume) -> Outcome {
    alter_superblock(50)?;
    is_refused(SPARE_DEVICE, &[], "superblock is damaged")?;
    write_spare(&[0; PAGE])?;
    is_refused(SPARE_DEVICE, &[], "run fsck.amfs")
}

fn device_without_dax_is_named(volume: &Volume) -> Outcome {
    resize(&create("image", b"")?, 16 * MIB)?;
    volume.fs.format("image", None)?;
    let device = run("losetup", &["--find", "--show", "image"])?;
    let _detach = Undo(|| run("losetup", &["--detach", device.trim()]).map(drop));
    is_refused(device.trim(), &[], "DAX")
}

fn wrong_options_are_named(volume: &Volume) -> Outcome {
    volume.fs.format(SPARE_DEVICE, Some(16))?;
    is_refused(SPARE_DEVICE, &[("nonsense", "1")], "nonsense")?;
    for (option, value) in [
        ("acl", "nfs4"),
        ("acl_bits", "1"),
        ("acl_store", "many"),
        ("cold", ""),
        ("dax", "never"),
        ("errors", "ignore"),
        ("mmap", ""),
        ("prealloc", ""),
        ("prefault", "lots"),
        ("region", "2X"),
        ("watermark", "-1"),
    ] {
        is_refused(SPARE_DEVICE, &[(option, value)], &format!("{option} needs"))?;
    }
    Ok(())
}

fn copy_mounts_at_another_address(volume: &Volume) -> Outcome {
    sample(100)?;
    let original = volume.snapshot()?;
    volume.unmount()?;
    let image = get(&File::open(DEVICE)?, 0, 32 * MIB)?;
    with_partition(3 * MIB, 32 * MIB, |device| {
        put(&open(device)?, 0, &image)?;
        volume.mount_with(device, MountFlags::empty(), "")?;
        let _unmount = Undo(|| Ok(volume.unmount()?));
        original.assert_same(&volume.snapshot()?);
        let mapped = Mapping::read_only(File::open(FILE)?, 100 * PAGE)?;
        holds(FILE, &mapped.bytes(0, 100 * PAGE))
    })?;
    Ok(volume.mount()?)
}

fn smallest_volume_works(volume: &Volume) -> Outcome {
    let stored = fill(&create(FILE, b"")?, 1)?;
    assert!(stored > 8 * MIB, "only {stored} bytes fit");
    assert!(volume.fs.format(SPARE_DEVICE, Some(15)).is_err());
    Ok(())
}

fn module_unloads_only_when_unused(volume: &Volume) -> Outcome {
    let is_known = || fs::read_to_string("/proc/filesystems").map(|list| list.contains("\tamfs\n"));
    let (file, _) = sample(1)?;
    Mapping::shared(file, PAGE)?.write(0, b"stored");
    assert!(run("rmmod", &["amfs"]).is_err());
    volume.unmount()?;
    run("rmmod", &["amfs"])?;
    assert!(!is_known()?);
    run("modprobe", &["amfs"])?;
    assert!(is_known()?);
    volume.mount()?;
    assert_eq!(get(&open(FILE)?, 0, 6)?, b"stored");
    Ok(())
}

fn mkfs_spares_a_file_system_unless_forced(_: &Volume) -> Outcome {
    for occupant in [FileSystem::Ext4, FileSystem::Amfs] {
        occupant.format(SPARE_DEVICE, Some(16))?;
        let before = get(&File::open(SPARE_DEVICE)?, 0, MIB)?;
        let Err(refusal) = run("mkfs.amfs", &[SPARE_DEVICE, "16M"]) else {
            panic!("mkfs overwrote a file system");
        };
        assert!(refusal.to_string().contains("-f"), "{refusal}");
        same(&get(&File::open(SPARE_DEVICE)?, 0, MIB)?, &before);
    }
    write_spare(&vec![0; 16 * MIB])?;
    run("mkfs.amfs", &[SPARE_DEVICE, "16M"])?;
    FileSystem::Amfs.check(SPARE_DEVICE)
}

fn mkfs_spares_a_mounted_volume(volume: &Volume) -> Outcome {
    create(FILE, b"kept")?;
    assert!(volume.fs.format(DEVICE, Some(32)).is_err());
    volume.remount()?;
    holds(FILE, b"kept")
}

/// Every test relies on fsck to fail when something is wrong.
fn fsck_rejects_a_wiped_volume(volume: &Volume) -> Outcome {
    volume.fs.format(SPARE_DEVICE, Some(16))?;
    volume.fs.check(SPARE_DEVICE)?;
    put(&open(SPARE_DEVICE)?, PAGE, &vec![0; 15 * MIB])?;
    assert!(volume.fs.check(SPARE_DEVICE).is_err());
    Ok(())
}
