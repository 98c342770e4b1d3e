//! Sparse files, `fallocate`, and the calls that show where the holes are.

use rustix::fs::{seek, SeekFrom};

use crate::support::prelude::*;
use amfs_abi::Extent;

pub const TESTS: &[Test] = &[
    amfs!(sparse_up_to_the_largest_size),
    portable!(seeking_finds_data_and_holes),
    portable!(extents_are_reported),
    portable!(preallocated_space_reads_as_zeros),
    portable!(keep_size_allocates_past_the_end),
    portable!(write_to_preallocated_space_is_kept),
    portable!(punching_frees_whole_pages),
    portable!(zero_range_allocates_and_grows),
    portable!(collapse_and_insert_shift_the_data),
    portable!(wrong_ranges_are_refused),
    portable!(truncation_frees_everything),
];

fn sparse_up_to_the_largest_size(volume: &Volume) -> Outcome {
    const LARGEST: usize = 1 << 57;
    let offsets = [0, 1 << 21, 1 << 30, 1 << 39, 1 << 48, LARGEST - 8];
    let file = create(FILE, b"")?;
    for offset in offsets {
        put(&file, offset, &offset.to_ne_bytes())?;
    }
    fails(put(&file, LARGEST, b"x"), Errno::FBIG);
    fails(resize(&file, LARGEST + 1), Errno::FBIG);
    assert!(allocated(&file)? < MIB);
    drop(file);
    volume.remount()?;

    let file = open(FILE)?;
    for offset in offsets {
        assert_eq!(get(&file, offset, 8)?, offset.to_ne_bytes());
    }
    assert_eq!(data_ranges(&file)?.len(), offsets.len());
    allocate(&file, PUNCH_HOLE, PAGE, LARGEST - 2 * PAGE)?;
    assert_eq!(data_ranges(&file)?, [0..PAGE, LARGEST - PAGE..LARGEST]);
    Ok(())
}

fn seeking_finds_data_and_holes(_: &Volume) -> Outcome {
    let file = create(FILE, b"")?;
    put(&file, 2 * PAGE, &[1; 2 * PAGE])?;
    put(&file, 900 * PAGE, &[1; 10])?;
    Mapping::shared(&file, 900 * PAGE)?.store(600 * PAGE, 1);
    let end = 900 * PAGE + 10;
    let expected = [2 * PAGE..4 * PAGE, 600 * PAGE..601 * PAGE, 900 * PAGE..end];
    assert_eq!(data_ranges(&file)?, expected);
    assert_eq!(seek(&file, SeekFrom::Hole(7))?, 7);
    assert_eq!(seek(&file, SeekFrom::Data(9000))?, 9000);
    fails(seek(&file, SeekFrom::Hole(end as u64)), Errno::NXIO);
    Ok(())
}

fn extents_are_reported(_: &Volume) -> Outcome {
    let file = create(FILE, b"")?;
    assert!(extents(&file)?.is_empty());
    put(&file, PAGE, &[1; PAGE])?;
    allocate(&file, FallocateFlags::KEEP_SIZE, 5 * PAGE, PAGE)?;
    let found = extents(&file)?;
    let shape = |extent: &Extent| {
        let flags = extent.flags & (Extent::UNWRITTEN | Extent::LAST);
        (extent.logical, extent.len, flags)
    };
    let last = (5 * PAGE, PAGE, Extent::UNWRITTEN | Extent::LAST);
    assert_eq!(
        Vec::from_iter(found.iter().map(shape)),
        [(PAGE, PAGE, 0), last]
    );
    assert_ne!(found[0].physical, found[1].physical);
    Ok(())
}

fn preallocated_space_reads_as_zeros(volume: &Volume) -> Outcome {
    fill_volume()?;
    fs::remove_file("filler")?;
    volume.sync()?;
    let file = create(FILE, b"")?;
    allocate(&file, FallocateFlags::empty(), 0, MIB)?;
    assert!(allocated(&file)? >= MIB);
    let (map, mut expected) = (Mapping::shared(&file, MIB)?, vec![0; MIB]);
    put(&file, 5000, b"write")?;
    map.write(50_000, b"store");
    overlay(&mut expected, 5000, b"write");
    overlay(&mut expected, 50_000, b"store");
    same(&map.bytes(0, MIB), &expected);
    holds(FILE, &expected)
}

fn keep_size_allocates_past_the_end(_: &Volume) -> Outcome {
    let file = create(FILE, b"data")?;
    allocate(&file, FallocateFlags::KEEP_SIZE, 0, MIB)?;
    let charged = allocated(&file)?;
    assert!(charged >= MIB);
    holds(FILE, b"data")?;
    put(&file, MIB - 1, b"x")?;
    assert_eq!(allocated(&file)?, charged);
    Ok(())
}

fn write_to_preallocated_space_is_kept(volume: &Volume) -> Outcome {
    let (first, content) = (create(FILE, b"")?, noise(1, 3 * PAGE));
    allocate(&first, FallocateFlags::empty(), 0, content.len())?;
    put(&open(FILE)?, 0, &content)?;
    allocate(&first, FallocateFlags::empty(), 0, content.len())?;
    drop(first);
    volume.remount()?;
    holds(FILE, &content)
}

fn punching_frees_whole_pages(_: &Volume) -> Outcome {
    let (file, mut content) = sample(8)?;
    let before = allocated(&file)?;
    for (offset, len) in [
        (PAGE + 1, 3 * PAGE),
        (6 * PAGE + 5, 10),
        (8 * PAGE - 1, MIB),
    ] {
        allocate(&file, PUNCH_HOLE, offset, len)?;
        content[offset..(offset + len).min(8 * PAGE)].fill(0);
    }
    assert_eq!(allocated(&file)?, before - 2 * PAGE);
    assert_eq!(data_ranges(&file)?, [0..2 * PAGE, 4 * PAGE..8 * PAGE]);
    holds(FILE, &content)
}

fn zero_range_allocates_and_grows(_: &Volume) -> Outcome {
    let (file, mut content) = sample(2)?;
    let mode = FallocateFlags::ZERO_RANGE;
    allocate(&file, mode | FallocateFlags::KEEP_SIZE, PAGE + 1, MIB)?;
    content[PAGE + 1..].fill(0);
    holds(FILE, &content)?;
    assert!(allocated(&file)? > MIB);
    allocate(&file, mode, 100, 3 * PAGE)?;
    overlay(&mut content, 100, &[0; 3 * PAGE]);
    holds(FILE, &content)
}

/// The file spans several nodes of a tree, and is mapped with a dirty page behind the range.
fn collapse_and_insert_shift_the_data(_: &Volume) -> Outcome {
    let (file, mut content) = sample(1100)?;
    let map = Mapping::shared(&file, 1000 * PAGE)?;
    let steps = [
        (FallocateFlags::COLLAPSE_RANGE, 3 * PAGE, 7 * PAGE),
        (FallocateFlags::INSERT_RANGE, PAGE, 600 * PAGE),
    ];
    for (mode, offset, len) in steps {
        map.write(700 * PAGE, b"dirty");
        overlay(&mut content, 700 * PAGE, b"dirty");
        allocate(&file, mode, offset, len)?;
        if mode == FallocateFlags::COLLAPSE_RANGE {
            content.drain(offset..offset + len);
        } else {
            content.splice(offset..offset, vec![0; len]);
        }
        same(&map.bytes(0, map.size()), &content[..map.size()]);
        holds(FILE, &content)?;
    }
    Ok(())
}

fn wrong_ranges_are_refused(_: &Volume) -> Outcome {
    let (file, content) = sample(4)?;
    let (collapse, insert) = (FallocateFlags::COLLAPSE_RANGE, FallocateFlags::INSERT_RANGE);
    for mode in [collapse, insert] {
        fails(allocate(&file, mode, 1, PAGE), Errno::INVAL);
        fails(allocate(&file, mode, PAGE, 1), Errno::INVAL);
        fails(allocate(&file, mode, 4 * PAGE, PAGE), Errno::INVAL);
    }
    fails(allocate(&file, collapse, 3 * PAGE, PAGE), Errno::INVAL);
    let mode = FallocateFlags::empty();
    fails(allocate(&file, mode, 1 << 62, PAGE), Errno::FBIG);
    holds(FILE, &content)
}

fn truncation_frees_everything(volume: &Volume) -> Outcome {
    let file = create(FILE, b"")?;
    let free = volume.free_bytes()?;
    for index in 0..200 {
        put(&file, index * 3 * MIB, b"scattered")?;
    }
    allocate(&file, FallocateFlags::KEEP_SIZE, 1 << 32, MIB)?;
    resize(&file, 0)?;
    assert_eq!(allocated(&file)?, 0);
    volume.sync()?;
    volume.regains(free)
}
