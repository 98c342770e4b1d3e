//! The kernel's memory that a user can hold on to is bounded, or else charged to that user.

use std::os::unix::fs::symlink;

use crate::support::calls::cache;
use crate::support::kernel::{tune_vm, MemoryLimit};
use crate::support::prelude::*;
use crate::support::process::{become_user, Undo, USER};

pub const TESTS: &[Test] = &[
    amfs!(a_section_forgets_closed_descriptions),
    amfs!(page_tables_are_charged),
    amfs!(the_file_of_a_loop_device_is_mapped_by_copies),
    amfs!(targets_of_links_are_charged),
];

/// These take as long as it takes to fill the DRAM.
pub const BIG_TESTS: &[Test] = &[amfs!(page_tables_do_not_outlast_the_memory).with_oom_kill()];

/// One page table covers so many bytes.
const TABLE_SPAN: usize = 2 * MIB;
const TABLES: usize = 512;

/// By how much a user's kernel memory has grown, while it holds what `body` returns.
fn charge_for<T>(body: impl FnOnce() -> Outcome<T>, judge: impl FnOnce(usize)) -> Outcome {
    chmod(".", 0o777)?;
    let limit = MemoryLimit::new(64 * MIB)?;
    let user = fork(|| {
        limit.enter()?;
        become_user(USER)?;
        let before = limit.kernel_bytes()?;
        let _held = body()?;
        judge(limit.kernel_bytes()?.saturating_sub(before));
        Ok(())
    })?;
    user.join()
}

/// A section notes each description that has changed the file, to tell it of an abort.
fn a_section_forgets_closed_descriptions(_: &Volume) -> Outcome {
    const DESCRIPTIONS: usize = 20_000;
    let (owner, _) = sample(1)?;
    chmod(FILE, 0o666)?;
    fbegin(&owner)?;
    let come_and_go = || {
        for _ in 0..DESCRIPTIONS {
            put(&open(FILE)?, 0, b"x")?;
        }
        Ok(())
    };
    // Each would cost a pointer, and at least 16 bytes behind it.
    charge_for(come_and_go, |bytes| {
        assert!(bytes < DESCRIPTIONS * 24, "{bytes} bytes")
    })?;
    Ok(owner.sync_all()?)
}

/// A file that takes a page table for each of its blocks, which `mmap` builds at once.
fn scattered_file() -> Outcome<File> {
    let file = create(FILE, b"")?;
    for table in 1..=TABLES {
        put(&file, table * TABLE_SPAN - 1, b"x")?;
    }
    Ok(File::open(FILE)?)
}

fn page_tables_are_charged(_: &Volume) -> Outcome {
    let file = scattered_file()?;
    let map = || Ok(Mapping::read_only(&file, TABLES * TABLE_SPAN)?);
    charge_for(map, |bytes| {
        assert!(bytes > TABLES * PAGE / 2, "{bytes} bytes")
    })
}

/// Reclaim may wait for a write to such a file, so no page table is allocated under its locks.
fn the_file_of_a_loop_device_is_mapped_by_copies(_: &Volume) -> Outcome {
    let (file, content) = sample(4)?;
    let pages_copied = || -> Outcome<u64> {
        let map = Mapping::read_only(&file, content.len())?;
        same(&map.bytes(0, content.len()), &content);
        Ok(cache(&file)?.pages)
    };
    assert_eq!(pages_copied()?, 0);
    let device = run("losetup", &["--find", "--show", FILE])?;
    let _detach = Undo(|| run("losetup", &["--detach", device.trim()]).map(drop));
    assert_eq!(pages_copied()?, 4);
    Ok(())
}

fn targets_of_links_are_charged(_: &Volume) -> Outcome {
    const LINKS: usize = 500;
    let target = "x".repeat(PAGE - 1);
    let hold = |number: usize| {
        symlink(&target, number.to_string())?;
        Ok(open_with(
            number.to_string(),
            OFlags::PATH | OFlags::NOFOLLOW,
        )?)
    };
    let hold_all = || (0..LINKS).map(hold).collect::<Outcome<Vec<_>>>();
    charge_for(hold_all, |bytes| {
        assert!(bytes > LINKS * PAGE, "{bytes} bytes")
    })
}

/// The reader must be killed, rather than wait for memory with the file's locks held.
fn page_tables_do_not_outlast_the_memory(_: &Volume) -> Outcome {
    // A boost can lift the watermarks over the reserve that the victim lives on until it exits, and
    // the kernel would report its next allocation as failed.
    let _steady = tune_vm("watermark_boost_factor", 0)?;
    let file = scattered_file()?;
    let reader = fork(|| {
        become_user(USER)?;
        // Page tables are freed only a grace period after the kill. This is freed at once, so that
        // the others are not killed too.
        let _ballast = std::hint::black_box(vec![1_u8; 32 * MIB]);
        loop {
            let map = Mapping::read_only(&file, TABLES * TABLE_SPAN)?;
            // `mmap` stops building entries long before memory is short.
            (1..=TABLES).for_each(|table| _ = map.load(table * TABLE_SPAN - 8));
            std::mem::forget(map);
        }
    })?;
    assert_eq!(reader.wait()?.terminating_signal(), Some(libc::SIGKILL));
    Ok(put(&open(FILE)?, 0, b"free")?)
}
