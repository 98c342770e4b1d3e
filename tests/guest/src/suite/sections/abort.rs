//! `fabort`, and the release of the owning description.

use super::*;

pub const TESTS: &[Test] = &[
    amfs!(restores_the_file),
    amfs!(restores_every_mapping),
    amfs!(leaves_mapped_what_lies_between_its_changes),
    amfs!(takes_back_growth_from_mappings),
    amfs!(leaves_no_bytes_past_the_end),
    amfs!(restores_mtime_and_advances_ctime),
    amfs!(returns_the_space),
    amfs!(needs_a_section),
    amfs!(tells_a_description_that_lost_writes),
    amfs!(tells_a_description_that_lost_stores),
    amfs!(tells_nobody_who_lost_nothing),
    amfs!(on_close),
    amfs!(on_unmapping_after_close),
    amfs!(not_on_closing_a_duplicate),
];

fn restores_the_file(volume: &Volume) -> Outcome {
    let owner = changed_section()?;
    fabort(&owner)?;
    holds(FILE, &old())?;
    begin_and_change(&owner)?;
    owner.sync_all()?;
    is_committed(volume, owner)
}

fn restores_every_mapping(_: &Volume) -> Outcome {
    let owner = old_file()?;
    let early = Mapping::shared(&owner, OLD_SIZE)?;
    let private = Mapping::private(&owner, OLD_SIZE)?;
    begin_and_change(&owner)?;
    let late = Mapping::read_only(File::open(FILE)?, OLD_SIZE)?;
    for map in [&early, &private, &late] {
        same(&map.bytes(0, OLD_SIZE), &new()[..OLD_SIZE]);
    }
    fabort(&owner)?;
    // Reusing the discarded blocks exposes any page-table entry that still leads to them.
    fill_volume()?;
    for map in [&early, &private, &late] {
        same(&map.bytes(0, OLD_SIZE), &old());
    }
    Ok(())
}

fn leaves_mapped_what_lies_between_its_changes(_: &Volume) -> Outcome {
    const PAGES: usize = 2000;
    let (owner, old) = sample(PAGES)?;
    let map = Mapping::shared(&owner, PAGES * PAGE)?;
    fbegin(&owner)?;
    map.store(0, 1);
    put(&owner, (PAGES - 20) * PAGE, &[1; 20 * PAGE])?;
    fabort(&owner)?;
    // The store has removed the huge entry of its chunk.
    let (before, between) = (counters(&owner)?, 2 * MIB..(PAGES - 20) * PAGE);
    same(&map.bytes(between.start, between.len()), &old[between]);
    assert_eq!(counters(&owner)?.since(&before).faults, 0);
    same(&map.bytes(0, PAGES * PAGE), &old);
    Ok(())
}

fn takes_back_growth_from_mappings(_: &Volume) -> Outcome {
    let (owner, _) = sample(1)?;
    let map = Mapping::shared(&owner, 3 * PAGE)?;
    fbegin(&owner)?;
    put(&owner, PAGE, &[1; 2 * PAGE])?;
    map.load(PAGE);
    map.store(2 * PAGE, 2);
    fabort(&owner)?;
    for offset in [PAGE, 2 * PAGE] {
        assert_eq!(fatal_signal(|| map.load(offset))?, Some(libc::SIGBUS));
    }
    Ok(())
}

fn leaves_no_bytes_past_the_end(_: &Volume) -> Outcome {
    let owner = create(FILE, b"kept")?;
    let map = Mapping::read_only(&owner, PAGE)?;
    let mut expected = b"kept".to_vec();
    expected.resize(PAGE, 0);
    fbegin(&owner)?;
    put(&owner, 4, &[0xdd; 100])?;
    fabort(&owner)?;
    same(&map.bytes(0, PAGE), &expected);
    resize(&owner, PAGE)?;
    holds(FILE, &expected)
}

fn restores_mtime_and_advances_ctime(_: &Volume) -> Outcome {
    let owner = old_file()?;
    let before = times(FILE)?;
    tick();
    begin_and_change(&owner)?;
    let during = times(FILE)?;
    assert!(during.modified > before.modified);
    tick();
    fabort(&owner)?;
    let after = times(FILE)?;
    assert_eq!(after.modified, before.modified);
    assert!(after.changed > during.changed);
    Ok(())
}

fn returns_the_space(volume: &Volume) -> Outcome {
    let owner = old_file()?;
    let (free, charged) = (volume.free_bytes()?, allocated(&owner)?);
    begin_and_change(&owner)?;
    put(&owner, 0, &vec![1; 4 * MIB])?;
    allocate(&owner, FallocateFlags::empty(), 4 * MIB, 4 * MIB)?;
    Mapping::shared(&owner, MIB)?.fill(0, MIB, 2);
    assert!(volume.free_bytes()? <= free - 8 * MIB);
    fabort(&owner)?;
    assert_eq!(allocated(&owner)?, charged);
    volume.regains(free)
}

fn needs_a_section(_: &Volume) -> Outcome {
    let file = old_file()?;
    fails(fabort(&file), Errno::INVAL);
    fbegin(&file)?;
    fabort(&file)?;
    fails(fabort(&file), Errno::INVAL);
    Ok(())
}

/// The loss is reported once.
#[track_caller]
fn tells(edit: impl FnOnce(&File) -> io::Result<()>) -> Outcome {
    let (owner, other) = (old_file()?, open(FILE)?);
    fbegin(&owner)?;
    edit(&other)?;
    fabort(&owner)?;
    fails(other.sync_all(), Errno::IO);
    other.sync_all()?;
    holds(FILE, &old())
}

fn tells_a_description_that_lost_writes(_: &Volume) -> Outcome {
    tells(|other| put(other, 0, b"lost"))?;
    tells(|other| resize(other, 0))?;
    tells(|other| allocate(other, PUNCH_HOLE, 0, PAGE))
}

fn tells_a_description_that_lost_stores(_: &Volume) -> Outcome {
    tells(|other| Mapping::shared(other, PAGE).map(|map| map.store(0, 1)))
}

fn tells_nobody_who_lost_nothing(volume: &Volume) -> Outcome {
    let (owner, reader, idle) = (old_file()?, File::open(FILE)?, open(FILE)?);
    begin_and_change(&owner)?;
    fabort(&owner)?;
    for file in [owner, reader, idle, open(FILE)?] {
        file.sync_all()?;
    }
    Ok(volume.sync()?)
}

fn on_close(_: &Volume) -> Outcome {
    let owner = changed_section()?;
    let view = Mapping::read_only(File::open(FILE)?, OLD_SIZE)?;
    drop(owner);
    same(&view.bytes(0, OLD_SIZE), &old());
    holds(FILE, &old())?;
    Ok(fbegin(open(FILE)?)?)
}

/// A mapping keeps its description alive.
fn on_unmapping_after_close(_: &Volume) -> Outcome {
    let map = Mapping::shared(changed_section()?, PAGE)?;
    holds(FILE, &new())?;
    drop(map);
    holds(FILE, &old())
}

fn not_on_closing_a_duplicate(volume: &Volume) -> Outcome {
    let original = changed_section()?;
    drop(original.try_clone()?);
    let duplicate = original.try_clone()?;
    drop(original);
    is_uncommitted(volume, duplicate)
}
