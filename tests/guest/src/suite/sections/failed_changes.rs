//! A change in a section does what it does outside one, and a failed one does nothing.

use super::*;
use crate::support::calls::write_from;

pub const TESTS: &[Test] = &[
    amfs!(a_write_from_the_files_own_mapping_moves_the_bytes),
    amfs!(fallocate_on_a_full_volume_is_all_or_nothing),
    amfs!(a_short_write_changes_exactly_its_count),
];

/// Each case runs on pages that the section has replaced already, and on pages that it has not.
fn a_write_from_the_files_own_mapping_moves_the_bytes(_: &Volume) -> Outcome {
    let mut random = fastrand::Rng::with_seed(1);
    let (file, mut content) = sample(6)?;
    resize(&file, 5 * PAGE + 100)?;
    content.truncate(5 * PAGE + 100);
    let map = Mapping::shared(&file, 16 * PAGE)?;
    fbegin_repeat(&file)?;
    for round in 0..200 {
        let from = random.usize(..5 * PAGE);
        let source = from..random.usize(from + 1..=5 * PAGE + 100);
        let to = random.usize(..=content.len().min(6 * PAGE));
        assert_eq!(write_from(&file, to, &map, source.clone())?, source.len());
        let bytes = content[source].to_vec();
        overlay(&mut content, to, &bytes);
        holds(FILE, &content)?;
        if round % 4 == 0 {
            content = noise(round, content.len());
            put(&file, 0, &content)?;
        }
        if round % 3 == 0 {
            file.sync_all()?;
        }
    }
    Ok(())
}

fn fallocate_on_a_full_volume_is_all_or_nothing(_: &Volume) -> Outcome {
    let range = 100..3 * PAGE + 100;
    let mut zeroed = old();
    zeroed[range.clone()].fill(0);
    for mode in [FallocateFlags::ZERO_RANGE, PUNCH_HOLE] {
        let owner = old_file()?;
        fbegin(&owner)?;
        // The first edge can be zeroed in place, and the second needs a block.
        put(&owner, 0, &old()[..PAGE])?;
        fill_volume()?;
        let filler = open("filler")?;
        // Punching may use a part of the reserve, which this section takes.
        fbegin(&filler)?;
        let drained = (0..size(&filler)? / PAGE)
            .take_while(|page| allocate(&filler, PUNCH_HOLE, page * PAGE, 1).is_ok());
        assert!(drained.count() > 0);
        fails(
            allocate(&owner, mode, range.start, range.len()),
            Errno::NOSPC,
        );
        holds(FILE, &old())?;
        drop(filler);
        fs::remove_file("filler")?;
        allocate(&owner, mode, range.start, range.len())?;
        holds(FILE, &zeroed)?;
    }
    Ok(())
}

/// The buffer gives out after two of its three pages.
fn a_short_write_changes_exactly_its_count(_: &Volume) -> Outcome {
    let (file, mut content) = sample(4)?;
    let source = noise(1, 2 * PAGE);
    let map = Mapping::shared(create("source", &source)?, 3 * PAGE)?;
    fbegin(&file)?;
    for offset in [100, 50, 4 * PAGE] {
        assert_eq!(write_from(&file, offset, &map, 0..3 * PAGE)?, source.len());
        overlay(&mut content, offset, &source);
        holds(FILE, &content)?;
    }
    Ok(())
}
