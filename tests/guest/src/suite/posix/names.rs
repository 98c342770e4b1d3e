//! Making and removing names of every type.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{symlink, FileTypeExt};

use rustix::fs::{linkat, makedev, mknodat, AtFlags, FileType, Mode, CWD};

use crate::support::kernel::{drop_all_caches, kernel_memory, quarantine};
use crate::support::prelude::*;
use crate::support::process::eventually;

pub const TESTS: &[Test] = &[
    portable!(hard_links_share_one_file),
    portable!(symlinks_of_every_length),
    portable!(special_files),
    portable!(names_of_any_bytes),
    portable!(wrong_names_are_refused),
    portable!(temporary_file_gets_a_name),
    portable!(unlinked_file_lives_until_closed),
    portable!(orphans_are_freed_after_a_power_loss),
    portable!(churn_leaves_kernel_memory_bounded)
        .seconds(120)
        .unless(quarantine),
];

fn hard_links_share_one_file(volume: &Volume) -> Outcome {
    create(FILE, b"one")?;
    fs::create_dir("directory")?;
    for index in 0..300 {
        fs::hard_link(FILE, format!("directory/{index}"))?;
    }
    fs::write("directory/7", b"shared")?;
    fs::remove_file(FILE)?;
    volume.remount()?;
    assert_eq!(fs::metadata("directory/0")?.nlink(), 300);
    fails(fs::hard_link("directory", "link"), Errno::PERM);
    holds("directory/299", b"shared")
}

fn symlinks_of_every_length(volume: &Volume) -> Outcome {
    let lengths = [1, 59, 60, 127, 128, 129, 255, 256, 1024, 4095];
    let target = |len| "abcdefg/".chars().cycle().take(len).collect::<String>();
    for len in lengths {
        symlink(target(len), len.to_string())?;
    }
    fails(symlink(target(4096), "long"), Errno::NAMETOOLONG);
    create("a", b"followed")?;
    volume.remount()?;
    for len in lengths {
        assert_eq!(fs::read_link(len.to_string())?.as_os_str(), &*target(len));
        assert_eq!(fs::symlink_metadata(len.to_string())?.len(), len as u64);
    }
    holds("1", b"followed")
}

fn special_files(volume: &Volume) -> Outcome {
    let (zero, widest) = (makedev(1, 5), makedev(0xfff, 0xf_ffff));
    mknodat(CWD, "zero", FileType::CharacterDevice, Mode::RWXU, zero)?;
    mknodat(CWD, "block", FileType::BlockDevice, Mode::RWXU, widest)?;
    mknodat(CWD, "fifo", FileType::Fifo, Mode::RWXU, 0)?;
    mknodat(CWD, "socket", FileType::Socket, Mode::RWXU, 0)?;
    volume.remount()?;
    assert_eq!(get(&open("zero")?, 0, 4)?, [0; 4]);
    assert_eq!(fs::metadata("block")?.rdev(), widest);
    assert!(fs::metadata("block")?.file_type().is_block_device());
    assert!(fs::metadata("fifo")?.file_type().is_fifo());
    assert!(fs::metadata("socket")?.file_type().is_socket());
    for entry in fs::read_dir(".")? {
        let entry = entry?;
        assert_eq!(entry.file_type()?, entry.metadata()?.file_type());
    }
    Ok(())
}

fn names_of_any_bytes(volume: &Volume) -> Outcome {
    let bytes = || (1..=255u8).filter(|&byte| byte != b'/');
    // One name of each length, and one that starts with each byte.
    let name = |len: usize| -> Vec<u8> { bytes().cycle().skip(len).take(len).collect() };
    for len in 1..=255 {
        create(OsStr::from_bytes(&name(len)), &[len as u8])?;
    }
    volume.remount()?;
    assert_eq!(names(".")?.len(), 255);
    (1..=255).try_for_each(|len| holds(OsStr::from_bytes(&name(len)), &[len as u8]))
}

fn wrong_names_are_refused(_: &Volume) -> Outcome {
    create(FILE, b"")?;
    fs::create_dir_all("directory/child")?;
    fails(create("n".repeat(256), b""), Errno::NAMETOOLONG);
    fails(fs::metadata("n".repeat(256)), Errno::NAMETOOLONG);
    fails(create(FILE, b""), Errno::EXIST);
    fails(fs::create_dir(FILE), Errno::EXIST);
    fails(open("missing"), Errno::NOENT);
    fails(fs::remove_dir("directory"), Errno::NOTEMPTY);
    fails(fs::remove_dir(FILE), Errno::NOTDIR);
    fails(fs::remove_file("directory"), Errno::ISDIR);
    Ok(())
}

fn temporary(content: &[u8]) -> Outcome<File> {
    let file = open_with(".", OFlags::RDWR | OFlags::TMPFILE)?;
    put(&file, 0, content)?;
    Ok(file)
}

fn temporary_file_gets_a_name(volume: &Volume) -> Outcome {
    let file = temporary(b"kept")?;
    assert_eq!(file.metadata()?.nlink(), 0);
    assert!(names(".")?.is_empty());
    linkat(&file, "", CWD, FILE, AtFlags::EMPTY_PATH)?;
    assert_eq!(file.metadata()?.nlink(), 1);
    volume.sync()?;
    volume.cut_power(file)?;
    holds(FILE, b"kept")
}

fn unlinked_file_lives_until_closed(volume: &Volume) -> Outcome {
    create("first", b"")?;
    let free = volume.free_bytes()?;
    let (file, content) = sample(256)?;
    fs::remove_file(FILE)?;
    create(FILE, b"")?;
    put(&file, MIB, b"more")?;
    same(&get(&file, 0, MIB)?, &content);
    assert!(volume.free_bytes()? < free - MIB);
    drop(file);
    volume.sync()?;
    volume.regains(free)
}

/// They are closed out of order, which takes entries from the middle of the orphan list.
fn orphans_are_freed_after_a_power_loss(volume: &Volume) -> Outcome {
    let free = volume.free_bytes()?;
    let mut orphans = Vec::new();
    for _ in 0..6 {
        orphans.push(temporary(&vec![1; MIB])?);
        orphans.push(sample(256)?.0);
        fs::remove_file(FILE)?;
    }
    fs::create_dir("directory")?;
    orphans.push(File::open("directory")?);
    fs::remove_dir("directory")?;
    for index in [5, 0, 9] {
        orphans.remove(index);
    }
    volume.sync()?;
    volume.cut_power(orphans)?;
    // The root directory and the inode table may keep a few blocks that they grew by.
    volume.regains(free - 16 * PAGE)
}

fn churn_leaves_kernel_memory_bounded(_: &Volume) -> Outcome {
    const FILES: usize = 20_000;
    let churn = |names: std::ops::Range<usize>| -> Outcome {
        for name in names.map(|index| index.to_string()) {
            create(&name, b"")?;
            fs::remove_file(&name)?;
        }
        Ok(())
    };
    let in_use = || {
        drop_all_caches()?;
        kernel_memory()
    };
    churn(0..1000)?;
    // The least that a file could leak is 32 bytes or so, and the slab caches waver by less.
    let limit = in_use()? + 24 * FILES;
    churn(0..FILES)?;
    let bounded = eventually(|| Ok(in_use()? < limit))?;
    assert!(bounded, "{} bytes in use, limit {limit}", in_use()?);
    Ok(())
}
