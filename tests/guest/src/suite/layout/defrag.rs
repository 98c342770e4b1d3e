//! `amfs defrag`, and the ioctl under it.

use amfs_abi::{fragments, Defrag};

use super::{complaint, scattered};
use crate::support::calls::lend_pages;
use crate::support::prelude::*;
use crate::support::process::alongside;

pub const TESTS: &[Test] = &[
    amfs!(changes_nothing_but_the_layout).mebibytes(96),
    amfs!(keeps_holes_and_unwritten_blocks),
    amfs!(publishes_nothing_of_a_section),
    amfs!(loses_no_concurrent_change),
    amfs!(leaves_a_holder_its_pages),
    amfs!(needs_space_and_a_sound_request),
];

fn repack(file: &File) -> std::io::Result<u64> {
    let (mut progress, mut moved) = (Defrag::up_to(u64::MAX), 0);
    while progress.length > 0 {
        progress.step(file)?;
        moved += progress.moved;
    }
    Ok(moved)
}

fn changes_nothing_but_the_layout(volume: &Volume) -> Outcome {
    // Longer than one step.
    let (file, mut content) = scattered(FILE, 5000)?;
    let map = Mapping::shared(&file, content.len())?;
    map.write(9 * PAGE, b"dirty");
    overlay(&mut content, 9 * PAGE, b"dirty");
    file.sync_all()?;
    fs::hard_link(FILE, "again")?;
    run("chattr", &["+a", FILE])?;
    let (before, free) = (times(FILE)?, volume.free_bytes()?);
    tick();

    let printed = run("amfs", &["defrag", "-v", "."])?;
    assert!(printed.contains("scattered files: 1;"), "{printed}");
    assert!(fragments(&file)? <= 2);
    assert_eq!((times(FILE)?, volume.free_bytes()?), (before, free));
    assert_eq!(repack(&file)?, 0);
    // The mapping must not be left on the old blocks, which this overwrites.
    fill_volume()?;
    same(&map.bytes(0, content.len()), &content);
    volume.cut_power((file, map))?;
    holds(FILE, &content)
}

fn keeps_holes_and_unwritten_blocks(_: &Volume) -> Outcome {
    let (file, mut content) = scattered(FILE, 100)?;
    allocate(&file, PUNCH_HOLE, 0, 10 * PAGE)?;
    allocate(&file, PUNCH_HOLE, 30 * PAGE, 10 * PAGE)?;
    allocate(&file, FallocateFlags::ZERO_RANGE, 50 * PAGE, 10 * PAGE)?;
    for first in [0, 30, 50] {
        content[first * PAGE..][..10 * PAGE].fill(0);
    }
    let before = (data_ranges(&file)?, allocated(&file)?);
    assert_eq!(repack(&file)?, 80 * PAGE as u64);
    assert_eq!(fragments(&file)?, 2);
    assert_eq!((data_ranges(&file)?, allocated(&file)?), before);
    holds(FILE, &content)
}

fn publishes_nothing_of_a_section(volume: &Volume) -> Outcome {
    let (file, content) = scattered(FILE, 100)?;
    let (map, before) = (Mapping::shared(&file, content.len())?, times(FILE)?);
    fbegin_repeat(&file)?;
    put(&file, 0, &[1; PAGE])?;
    fails(repack(&open(FILE)?), Errno::BUSY);
    assert!(complaint(&["defrag", "--wait=0", FILE])?.contains("write section has changes"));
    fabort(&file)?;

    tick();
    map.write(PAGE, b"stored");
    put(&file, 0, b"cached")?;
    assert_eq!(repack(&open(FILE)?)?, content.len() as u64);
    same(&map.bytes(PAGE, 6), b"stored");
    same(&get(&file, 0, 6)?, b"cached");
    volume.cut_power((file, map))?;
    assert_eq!(times(FILE)?.modified, before.modified);
    assert_eq!(fragments(File::open(FILE)?)?, 1);
    holds(FILE, &content)
}

fn loses_no_concurrent_change(_: &Volume) -> Outcome {
    let (file, mut content) = scattered(FILE, 200)?;
    let map = Mapping::shared(&file, content.len())?;
    let mut moved = 0;
    let defragment = || {
        moved += repack(&file)?;
        Ok(())
    };
    alongside(defragment, || {
        let mut rng = fastrand::Rng::with_seed(1);
        for round in 0..1500 {
            let (at, bytes) = (
                rng.usize(..198 * PAGE),
                noise(round, rng.usize(1..2 * PAGE)),
            );
            match round % 3 {
                0 => map.write(at, &bytes),
                _ => put(&file, at, &bytes)?,
            }
            overlay(&mut content, at, &bytes);
            let at = rng.usize(..199 * PAGE);
            same(&map.bytes(at, PAGE), &content[at..][..PAGE]);
            if round % 20 == 0 {
                file.sync_all()?;
                drop_cache(&file)?;
            }
        }
        Ok(())
    })?;
    assert!(moved > content.len() as u64);
    holds(FILE, &content)
}

fn leaves_a_holder_its_pages(_: &Volume) -> Outcome {
    let (file, content) = scattered(FILE, 8)?;
    let (reader, writer) = rustix::pipe::pipe()?;
    lend_pages(&writer.into(), &Mapping::shared(&file, content.len())?)?;
    assert!(repack(&file)? > 0);
    fill_volume()?;
    let mut held = Vec::new();
    std::io::Read::read_to_end(&mut File::from(reader), &mut held)?;
    same(&held, &content);
    Ok(())
}

fn needs_space_and_a_sound_request(_: &Volume) -> Outcome {
    let (file, content) = scattered(FILE, 100)?;
    fails(repack(&File::open(FILE)?), Errno::BADF);
    fails(repack(&File::open(".")?), Errno::INVAL);
    let all = Defrag::up_to(u64::MAX);
    let reserved = [0, 0, 0, 1];
    for mut bad in [
        Defrag { flags: 1, ..all },
        Defrag { offset: 1, ..all },
        Defrag { reserved, ..all },
    ] {
        fails(bad.step(&file), Errno::INVAL);
    }
    fill_volume()?;
    fails(repack(&file), Errno::NOSPC);
    assert!(complaint(&["defrag", FILE])?.contains("cannot repack file: No space left"));
    holds(FILE, &content)
}
