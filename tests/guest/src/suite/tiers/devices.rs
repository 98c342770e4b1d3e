//! Pairing with the cold device, and its failures.

use amfs_abi::{tiers, Direction};
use rustix::fs::FallocateFlags;
use rustix::mount::MountFlags;

use super::{cold_file, residency, send};
use crate::support::prelude::*;
use crate::support::process::Undo;
use crate::support::volume::{COLD_DEVICE, DEVICE, SPARE_DEVICE};
use crate::volume::is_refused;

pub const TESTS: &[Test] = &[
    amfs!(a_wrong_or_missing_one_is_refused_by_name).tiered(),
    amfs!(options_need_one_and_sound_values),
    amfs!(one_can_be_added_and_removed),
    amfs!(a_failing_one_costs_only_its_data),
    amfs!(a_degraded_volume_lacks_only_its_cold_data).tiered(),
];

fn a_wrong_or_missing_one_is_refused_by_name(volume: &Volume) -> Outcome {
    let (_, content) = cold_file(FILE, MIB)?;
    fails(open_with(COLD_DEVICE, OFlags::EXCL), Errno::BUSY);
    volume.unmount()?;
    let described = run("amfs", &["inspect", "--json", DEVICE, "superblock"])?;
    let described: serde_json::Value = serde_json::from_str(&described)?;
    let uuid = described["cold_uuid"].as_str().unwrap();
    is_refused(
        DEVICE,
        &[("cold", "/dev/absent")],
        "/dev/absent cannot be its cold device: it is missing",
    )?;
    is_refused(DEVICE, &[("cold", "/dev/absent")], uuid)?;
    is_refused(DEVICE, &[("cold", "/dev/null")], "no block device")?;
    is_refused(DEVICE, &[("cold", DEVICE)], "in use")?;
    run("mkfs.amfs", &["-f", SPARE_DEVICE, "16M"])?;
    is_refused(DEVICE, &[("cold", SPARE_DEVICE)], "no cold device of AMFS")?;
    run(
        "mkfs.amfs",
        &["-f", "--cold", SPARE_DEVICE, "/tmp/other", "16M"],
    )?;
    fs::remove_file("/tmp/other")?;
    is_refused(DEVICE, &[("cold", SPARE_DEVICE)], "of another volume")?;
    is_refused(SPARE_DEVICE, &[], "name the volume's persistent memory")?;

    std::os::unix::fs::symlink(COLD_DEVICE, "/tmp/a b")?;
    let mounted = volume.mount_with(DEVICE, MountFlags::empty(), "cold=/tmp/a b,region=4M");
    fs::remove_file("/tmp/a b")?;
    mounted?;
    let shown = r"cold=/tmp/a\040b,watermark=90,region=4M";
    assert!(fs::read_to_string("/proc/mounts")?.contains(shown));
    holds(FILE, &content)
}

fn options_need_one_and_sound_values(volume: &Volume) -> Outcome {
    volume.unmount()?;
    is_refused(DEVICE, &[("cold", COLD_DEVICE)], "amfs tier add")?;
    is_refused(DEVICE, &[("degraded", "no")], "takes no value")?;
    is_refused(DEVICE, &[("watermark", "101")], "from 0 to 100")?;
    is_refused(DEVICE, &[("region", "3M")], "power of two")?;
    is_refused(DEVICE, &[("region", "1M")], "power of two")?;
    Ok(volume.mount()?)
}

fn one_can_be_added_and_removed(volume: &Volume) -> Outcome {
    let (_, content) = sample(600)?;
    let free = volume.free_bytes()?;
    volume.unmount()?;
    run("amfs", &["tier", "add", "-f", DEVICE, COLD_DEVICE])?;
    volume.mount()?;
    assert!(volume.free_bytes()? > free + 60 * MIB);
    send(&open(FILE)?, Direction::ToCold)?;
    volume.unmount()?;
    assert!(run("amfs", &["tier", "remove", DEVICE]).is_err());

    volume.mount()?;
    send(&open(FILE)?, Direction::ToFast)?;
    volume.unmount()?;
    run("amfs", &["tier", "remove", DEVICE])?;
    volume.mount()?;
    assert_eq!(volume.free_bytes()?, free);
    holds(FILE, &content)
}

fn a_failing_one_costs_only_its_data(volume: &Volume) -> Outcome {
    let dmsetup = |words: &[&str]| run("dmsetup", &[&["--noudevsync"], words].concat());
    let (sound, failing) = (format!("0 65536 linear {COLD_DEVICE} 0"), "0 65536 error");
    let switch_to = |table: &str| {
        dmsetup(&["load", "cold", "--table", table])?;
        dmsetup(&["resume", "cold"])
    };
    volume.unmount()?;
    dmsetup(&["create", "cold", "--table", &sound])?;
    let _remove = Undo(|| dmsetup(&["remove", "--deferred", "cold"]).map(drop));
    dmsetup(&["mknodes", "cold"])?;
    run("amfs", &["tier", "add", "-f", DEVICE, "/dev/mapper/cold"])?;
    volume.mount()?;
    let (cold, content) = cold_file(FILE, MIB)?;
    let fast = create("fast", &content)?;

    switch_to(failing)?;
    fails(get(&cold, 0, 1), Errno::IO);
    fails(put(&cold, 1, b"part of a page"), Errno::IO);
    let map = Mapping::shared(&cold, MIB)?;
    assert_eq!(fatal_signal(|| map.load(0))?, Some(libc::SIGBUS));
    fails(send(&cold, Direction::ToFast), Errno::IO);
    fails(send(&fast, Direction::ToCold), Errno::IO);
    assert!(tiers(&cold)?.cold_errors >= 5);
    // All that is in persistent memory goes on, until that is full.
    put(&cold, PAGE, &content[PAGE..][..PAGE])?;
    same(&get(&cold, PAGE, PAGE)?, &content[PAGE..][..PAGE]);
    fails(create("large", &[1; 40 * MIB]), Errno::NOSPC);
    fs::remove_file("large")?;
    holds("fast", &content)?;

    switch_to(&sound)?;
    holds(FILE, &content)?;
    send(&fast, Direction::ToCold)?;
    assert_eq!(residency(&fast)?, (0, MIB));
    holds("fast", &content)?;
    send(&cold, Direction::ToFast)?;
    drop((map, cold, fast));
    fs::remove_file("fast")?;
    volume.unmount()?;
    run("amfs", &["tier", "remove", DEVICE])?;
    Ok(volume.mount()?)
}

fn a_degraded_volume_lacks_only_its_cold_data(volume: &Volume) -> Outcome {
    let (file, mut content) = cold_file(FILE, MIB)?;
    content[PAGE..][..PAGE].fill(7);
    put(&file, PAGE, &[7; PAGE])?;
    cold_file("deleted", 2 * MIB)?;
    drop(file);
    volume.unmount()?;
    is_refused(DEVICE, &[("cold", "/dev/absent")], "-o degraded")?;
    volume.mount_with(DEVICE, MountFlags::empty(), "cold=/dev/absent,degraded")?;
    let is_degraded = || fs::read_to_string("/proc/mounts").map(|all| all.contains(",degraded"));
    assert!(is_degraded()?);

    let (file, direct) = (open(FILE)?, open_with(FILE, OFlags::DIRECT)?);
    let map = Mapping::shared(&file, MIB)?;
    for reader in [&file, &direct] {
        fails(get(reader, 0, PAGE), Errno::IO);
        // A read stops at the first cold page.
        assert_eq!(reader.read_at(&mut [0; 2 * PAGE], PAGE as u64)?, PAGE);
    }
    same(&map.bytes(PAGE, PAGE), &[7; PAGE]);
    assert_eq!(fatal_signal(|| map.load(0))?, Some(libc::SIGBUS));
    assert_eq!(fatal_signal(|| map.store(0, 1))?, Some(libc::SIGBUS));
    fails(put(&file, 1, b"part of a page"), Errno::IO);
    fails(send(&file, Direction::ToFast), Errno::IO);
    fails(send(&file, Direction::ToCold), Errno::IO);

    fbegin(&file)?;
    content[..PAGE].fill(8);
    put(&file, 0, &[8; PAGE])?;
    file.sync_all()?;
    same(&get(&file, 0, 2 * PAGE)?, &content[..2 * PAGE]);
    fs::remove_file("deleted")?;
    assert_eq!(
        (tiers(&file)?.cold_device, tiers(&file)?.cold_free_bytes),
        (0, 0)
    );

    // Only persistent memory has free space, and all of that can be used.
    let (free, large) = (volume.free_bytes()?, create("large", b"")?);
    assert!(free < 32 * MIB);
    let allocated = rustix::fs::fallocate(&large, FallocateFlags::empty(), 0, 40 * MIB as u64);
    fails(allocated, Errno::NOSPC);
    assert!(fill(&large, 1)? > free - MIB);
    drop((map, file, direct, large));
    fs::remove_file("large")?;

    // The option only allows it, and the device is still the right one.
    volume.unmount()?;
    volume.mount_with(DEVICE, MountFlags::empty(), "degraded")?;
    assert!(!is_degraded()?);
    holds(FILE, &content)
}
