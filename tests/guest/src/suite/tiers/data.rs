//! Reading, writing and mapping cold data.

use amfs_abi::tiers;
use rustix::io::{preadv2, pwritev2, ReadWriteFlags};
use std::io::{IoSlice, IoSliceMut};

use super::{cold_file, requests, residency};
use crate::support::calls::cache;
use crate::support::prelude::*;

pub const TESTS: &[Test] = &[
    amfs!(a_sequential_read_reads_ahead).tiered(),
    amfs!(a_scattered_read_takes_one_request_once).tiered(),
    amfs!(a_direct_read_leaves_no_cache).tiered(),
    amfs!(nowait_never_waits_for_the_device).tiered(),
    amfs!(writes_land_in_persistent_memory).tiered(),
    amfs!(mappings_load_and_store).tiered(),
    amfs!(bytes_past_the_end_never_show).tiered(),
    amfs!(an_abort_returns_to_the_cold_blocks).tiered(),
    amfs!(fiemap_and_seek_see_it).tiered(),
];

fn a_sequential_read_reads_ahead(_: &Volume) -> Outcome {
    let (file, content) = cold_file(FILE, 4 * MIB)?;
    let before = requests()?.0;
    for at in (0..content.len()).step_by(PAGE) {
        same(&get(&file, at, PAGE)?, &content[at..][..PAGE]);
    }
    let reads = requests()?.0 - before;
    assert!((1..=40).contains(&reads), "1,024 pages took {reads} reads");
    Ok(())
}

fn a_scattered_read_takes_one_request_once(_: &Volume) -> Outcome {
    let (file, content) = cold_file(FILE, 4 * MIB)?;
    let before = requests()?.0;
    for at in [700, 300, 900, 300, 700].map(|page| page * PAGE + 5) {
        same(&get(&file, at, 100)?, &content[at..][..100]);
    }
    assert_eq!((requests()?.0 - before, cache(&file)?.pages), (3, 3));
    assert_eq!(tiers(&file)?.cold_waits, 3);
    Ok(())
}

fn a_direct_read_leaves_no_cache(_: &Volume) -> Outcome {
    let (_, content) = cold_file(FILE, MIB)?;
    let (direct, before) = (open_with(FILE, OFlags::DIRECT)?, requests()?.0);
    same(&get(&direct, 0, 16 * PAGE)?, &content[..16 * PAGE]);
    assert_eq!((requests()?.0 - before, cache(&direct)?.pages), (1, 0));
    Ok(())
}

fn nowait_never_waits_for_the_device(_: &Volume) -> Outcome {
    let (file, content) = cold_file(FILE, MIB)?;
    let mut found = [0; 10];
    let mut read = || {
        preadv2(
            &file,
            &mut [IoSliceMut::new(&mut found)],
            0,
            ReadWriteFlags::NOWAIT,
        )
    };
    fails(read(), Errno::AGAIN);
    get(&file, 0, 1)?;
    assert_eq!(read()?, 10);
    same(&found, &content[..10]);
    let direct = open_with(FILE, OFlags::RDWR | OFlags::DIRECT)?;
    let write = |len| {
        pwritev2(
            &direct,
            &[IoSlice::new(&content[..len])],
            99 * PAGE as u64,
            ReadWriteFlags::NOWAIT,
        )
    };
    fails(write(10), Errno::AGAIN);
    assert_eq!(write(PAGE)?, PAGE);
    Ok(())
}

fn writes_land_in_persistent_memory(volume: &Volume) -> Outcome {
    let (file, mut content) = cold_file(FILE, MIB)?;
    let before = requests()?;
    // A whole page needs no read, and a part of one needs just one.
    for (at, len) in [
        (10 * PAGE, PAGE),
        (20 * PAGE + 7, 9),
        (30 * PAGE + 7, 2 * PAGE),
    ] {
        put(&file, at, &noise(1, len))?;
        overlay(&mut content, at, &noise(1, len));
    }
    assert_eq!(requests()?, (before.0 + 3, before.1));
    assert_eq!(residency(&file)?, (5 * PAGE, MIB - 5 * PAGE));
    holds(FILE, &content)?;
    volume.cut_power(file)?;
    holds(FILE, &content)
}

fn mappings_load_and_store(volume: &Volume) -> Outcome {
    let (file, mut content) = cold_file(FILE, MIB)?;
    let (map, private) = (Mapping::shared(&file, MIB)?, Mapping::private(&file, MIB)?);
    map.write(200 * PAGE + 1, b"shared");
    private.write(100 * PAGE, b"private");
    overlay(&mut content, 200 * PAGE + 1, b"shared");
    same(&map.bytes(0, MIB), &content);
    file.sync_all()?;
    assert_eq!(residency(&file)?, (PAGE, MIB - PAGE));
    volume.cut_power((file, map, private))?;
    holds(FILE, &content)
}

fn bytes_past_the_end_never_show(_: &Volume) -> Outcome {
    for is_cached in [false, true] {
        let (file, mut content) = cold_file(FILE, 3 * PAGE)?;
        resize(&file, PAGE + 10)?;
        content.truncate(PAGE + 10);
        content.resize(2 * PAGE, 0);
        if is_cached {
            same(
                &Mapping::shared(&file, 2 * PAGE)?.bytes(0, 2 * PAGE),
                &content,
            );
        }
        resize(&file, 2 * PAGE)?;
        holds(FILE, &content)?;
        drop_cache(&file)?;
        holds(FILE, &content)?;
        fs::remove_file(FILE)?;
    }
    Ok(())
}

fn an_abort_returns_to_the_cold_blocks(volume: &Volume) -> Outcome {
    let (file, content) = cold_file(FILE, MIB)?;
    let (map, free) = (Mapping::shared(&file, MIB)?, volume.free_bytes()?);
    fbegin(&file)?;
    map.write(0, b"store");
    put(&file, 9 * PAGE + 1, &[1; 30 * PAGE])?;
    allocate(&file, PUNCH_HOLE, 100 * PAGE + 1, 5 * PAGE)?;
    fabort(&file)?;
    same(&map.bytes(0, MIB), &content);
    assert_eq!((residency(&file)?, volume.free_bytes()?), ((0, MIB), free));
    Ok(())
}

fn fiemap_and_seek_see_it(_: &Volume) -> Outcome {
    let (file, _) = cold_file(FILE, 8 * PAGE)?;
    allocate(&file, PUNCH_HOLE, 2 * PAGE, PAGE)?;
    put(&file, 7 * PAGE, &[1; PAGE])?;
    assert_eq!(data_ranges(&file)?, [0..2 * PAGE, 3 * PAGE..8 * PAGE]);
    let found = extents(&file)?.into_iter();
    let found = found.map(|extent| (extent.len / PAGE, extent.is_cold()));
    assert_eq!(Vec::from_iter(found), [(2, true), (4, true), (1, false)]);
    Ok(())
}
