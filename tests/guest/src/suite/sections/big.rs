//! A section is bounded by persistent memory, not by DRAM.

use super::*;
use crate::support::kernel::total_memory;
use crate::support::outcome::Failure;

pub const TESTS: &[Test] = &[
    amfs!(larger_than_dram_commits).whole_device().seconds(600),
    amfs!(larger_than_dram_aborts).whole_device().seconds(600),
];

/// The words that [`stamp`] stores, by offset: one in every page.
fn stamps(map: &Mapping, version: u64) -> impl Iterator<Item = (usize, u64)> {
    let pages = (0..map.size()).step_by(PAGE);
    pages.map(move |offset| (offset, offset as u64 + version))
}

pub fn stamp(map: &Mapping, version: u64) {
    stamps(map, version).for_each(|(offset, word)| map.store(offset, word));
}

#[track_caller]
pub fn assert_stamped(map: &Mapping, version: u64) {
    for (offset, word) in stamps(map, version) {
        assert_eq!(map.load(offset), word, "at offset {offset}");
    }
}

/// Grows the old file in a section to a quarter more than the DRAM, and stores to every page.
fn big_section(volume: &Volume, owner: &File) -> Outcome<Mapping> {
    let len = (total_memory()? * 5 / 4).next_multiple_of(PAGE);
    let (free, needed) = (volume.free_bytes()? / MIB, len / MIB * 21 / 20);
    if free < needed {
        let reason = format!("this guest's DRAM calls for {needed} MiB of volume, not {free}");
        return Err(Failure::new(reason));
    }
    fbegin(owner)?;
    resize(owner, len)?;
    let map = Mapping::shared(owner, len)?;
    stamp(&map, 1);
    assert_stamped(&map, 1);
    Ok(map)
}

fn larger_than_dram_commits(volume: &Volume) -> Outcome {
    let owner = old_file()?;
    let map = big_section(volume, &owner)?;
    let len = map.size();
    owner.sync_all()?;
    volume.cut_power((owner, map))?;
    let file = open(FILE)?;
    assert_eq!(size(&file)?, len);
    assert_stamped(&Mapping::read_only(file, len)?, 1);
    Ok(())
}

fn larger_than_dram_aborts(volume: &Volume) -> Outcome {
    let owner = old_file()?;
    let free = volume.free_bytes()?;
    let map = big_section(volume, &owner)?;
    fabort(&owner)?;
    same(&map.bytes(0, OLD_SIZE), &old());
    holds(FILE, &old())?;
    volume.regains(free)
}
