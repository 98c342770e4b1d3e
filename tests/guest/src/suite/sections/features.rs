//! The features of an ordinary file, used inside a section.

use std::io::Write;

use rustix::fs::{ioctl_setflags, linkat, AtFlags, IFlags, CWD};
use rustix::mount::MountFlags;

use super::*;
use crate::support::calls::{read_into, write_from, Handle};
use crate::support::process::{as_user, USER};
use crate::support::transfers::TRANSFERS;

pub const TESTS: &[Test] = &[
    amfs!(every_transfer_joins),
    amfs!(append_mode_follows_the_size),
    amfs!(io_with_a_mapping_of_the_file),
    amfs!(holes_follow_the_section),
    amfs!(extents_follow_the_section),
    amfs!(collapse_and_insert_are_refused),
    amfs!(protective_flags_exclude_a_section),
    amfs!(huge_sparse_file),
    amfs!(temporary_file_is_linked_before_its_commit),
    amfs!(unlinked_file_commits_and_aborts),
    amfs!(replaced_file_leaks_nothing),
    amfs!(handle_opens_another_description),
    amfs!(write_drops_setuid_for_good),
    amfs!(volume_cannot_turn_read_only),
];

fn every_transfer_joins(volume: &Volume) -> Outcome {
    let (offset, bytes) = (7 * PAGE, noise(5, 3 * PAGE));
    let mut expected = new();
    overlay(&mut expected, offset, &bytes);
    for transfer in TRANSFERS {
        println!("{}", transfer.name);
        let section = || -> Outcome<File> {
            let owner = changed_section()?;
            assert_eq!((transfer.write)(&owner, offset, &bytes)?, bytes.len());
            same(&(transfer.read)(&owner, 0, 12 * PAGE)?, &expected);
            Ok(owner)
        };
        volume.cut_power(section()?)?;
        holds(FILE, &old())?;
        section()?.sync_all()?;
        volume.cut_power(())?;
        holds(FILE, &expected)?;
    }
    Ok(())
}

fn append_mode_follows_the_size(_: &Volume) -> Outcome {
    create(FILE, b"a")?;
    let mut owner = open_with(FILE, OFlags::WRONLY | OFlags::APPEND)?;
    fbegin(&owner)?;
    owner.write_all(b"b")?;
    owner.write_all(b"c")?;
    holds(FILE, b"abc")?;
    fabort(&owner)?;
    owner.write_all(b"d")?;
    holds(FILE, b"ad")
}

fn io_with_a_mapping_of_the_file(_: &Volume) -> Outcome {
    let (owner, before) = sample(8)?;
    let map = Mapping::shared(&owner, 8 * PAGE)?;
    fbegin(&owner)?;
    assert_eq!(write_from(&owner, 0, &map, 2 * PAGE..4 * PAGE)?, 2 * PAGE);
    assert_eq!(read_into(&owner, 0, &map, 6 * PAGE..8 * PAGE)?, 2 * PAGE);
    let moved = &before[2 * PAGE..4 * PAGE];
    holds(FILE, &[moved, &before[2 * PAGE..6 * PAGE], moved].concat())?;
    fabort(&owner)?;
    holds(FILE, &before)
}

/// A section that has punched page 0 of 2, written page 4 and stored to page 8 of 10.
fn sparse_section() -> Outcome<File> {
    let (owner, _) = sample(2)?;
    fbegin(&owner)?;
    allocate(&owner, PUNCH_HOLE, 0, PAGE)?;
    put(&owner, 4 * PAGE, &[1; PAGE])?;
    resize(&owner, 10 * PAGE)?;
    Mapping::shared(&owner, 10 * PAGE)?.store(8 * PAGE, 1);
    Ok(owner)
}

fn holes_follow_the_section(_: &Volume) -> Outcome {
    let owner = sparse_section()?;
    let expected = [1, 4, 8].map(|page| page * PAGE..(page + 1) * PAGE);
    assert_eq!(data_ranges(&owner)?, expected);
    fabort(&owner)?;
    assert_eq!(data_ranges(&owner)?, std::slice::from_ref(&(0..2 * PAGE)));
    Ok(())
}

fn extents_follow_the_section(volume: &Volume) -> Outcome {
    let owner = sparse_section()?;
    let found = extents(&owner)?;
    let found: Vec<_> = found.iter().map(|one| (one.logical, one.len)).collect();
    assert_eq!(found, [1, 4, 8].map(|page| (page * PAGE, PAGE)));
    volume.cut_power(owner)?;
    assert_eq!(size(&open(FILE)?)?, 2 * PAGE);
    Ok(())
}

fn collapse_and_insert_are_refused(volume: &Volume) -> Outcome {
    let owner = changed_section()?;
    for mode in [FallocateFlags::COLLAPSE_RANGE, FallocateFlags::INSERT_RANGE] {
        fails(allocate(&owner, mode, PAGE, PAGE), Errno::BUSY);
        fails(allocate(&open(FILE)?, mode, PAGE, PAGE), Errno::BUSY);
    }
    is_uncommitted(volume, owner)
}

/// An abort would change a file that must not change.
fn protective_flags_exclude_a_section(_: &Volume) -> Outcome {
    let file = old_file()?;
    for flag in [IFlags::IMMUTABLE, IFlags::APPEND] {
        ioctl_setflags(&file, flag)?;
        fails(fbegin(&file), Errno::PERM);
        ioctl_setflags(&file, IFlags::empty())?;
        fbegin(&file)?;
        fails(ioctl_setflags(&file, flag), Errno::BUSY);
        fabort(&file)?;
    }
    Ok(())
}

fn huge_sparse_file(volume: &Volume) -> Outcome {
    const FAR: usize = 1 << 56;
    let owner = old_file()?;
    fbegin_repeat(&owner)?;
    put(&owner, FAR, b"far")?;
    owner.sync_all()?;
    resize(&owner, 0)?;
    fabort(&owner)?;
    volume.cut_power(owner)?;
    let file = open(FILE)?;
    assert_eq!(get(&file, FAR, 3)?, b"far");
    same(&get(&file, 0, OLD_SIZE)?, &old());
    Ok(())
}

fn temporary_file_is_linked_before_its_commit(volume: &Volume) -> Outcome {
    let owner = open_with(".", OFlags::RDWR | OFlags::TMPFILE)?;
    put(&owner, 0, &old())?;
    begin_and_change(&owner)?;
    linkat(&owner, "", CWD, FILE, AtFlags::EMPTY_PATH)?;
    is_uncommitted(volume, owner)
}

fn unlinked_file_commits_and_aborts(volume: &Volume) -> Outcome {
    let owner = changed_section()?;
    fs::remove_file(FILE)?;
    owner.sync_all()?;
    fbegin(&owner)?;
    resize(&owner, 0)?;
    fabort(&owner)?;
    same(&get(&owner, 0, size(&owner)?)?, &new());
    volume.cut_power(owner)?;
    assert!(names(".")?.is_empty());
    Ok(())
}

fn replaced_file_leaks_nothing(volume: &Volume) -> Outcome {
    create("replacement", b"replacement")?;
    let free = volume.free_bytes()?;
    let owner = changed_section()?;
    fs::rename("replacement", FILE)?;
    volume.cut_power(owner)?;
    holds(FILE, b"replacement")?;
    volume.regains(free)
}

fn handle_opens_another_description(volume: &Volume) -> Outcome {
    let owner = changed_section()?;
    let other = Handle::of(FILE)?.open(libc::O_RDWR)?;
    same(&get(&other, 0, size(&other)?)?, &new());
    fails(other.sync_all(), Errno::BUSY);
    drop(other);
    is_uncommitted(volume, owner)
}

/// The mode is no part of the section, so an abort must not bring the privilege back.
fn write_drops_setuid_for_good(volume: &Volume) -> Outcome {
    let owner = old_file()?;
    chmod(FILE, 0o4777)?;
    fbegin(&owner)?;
    as_user(USER, || Ok(put(&open(FILE)?, 0, b"changed")?))?;
    assert_eq!(mode(FILE)?, 0o777);
    fabort(&owner)?;
    volume.cut_power(owner)?;
    assert_eq!(mode(FILE)?, 0o777);
    holds(FILE, &old())
}

fn volume_cannot_turn_read_only(volume: &Volume) -> Outcome {
    let owner = changed_section()?;
    fails(volume.reconfigure(MountFlags::RDONLY), Errno::BUSY);
    is_uncommitted(volume, owner)
}
