//! I/O whose buffer is itself a mapping of a file on the volume, and so faults inside the call.

use std::os::fd::AsRawFd;

use rustix::mm::Advice;
use rustix::mount::{mount_remount, MountFlags};

use crate::support::calls::{read_into, write_from};
use crate::support::kernel::MemoryLimit;
use crate::support::prelude::*;
use crate::support::process::alongside;
use crate::support::volume::{MOUNT_POINT, SPARE_DEVICE};

pub const TESTS: &[Test] = &[
    portable!(write_from_the_same_file),
    portable!(write_from_the_very_page),
    portable!(write_from_a_hole_of_the_same_file),
    portable!(read_into_the_same_file),
    portable!(read_into_another_file),
    portable!(two_files_feed_each_other),
    portable!(listing_and_xattr_into_a_mapping),
    portable!(direct_read_from_a_device_into_a_mapping),
    portable!(buffer_beyond_the_end_is_a_bad_address),
    amfs!(a_large_write_from_its_own_target_is_one_step),
    amfs!(a_large_write_needs_little_memory).mebibytes(64),
    amfs!(short_write_keeps_exactly_its_count),
];

/// A shared mapping without page-table entries, so that the first use of each page is a fault.
fn cold(file: &File, len: usize) -> Outcome<Mapping> {
    let mut map = Mapping::shared(file, len)?;
    map.advise(Advice::LinuxDontNeed)?;
    Ok(map)
}

fn write_from_the_same_file(_: &Volume) -> Outcome {
    let (file, mut content) = sample(8)?;
    for target in [4 * PAGE + 1, 8 * PAGE] {
        let written = write_from(&file, target, &cold(&file, 8 * PAGE)?, 7..3 * PAGE)?;
        assert_eq!(written, 3 * PAGE - 7);
        let source = content[7..3 * PAGE].to_vec();
        overlay(&mut content, target, &source);
    }
    holds(FILE, &content)
}

fn write_from_the_very_page(_: &Volume) -> Outcome {
    let (file, mut content) = sample(1)?;
    let map = cold(&file, PAGE)?;
    assert_eq!(write_from(&file, 0, &map, 0..PAGE)?, PAGE);
    map.write(0, b"cached");
    overlay(&mut content, 0, b"cached");
    assert_eq!(write_from(&file, 100, &map, 0..50)?, 50);
    content.copy_within(0..50, 100);
    holds(FILE, &content)
}

/// Written in pieces, the later ones would read what the earlier ones have written.
fn a_large_write_from_its_own_target_is_one_step(volume: &Volume) -> Outcome {
    let (file, mut content) = sample(700)?;
    let (map, part) = (cold(&file, content.len())?, 1..content.len());
    for (target, in_section) in [(PAGE + 7, false), (300 * PAGE, true)] {
        if in_section {
            fbegin(&file)?;
        }
        assert_eq!(write_from(&file, target, &map, part.clone())?, part.len());
        let source = content[part.clone()].to_vec();
        overlay(&mut content, target, &source);
    }
    file.sync_all()?;
    volume.cut_power((file, map))?;
    holds(FILE, &content)
}

/// The pages of the buffer do not all fit in the caller's cgroup at once.
fn a_large_write_needs_little_memory(_: &Volume) -> Outcome {
    mount_remount(MOUNT_POINT, MountFlags::empty(), "mmap=copy")?;
    let (source, content) = sample(16 * MIB / PAGE)?;
    let limit = MemoryLimit::new(6 * MIB)?;
    let writer = fork(|| {
        limit.enter()?;
        let (copy, map) = (
            create("copy", b"")?,
            Mapping::read_only(&source, content.len())?,
        );
        assert_eq!(write_from(&copy, 0, &map, 0..content.len())?, content.len());
        Ok(())
    })?;
    writer.join()?;
    assert!(limit.times_reached()? > 0);
    holds("copy", &content)
}

fn write_from_a_hole_of_the_same_file(_: &Volume) -> Outcome {
    let (file, _) = sample(2)?;
    resize(&file, 4 * PAGE)?;
    let written = write_from(&file, 0, &cold(&file, 4 * PAGE)?, 2 * PAGE..4 * PAGE)?;
    assert_eq!(written, 2 * PAGE);
    holds(FILE, &[0; 4 * PAGE])
}

fn read_into_the_same_file(_: &Volume) -> Outcome {
    let (file, mut content) = sample(8)?;
    let map = Mapping::shared(&file, 8 * PAGE)?;
    assert_eq!(read_into(&file, 5, &map, 4 * PAGE..7 * PAGE)?, 3 * PAGE);
    content.copy_within(5..5 + 3 * PAGE, 4 * PAGE);
    assert_eq!(read_into(&file, 0, &map, 100..200)?, 100);
    content.copy_within(0..100, 100);
    holds(FILE, &content)
}

fn read_into_another_file(volume: &Volume) -> Outcome {
    let (file, content) = sample(8)?;
    let target = create("target", &[1; 4 * PAGE])?;
    resize(&target, 8 * PAGE)?;
    let map = Mapping::shared(&target, 8 * PAGE)?;
    assert_eq!(read_into(&file, 0, &map, 0..8 * PAGE)?, 8 * PAGE);
    map.sync()?;
    volume.cut_power((file, target, map))?;
    holds("target", &content)
}

/// Each thread holds one file's locks while it faults on the other's.
fn two_files_feed_each_other(_: &Volume) -> Outcome {
    const LEN: usize = 4 * PAGE;
    let (first, content) = sample(4)?;
    let second = create("second", &content)?;
    let feed = |file: &File, mapped: &File| {
        assert_eq!(write_from(file, 0, &cold(mapped, LEN)?, 0..LEN)?, LEN);
        assert_eq!(read_into(file, 0, &cold(mapped, LEN)?, 0..LEN)?, LEN);
        Ok(file.sync_all()?)
    };
    let forward = || (0..100).try_for_each(|_| feed(&first, &second));
    alongside(|| feed(&second, &first), forward)?;
    holds(FILE, &content)?;
    holds("second", &content)
}

fn listing_and_xattr_into_a_mapping(_: &Volume) -> Outcome {
    let file = create(FILE, &[0; 2 * PAGE])?;
    set_xattr(FILE, "user.name", b"value")?;
    let (map, root) = (cold(&file, 2 * PAGE)?, File::open(".")?);
    let (listing, value) = (map.pointer(0, PAGE), map.pointer(PAGE, PAGE).cast());
    // SAFETY: Each call fills at most one mapped page.
    unsafe {
        assert!(libc::syscall(libc::SYS_getdents64, root.as_raw_fd(), listing, PAGE) > 0);
        let name = c"user.name".as_ptr();
        assert_eq!(libc::fgetxattr(file.as_raw_fd(), name, value, PAGE), 5);
    }
    let listing = get(&file, 0, PAGE)?;
    assert!(listing.windows(5).any(|name| name == b"file\0"));
    assert_eq!(get(&file, PAGE, 5)?, b"value");
    Ok(())
}

/// The block layer pins the pages and fills them behind the page tables.
fn direct_read_from_a_device_into_a_mapping(volume: &Volume) -> Outcome {
    let content = noise(1, 4 * PAGE);
    let device = open(SPARE_DEVICE)?;
    put(&device, 0, &content)?;
    device.sync_all()?;
    rustix::fs::fcntl_setfl(&device, OFlags::DIRECT)?;

    let (file, _) = sample(4)?;
    let map = Mapping::shared(&file, 4 * PAGE)?;
    assert_eq!(read_into(&device, 0, &map, 0..4 * PAGE)?, 4 * PAGE);
    map.sync()?;
    volume.cut_power((file, map))?;
    holds(FILE, &content)
}

fn buffer_beyond_the_end_is_a_bad_address(_: &Volume) -> Outcome {
    let (file, content) = sample(1)?;
    let map = Mapping::shared(&file, 2 * PAGE)?;
    fails(write_from(&file, 0, &map, PAGE..2 * PAGE), Errno::FAULT);
    fails(read_into(&file, 0, &map, PAGE..2 * PAGE), Errno::FAULT);
    holds(FILE, &content)
}

/// The buffer gives out after two of its three pages.
fn short_write_keeps_exactly_its_count(volume: &Volume) -> Outcome {
    let (file, mut content) = sample(4)?;
    let source = noise(1, 2 * PAGE);
    let map = Mapping::shared(create("source", &source)?, 3 * PAGE)?;
    for offset in [100, 4 * PAGE] {
        let written = write_from(&file, offset, &map, 0..3 * PAGE)?;
        assert!((1..=2 * PAGE).contains(&written), "{written} bytes written");
        overlay(&mut content, offset, &source[..written]);
        holds(FILE, &content)?;
    }
    volume.cut_power((file, map))?;
    holds(FILE, &content)
}
