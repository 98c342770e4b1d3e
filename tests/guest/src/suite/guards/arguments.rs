//! No argument makes the kernel warn, overflow or loop. The runner watches the log and the clock.

use std::io;
use std::os::fd::AsRawFd;

use rustix::fs::{fadvise, seek, Advice, SeekFrom};
use rustix::mm::{MapFlags, ProtFlags};

use crate::support::calls::{checked, write_from};
use crate::support::prelude::*;
use crate::support::process::{as_user, USER};

pub const TESTS: &[Test] = &[
    amfs!(extreme_ranges).mebibytes(16),
    amfs!(every_advice_for_a_mapping),
    amfs!(every_ioctl_with_a_bad_pointer),
];

const LARGEST_FILE: usize = 1 << 57;
const EDGES: &[usize] = &[
    0,
    1,
    PAGE,
    1 << 32,
    LARGEST_FILE - PAGE,
    LARGEST_FILE - 1,
    LARGEST_FILE,
    isize::MAX as usize - PAGE + 1,
    isize::MAX as usize,
];

/// Accepts success, and the errors that blame the arguments.
#[track_caller]
fn is_answered<T>(result: Result<T, impl Into<io::Error>>) {
    use libc::{EBUSY, EFAULT, EFBIG, EINVAL, ENOMEM, ENOSPC, ENXIO, EOVERFLOW};
    if let Err(error) = result.map_err(Into::into) {
        let blames = [
            EBUSY, EFAULT, EFBIG, EINVAL, ENOMEM, ENOSPC, ENXIO, EOVERFLOW,
        ];
        assert!(blames.map(Some).contains(&error.raw_os_error()), "{error}");
    }
}

fn try_offset(file: &File, sink: &File, at: usize) {
    is_answered(file.write_at(b"ab", at as u64));
    is_answered(file.read_at(&mut [0; 2], at as u64));
    is_answered(seek(file, SeekFrom::Data(at as u64)));
    is_answered(seek(file, SeekFrom::Hole(at as u64)));
    let (offset, protection) = (at - at % PAGE, ProtFlags::READ | ProtFlags::WRITE);
    let map = Mapping::new(file, offset as u64, PAGE, protection, MapFlags::SHARED);
    is_answered(map.and_then(|mut map| {
        map.resize(4 * PAGE)?;
        write_from(sink, 0, &map, 0..4 * PAGE)?;
        map.advise(rustix::mm::Advice::LinuxPopulateWrite)
    }));
}

fn try_range(file: &File, at: usize, len: usize) {
    for mode in [
        FallocateFlags::empty(),
        FallocateFlags::ZERO_RANGE | FallocateFlags::KEEP_SIZE,
        FallocateFlags::INSERT_RANGE,
        FallocateFlags::COLLAPSE_RANGE,
        PUNCH_HOLE,
    ] {
        is_answered(allocate(file, mode, at, len));
    }
    is_answered(write_back(file, at, len));
    let len = (len as u64).try_into().ok();
    is_answered(fadvise(file, at as u64, len, Advice::DontNeed));
}

fn extreme_ranges(_: &Volume) -> Outcome {
    chmod(".", 0o777)?;
    as_user(USER, || {
        let (file, sink) = (create(FILE, b"")?, create("sink", b"")?);
        resize(&file, LARGEST_FILE)?;
        fails(resize(&file, LARGEST_FILE + 1), Errno::FBIG);
        for has_section in [false, true] {
            if has_section {
                fbegin(&file)?;
            }
            for &at in EDGES {
                try_offset(&file, &sink, at);
                extents(&file)?;
                EDGES.iter().for_each(|&len| try_range(&file, at, len));
                is_answered(resize(&file, at));
            }
        }
        Ok(fabort(&file)?)
    })
}

/// Most of the kernel's code for advice has never met a page of persistent memory in such a mapping.
fn every_advice_for_a_mapping(_: &Volume) -> Outcome {
    const LEN: usize = 2 * MIB;
    let (_, content) = sample(LEN / PAGE)?;
    as_user(USER, || {
        let file = File::open(FILE)?;
        // 102 installs guards, which have a test of their own.
        for advice in (0..32).chain([100, 101, 103]) {
            for map in [
                Mapping::read_only(&file, LEN)?,
                Mapping::private(&file, LEN)?,
            ] {
                // SAFETY: Nothing borrows the bytes of the mapping.
                let advised = unsafe { libc::madvise(map.pointer(0, LEN).cast(), LEN, advice) };
                match checked(advised.into()) {
                    Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {}
                    result => is_answered(result),
                }
                same(&map.bytes(LEN - PAGE, PAGE), &content[LEN - PAGE..]);
            }
        }
        Ok(())
    })?;
    holds(FILE, &content)
}

/// Each ioctl of AMFS that takes a pointer, from the list to which every new one is added.
fn requests_with_a_pointer() -> Outcome<Vec<(&'static str, libc::Ioctl)>> {
    const SIZE_BITS: u32 = 0x3fff << 16;
    let mut requests = Vec::new();
    for line in include_str!("../../../../released/uapi.txt").lines() {
        if let Some((number, name)) = line.split_once(" AMFS_IOC_") {
            let number = u32::from_str_radix(number.trim_start_matches("0x"), 16)?;
            if number & SIZE_BITS != 0 {
                requests.push((name, number as libc::Ioctl));
            }
        }
    }
    assert!(requests.len() >= 15, "{requests:?}");
    requests.extend([
        ("GETVERSION", libc::FS_IOC_GETVERSION),
        ("GETFLAGS", libc::FS_IOC_GETFLAGS),
        ("SETFLAGS", libc::FS_IOC_SETFLAGS),
        ("GETFSLABEL", linux_raw_sys::ioctl::FS_IOC_GETFSLABEL.into()),
        ("SETFSLABEL", linux_raw_sys::ioctl::FS_IOC_SETFSLABEL.into()),
        ("FITRIM", linux_raw_sys::ioctl::FITRIM.into()),
        ("SHUTDOWN", amfs_abi::request::SHUTDOWN),
    ]);
    Ok(requests)
}

fn every_ioctl_with_a_bad_pointer(_: &Volume) -> Outcome {
    const FOR_ROOT: [&str; 10] = [
        "GROW",
        "FITRIM",
        "GET_HEAT",
        "MOVE",
        "DEMOTE",
        "MARK",
        "GET_CHANGES",
        "GET_SECTIONS",
        "SETFSLABEL",
        "SHUTDOWN",
    ];
    let (_, content) = sample(1)?;
    let mut requests = requests_with_a_pointer()?;
    requests.push(("unknown", libc::_IO(0xa8, 0xff)));
    let try_each = |is_root: bool| {
        for path in [FILE, "."] {
            let file = File::open(path)?;
            for &(name, request) in &requests {
                let expected = match (name, path) {
                    ("unknown", _) | ("SNAPSHOT", ".") => Errno::NOTTY,
                    ("COMMIT" | "DEFRAG", ".") => Errno::INVAL,
                    _ if !is_root && FOR_ROOT.contains(&name) => Errno::PERM,
                    ("FITRIM", _) => Errno::OPNOTSUPP,
                    _ => Errno::FAULT,
                };
                for address in [0, usize::MAX - 2] {
                    // SAFETY: Nothing is mapped at these addresses.
                    let answer = unsafe { libc::ioctl(file.as_raw_fd(), request, address) };
                    let error = checked(answer.into()).err();
                    let error = error.as_ref().and_then(Errno::from_io_error);
                    assert_eq!(error, Some(expected), "{name} on {path}");
                }
            }
        }
        Ok(())
    };
    try_each(true)?;
    as_user(USER, || try_each(false))?;
    holds(FILE, &content)
}
