//! What the heap does when the volume is full, and that it uses freed space.

use std::collections::BTreeMap;

use fastrand::Rng;
use zerocopy::FromBytes;

use super::allocator::{chunk_size, gap, Allocator, Chunk};
use super::check::check;
use super::dram::Dram;
use super::format::*;
use super::memory::{Memory, LONG};
use super::roots::{self, Wanted};
use super::table::Table;
use crate::Result;

fn noise(random: &mut Rng, most_bits: u32) -> Vec<u8> {
    let most = 1 << random.u32(..=most_bits);
    let mut bytes = vec![0; random.usize(..most)];
    random.fill(&mut bytes);
    bytes
}

fn chunks(heap: &Dram) -> Vec<Chunk> {
    let chunk_at = |at| (at != heap.top().unwrap()).then(|| heap.chunk(at).unwrap());
    std::iter::successors(chunk_at(FIRST_CHUNK), |chunk| chunk_at(chunk.end())).collect()
}

/// The header, and the place and the bytes of each chunk that is in use.
fn meaning(heap: &Dram) -> Vec<(u64, &[u8])> {
    let used = chunks(heap).into_iter().filter(|chunk| !chunk.is_free());
    let parts = used.map(|chunk| (chunk.at, chunk.size));
    let parts = parts.chain([(0, FIRST_CHUNK)]);
    parts
        .map(|(at, len)| (at, heap.bytes(at, len).unwrap()))
        .collect()
}

/// Runs `call` with ever more free pages until it succeeds, and leaves the volume full. Each failure
/// must be `ENOSPC` and pass `is_intact`. Returns the result, and counts the failures.
fn starve<T>(
    heap: &mut Dram,
    failures: &mut u32,
    is_intact: impl Fn(&Dram, &Dram) -> bool,
    call: impl Fn(&mut Dram) -> Result<T>,
) -> T {
    heap.commit();
    let mut pages = 0;
    loop {
        let mut tried = heap.clone();
        tried.free_pages = pages;
        let outcome = call(&mut tried);
        check(&tried).unwrap();
        match outcome {
            Ok(value) => {
                *heap = tried;
                heap.free_pages = 0;
                return value;
            }
            Err(error) => assert_eq!(error.errno(), rustix::io::Errno::NOSPC.raw_os_error()),
        }
        assert!(is_intact(heap, &tried), "with {pages} free pages");
        tried.commit();
        *failures += 1;
        pages += 1 + pages / 6;
    }
}

fn is_unchanged(before: &Dram, after: &Dram) -> bool {
    meaning(before) == meaning(after) && before.len() == after.len()
}

#[test]
fn a_call_that_finds_no_space_changes_nothing_and_new_memory_can_be_filled() {
    let failures = &mut 0;
    for seed in 0..8 {
        let (mut heap, random) = (Dram::new(1 << 30), &mut Rng::with_seed(seed));
        let mut live: Vec<(u64, Vec<u8>)> = Vec::new();
        for _ in 0..250 {
            let mut bytes = noise(random, 18);
            let (size, align) = (bytes.len() as u64, 1 << random.u32(..13));
            if live.len() < random.usize(1..16) {
                let at = starve(&mut heap, failures, is_unchanged, |heap| {
                    heap.allocate(size, align)
                });
                heap.store(at, &bytes).unwrap();
                live.push((at, bytes));
                continue;
            }
            let (old, kept) = live.swap_remove(random.usize(..live.len()));
            assert!(heap.bytes(old, kept.len() as u64).unwrap() == kept);
            if random.bool() {
                starve(&mut heap, failures, is_unchanged, |heap| heap.free(old));
                continue;
            }
            let at = starve(&mut heap, failures, is_unchanged, |heap| {
                heap.reallocate(old, size)
            });
            let len = kept.len().min(bytes.len());
            assert!(heap.bytes(at, len as u64).unwrap() == &kept[..len]);
            bytes[..len].copy_from_slice(&kept[..len]);
            let new = if at == old && len + 64 >= LONG as usize {
                len
            } else {
                0
            };
            heap.store(at + new as u64, &bytes[new..]).unwrap();
            live.push((at, bytes));
        }
    }
    assert!(*failures > 2000, "{failures}");
}

#[test]
fn a_root_comes_and_goes_whole_or_not_at_all() {
    let (mut heap, random, failures) = (Dram::new(1 << 30), &mut Rng::with_seed(1), &mut 0);
    for _ in 0..200 {
        let (name, size) = (&[random.u8(..8)], noise(random, 18).len() as u64);
        let removed = starve(&mut heap, failures, is_unchanged, |heap| {
            roots::remove(heap, name)
        });
        if !removed {
            let wanted = Wanted {
                name,
                layout: b"",
                size,
            };
            let value = starve(&mut heap, failures, is_unchanged, |heap| {
                roots::find_or_create(heap, wanted, PAGE)
            });
            let bytes = heap.bytes_mut(value, size).unwrap();
            assert!(bytes.iter().all(|&byte| byte == 0));
            bytes.fill(1);
        }
    }
    assert!(*failures > 200, "{failures}");
}

#[test]
fn a_table_keeps_its_entries_when_the_volume_is_full() {
    let (mut heap, random, failures) = (Dram::new(1 << 30), &mut Rng::with_seed(1), &mut 0);
    let size = size_of::<Table>() as u64;
    let home = heap.allocate_zeroed(size, GRAIN).unwrap();
    let table = |heap: &Dram| Table::read_from_bytes(heap.bytes(home, size).unwrap()).unwrap();
    let entries = |heap: &Dram| {
        let mut entries = BTreeMap::new();
        for (key, value) in table(heap).iter(heap).map(Result::unwrap) {
            assert!(table(heap).get(heap, key).unwrap() == Some(value));
            entries.insert(key.to_vec(), value.to_vec());
        }
        let len = entries.len() as u64;
        assert_eq!(table(heap).len, len);
        assert!(check(heap).unwrap().allocations <= len + 2);
        entries
    };
    let has_same = |before: &Dram, after: &Dram| entries(before) == entries(after);
    let mut model = BTreeMap::new();
    for _ in 0..800 {
        let (key, value) = (vec![random.u8(..60)], noise(random, 16));
        if random.u8(..4) == 0 {
            let call = |heap: &mut Dram| table(heap).remove(heap, home, &key);
            assert_eq!(
                starve(&mut heap, failures, has_same, call),
                model.remove(&key).is_some()
            );
        } else {
            let call = |heap: &mut Dram| table(heap).insert(heap, home, &key, &value);
            assert_eq!(
                starve(&mut heap, failures, has_same, call),
                model.insert(key, value).is_none()
            );
        }
    }
    assert!(entries(&heap) == model);
    let has_some = |_: &Dram, after: &Dram| {
        let mut left = entries(after).into_iter();
        left.all(|(key, value)| model[&key] == value)
    };
    starve(&mut heap, failures, has_some, |heap| {
        table(heap).clear(heap, home)
    });
    assert_eq!(check(&heap).unwrap().allocations, 1);
    assert!(*failures > 1000, "{failures}");
}

/// The new value overwrites the end of the free chunk before the old one, and then the old one.
#[test]
fn a_long_value_that_grows_backwards_can_fail_anywhere() {
    let (mut heap, failures) = (Dram::new(1 << 30), &mut 0);
    let home = heap
        .allocate_zeroed(size_of::<Table>() as u64, GRAIN)
        .unwrap();
    let mut table = Table::default();
    for key in 0..3 {
        table
            .insert(&mut heap, home, &[key], &[key; 40_000])
            .unwrap();
    }
    table.remove(&mut heap, home, &[0]).unwrap();
    let len = heap.len();
    starve(&mut heap, failures, is_unchanged, |heap| {
        { table }.insert(heap, home, &[1], &[9; 79_000])
    });
    assert_eq!(table.get(&heap, &[1]).unwrap(), Some(&[9; 79_000][..]));
    assert!(heap.len() == len && *failures > 10);
}

/// Whether a chunk of `size` bytes fits below `end`, if the allocation `given_up` is free too.
fn has_room(heap: &Dram, end: u64, size: u64, align: u64, given_up: Option<u64>) -> bool {
    let mut start = FIRST_CHUNK;
    let fits = |start, end| start + gap(start, align) + size <= end;
    for chunk in chunks(heap) {
        if !chunk.is_free() && Some(chunk.at + TAG) != given_up {
            if fits(start, chunk.at) {
                return true;
            }
            start = chunk.end();
        }
    }
    fits(start, end)
}

#[test]
fn nothing_fails_or_grows_the_file_while_freed_space_would_do() {
    const CAPACITY: u64 = 128 << 10;
    let (mut refusals, mut growths) = (0, 0);
    for seed in 0..100 {
        let (mut heap, random) = (Dram::new(CAPACITY), &mut Rng::with_seed(seed));
        let mut live: Vec<(u64, Vec<u8>)> = Vec::new();
        for _ in 0..600 {
            let (bytes, choice) = (noise(random, 15), random.u8(..7));
            let old = (choice > 2 && !live.is_empty())
                .then(|| live.swap_remove(random.usize(..live.len())));
            let given_up = old.as_ref().map(|(at, _)| *at);
            if let (Some(at), 5..) = (given_up, choice) {
                heap.free(at).unwrap();
                continue;
            }
            let align = if old.is_none() && choice == 0 {
                1 << random.u32(..13)
            } else {
                GRAIN
            };
            let (size, len) = (bytes.len() as u64, heap.len());
            let [fits_file, fits_capacity] = [len, CAPACITY]
                .map(|end| has_room(&heap, end, chunk_size(size).unwrap(), align, given_up));
            let outcome = match given_up {
                Some(at) => heap.reallocate(at, size),
                None => heap.allocate(size, align),
            };
            assert_eq!(outcome.is_ok(), fits_capacity, "seed {seed}");
            assert_eq!(heap.len() > len, fits_capacity && !fits_file, "seed {seed}");
            growths += u32::from(heap.len() > len);
            let Ok(at) = outcome else {
                refusals += 1;
                live.extend(old);
                continue;
            };
            if let Some((_, kept)) = old {
                let len = kept.len().min(bytes.len());
                assert!(heap.bytes(at, len as u64).unwrap() == &kept[..len]);
            }
            heap.store(at, &bytes).unwrap();
            live.push((at, bytes));
        }
        assert_eq!(check(&heap).unwrap().allocations, live.len() as u64);
    }
    assert!(refusals > 100 && growths > 100, "{refusals} {growths}");
}

#[test]
fn a_full_table_takes_new_values_without_growing() {
    let mut heap = Dram::new(1 << 20);
    let home = heap
        .allocate_zeroed(size_of::<Table>() as u64, GRAIN)
        .unwrap();
    let mut table = Table::default();
    for key in 0..12 {
        table.insert(&mut heap, home, &[key], b"old").unwrap();
    }
    let before = check(&heap).unwrap();
    table.insert(&mut heap, home, &[0], b"new").unwrap();
    assert_eq!(check(&heap).unwrap(), before);
}
