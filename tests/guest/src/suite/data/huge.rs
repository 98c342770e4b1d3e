//! Chunks of 2 MiB that are mapped by one entry.

use rustix::mm::{mprotect, munmap, Advice, MapFlags, MprotectFlags, ProtFlags};

use crate::support::calls::{huge_bytes, page_faults, touch, write_from};
use crate::support::prelude::*;
use crate::support::process::alongside;
use crate::support::transfers::TRANSFERS;

pub const TESTS: &[Test] = &[
    amfs!(are_built_by_mmap),
    amfs!(come_back_with_one_fault_each),
    amfs!(give_way_to_small_entries_where_forbidden),
    amfs!(follow_a_section),
    amfs!(follow_every_kind_of_write),
    amfs!(follow_truncation_and_punching),
    amfs!(can_be_split),
    amfs!(share_blocks_with_small_entries),
    amfs!(take_turns_with_small_entries),
    amfs!(private_copies_stay_private),
    amfs!(serve_debuggers_and_direct_writes),
    amfs!(return_after_a_rewrite),
    amfs!(pages_opened_ahead_stay_holes),
    amfs!(pages_opened_ahead_stay_unwritten),
    amfs!(return_after_defragmenting),
    amfs!(cover_a_new_file_on_an_aged_volume)
        .whole_device()
        .seconds(300),
];

const CHUNK: usize = 2 * MIB;
const LEN: usize = 3 * CHUNK;

/// A file of three chunks, a mapping that has a huge entry for each, and the content.
pub fn huge_file() -> Outcome<(File, Mapping, Vec<u8>)> {
    let (file, content) = sample(LEN / PAGE)?;
    let map = Mapping::shared(&file, LEN)?;
    assert_eq!(huge_bytes(&map)?, LEN);
    Ok((file, map, content))
}

fn are_built_by_mmap(volume: &Volume) -> Outcome {
    create("first name", b"")?;
    let free = volume.free_bytes()?;
    let (file, map, content) = huge_file()?;
    assert_eq!(touch(&map).1, 0);
    same(&map.bytes(0, LEN), &content);
    fs::remove_file(FILE)?;
    drop((file, map));
    volume.regains(free)?;
    fill_volume()
}

fn come_back_with_one_fault_each(_: &Volume) -> Outcome {
    let (_, mut map, _) = huge_file()?;
    map.advise(Advice::LinuxDontNeed)?;
    assert_eq!(touch(&map).1, 3);
    assert_eq!(huge_bytes(&map)?, LEN);
    Ok(())
}

fn give_way_to_small_entries_where_forbidden(_: &Volume) -> Outcome {
    rustix::thread::disable_transparent_huge_pages(true)?;
    let map = Mapping::shared(sample(LEN / PAGE)?.0, LEN)?;
    assert_eq!((huge_bytes(&map)?, touch(&map).1), (0, 0));
    Ok(())
}

fn follow_a_section(volume: &Volume) -> Outcome {
    let (file, map, mut content) = huge_file()?;
    let reader = Mapping::read_only(&file, LEN)?;
    let change = || {
        fbegin(&file)?;
        map.write(CHUNK + 5, b"stored");
        put(&file, 2 * CHUNK, &[1; PAGE])
    };
    change()?;
    assert_eq!(reader.bytes(CHUNK + 5, 6), b"stored");
    assert_eq!(huge_bytes(&reader)?, CHUNK);
    fabort(&file)?;
    same(&reader.bytes(0, LEN), &content);
    same(&map.bytes(0, LEN), &content);
    change()?;
    file.sync_all()?;
    overlay(&mut content, CHUNK + 5, b"stored");
    overlay(&mut content, 2 * CHUNK, &[1; PAGE]);
    same(&reader.bytes(0, LEN), &content);
    fbegin(&file)?;
    map.fill(0, LEN, 2);
    volume.sync()?;
    volume.cut_power((file, map, reader))?;
    holds(FILE, &content)
}

fn follow_every_kind_of_write(_: &Volume) -> Outcome {
    for transfer in TRANSFERS {
        let (file, map, mut content) = huge_file()?;
        (transfer.write)(&file, CHUNK - PAGE, &[7; 2 * PAGE])?;
        overlay(&mut content, CHUNK - PAGE, &[7; 2 * PAGE]);
        same(&map.bytes(0, LEN), &content);
        fs::remove_file(FILE)?;
    }
    Ok(())
}

fn follow_truncation_and_punching(_: &Volume) -> Outcome {
    let (file, map, mut content) = huge_file()?;
    resize(&file, 2 * CHUNK + 10)?;
    allocate(&file, PUNCH_HOLE, PAGE, PAGE)?;
    fill_volume()?;
    content[PAGE..2 * PAGE].fill(0);
    content[2 * CHUNK + 10..].fill(0);
    let end = 2 * CHUNK + PAGE;
    same(&map.bytes(0, end), &content[..end]);
    assert_eq!(fatal_signal(|| map.load(end))?, Some(libc::SIGBUS));
    Ok(())
}

fn can_be_split(_: &Volume) -> Outcome {
    let (_, mut map, mut content) = huge_file()?;
    fork(|| {
        // SAFETY: Nothing uses the first page again, and the other stays readable.
        unsafe {
            munmap(map.pointer(0, PAGE).cast(), PAGE)?;
            mprotect(map.pointer(CHUNK, PAGE).cast(), PAGE, MprotectFlags::READ)?;
        }
        map.write(CHUNK + PAGE, b"child");
        same(&map.bytes(PAGE, CHUNK), &content[PAGE..][..CHUNK]);
        Ok(())
    })?
    .join()?;
    overlay(&mut content, CHUNK + PAGE, b"child");
    map.resize(LEN - PAGE)?;
    same(&map.bytes(0, LEN - PAGE), &content[..LEN - PAGE]);
    map.resize(64 * LEN)?;
    same(&map.bytes(0, LEN), &content);
    Ok(())
}

fn share_blocks_with_small_entries(_: &Volume) -> Outcome {
    let (file, huge, content) = huge_file()?;
    let small = Mapping::new(&file, PAGE as u64, CHUNK, ProtFlags::READ, MapFlags::SHARED)?;
    same(&small.bytes(0, CHUNK), &content[PAGE..][..CHUNK]);
    same(&huge.bytes(0, LEN), &content);
    // The two mappings must not take the chunk from each other for ever.
    touch(&small);
    assert_eq!((touch(&huge).1, touch(&small).1), (0, 0));
    Ok(())
}

fn take_turns_with_small_entries(_: &Volume) -> Outcome {
    let (file, content) = sample(LEN / PAGE)?;
    let look = |offset: usize, len| -> Outcome {
        let map = Mapping::new(&file, offset as u64, len, ProtFlags::READ, MapFlags::SHARED)?;
        same(
            &map.bytes(len - PAGE, 64),
            &content[offset + len - PAGE..][..64],
        );
        Ok(())
    };
    alongside(
        || look(PAGE, PAGE),
        || (0..2000).try_for_each(|_| look(0, CHUNK)),
    )
}

fn private_copies_stay_private(_: &Volume) -> Outcome {
    let (file, shared, content) = huge_file()?;
    let (private, mut own) = (Mapping::private(&file, LEN)?, content.clone());
    private.write(CHUNK + 1, b"private");
    overlay(&mut own, CHUNK + 1, b"private");
    fork(|| {
        same(&private.bytes(0, LEN), &own);
        private.fill(0, LEN, 1);
        Ok(())
    })?
    .join()?;
    same(&private.bytes(0, LEN), &own);
    same(&shared.bytes(0, LEN), &content);
    holds(FILE, &content)
}

fn serve_debuggers_and_direct_writes(volume: &Volume) -> Outcome {
    let (file, map, content) = huge_file()?;
    create("copy", b"")?;
    let copy = open_with("copy", OFlags::RDWR | OFlags::DIRECT)?;
    assert_eq!(write_from(&copy, 0, &map, 0..LEN)?, LEN);
    holds("copy", &content)?;
    let (memory, address) = (open("/proc/self/mem")?, map.pointer(0, 0) as usize);
    same(
        &get(&memory, address + CHUNK, PAGE)?,
        &content[CHUNK..][..PAGE],
    );
    fbegin(&file)?;
    put(&memory, address + CHUNK, b"poke")?;
    assert_eq!(get(&file, CHUNK, 4)?, b"poke");
    volume.cut_power((file, map, copy))?;
    holds(FILE, &content)
}

fn return_after_a_rewrite(volume: &Volume) -> Outcome {
    let (file, map, _) = huge_file()?;
    fbegin(&file)?;
    let before = page_faults();
    map.fill(0, LEN, 9);
    assert!((page_faults() - before) as usize <= LEN / PAGE / 32);
    file.sync_all()?;
    volume.cut_power((file, map))?;
    let map = Mapping::read_only(open(FILE)?, LEN)?;
    assert_eq!(huge_bytes(&map)?, LEN);
    same(&map.bytes(0, LEN), &[9; LEN]);
    Ok(())
}

fn return_after_defragmenting(_: &Volume) -> Outcome {
    let (file, map, content) = huge_file()?;
    for chunk in 0..3 {
        put(&file, chunk * CHUNK, &content[chunk * CHUNK..][..PAGE])?;
    }
    same(&map.bytes(0, LEN), &content);
    assert_eq!(huge_bytes(&map)?, 0);
    drop(map);
    run("amfs", &["defrag", FILE])?;
    assert_eq!(huge_bytes(&Mapping::read_only(&file, LEN)?)?, LEN);
    holds(FILE, &content)
}

fn pages_opened_ahead_stay_holes(_: &Volume) -> Outcome {
    let file = create(FILE, b"")?;
    resize(&file, LEN)?;
    let map = Mapping::shared(&file, LEN)?;
    for (start, flush) in [
        (0, File::sync_all as fn(&File) -> _),
        (CHUNK, |file| Ok(rustix::fs::syncfs(file)?)),
    ] {
        map.fill(start, 40 * PAGE, 1);
        flush(&file)?;
    }
    assert_eq!(
        data_ranges(&file)?,
        [0..40 * PAGE, CHUNK..CHUNK + 40 * PAGE]
    );
    Ok(())
}

/// Once written, they would lose the promise that their first write in a section finds space.
fn pages_opened_ahead_stay_unwritten(_: &Volume) -> Outcome {
    let file = create(FILE, b"")?;
    allocate(&file, FallocateFlags::empty(), 0, LEN)?;
    let map = Mapping::shared(&file, LEN)?;
    fbegin(&file)?;
    map.fill(0, 40 * PAGE, 1);
    rustix::fs::syncfs(&file)?;
    file.sync_all()?;
    let mut written = amfs_abi::extents(&file)?;
    written.retain(|it| it.flags & amfs_abi::Extent::UNWRITTEN == 0);
    assert_eq!(written.iter().map(|it| it.len).sum::<usize>(), 40 * PAGE);
    Ok(())
}

/// The new file takes half of the free space.
fn cover_a_new_file_on_an_aged_volume(volume: &Volume) -> Outcome {
    run("amfs-age", &["aged"])?;
    let len = volume.free_bytes()? / 2 / CHUNK * CHUNK;
    let (file, content) = (create(FILE, b"")?, noise(1, MIB));
    (0..len)
        .step_by(MIB)
        .try_for_each(|offset| put(&file, offset, &content))?;
    let huge = huge_bytes(&Mapping::read_only(&file, len)?)?;
    assert!(len > 0 && 10 * huge >= 9 * len, "{huge} of {len} bytes");
    Ok(())
}
