//! The allocator, the roots and the table against models, in plain memory.

use std::collections::HashMap;

use fastrand::Rng;

use super::allocator::Allocator;
use super::check::check;
use super::dram::Dram;
use super::format::*;
use super::memory::Memory;
use super::roots::{self, Wanted};
use super::table::Table;
use crate::{Error, Result};

fn noise(random: &mut Rng) -> Vec<u8> {
    let most = 1 << random.u32(0..14);
    let mut bytes = vec![0; random.usize(..most)];
    random.fill(&mut bytes);
    bytes
}

#[test]
fn allocations_keep_their_bytes_and_all_space_comes_back() {
    let mut refusals = 0;
    for seed in 0..20 {
        let (mut heap, random) = (Dram::new(256 << 10), &mut Rng::with_seed(seed));
        let mut live: Vec<(u64, Vec<u8>)> = Vec::new();
        for _ in 0..3000 {
            let (bytes, align) = (
                noise(random),
                1 << random.u32(..13).saturating_sub(random.u32(..13)),
            );
            let size = bytes.len() as u64;
            let old = (!live.is_empty() && random.u8(..3) > 0)
                .then(|| live.swap_remove(random.usize(..live.len())));
            let outcome = match &old {
                None => heap
                    .allocate(size, align)
                    .inspect(|at| assert_eq!(at % align.max(GRAIN), 0)),
                Some((at, kept)) if random.u8(..4) == 0 => {
                    assert_eq!(heap.bytes(*at, kept.len() as u64).unwrap(), kept);
                    heap.free(*at).unwrap();
                    assert!(matches!(heap.free(*at), Err(Error::Dangling)));
                    continue;
                }
                Some((at, kept)) => heap.reallocate(*at, size).inspect(|&at| {
                    let len = kept.len().min(bytes.len());
                    assert_eq!(heap.bytes(at, len as u64).unwrap(), &kept[..len]);
                }),
            };
            match outcome {
                Ok(at) => live.push(heap.put(at, &bytes).map(|()| (at, bytes)).unwrap()),
                Err(Error::Full) => {
                    refusals += 1;
                    live.extend(old);
                }
                Err(error) => panic!("seed {seed}: {error}"),
            }
            assert_eq!(check(&heap).unwrap().allocations, live.len() as u64);
        }
        for (at, kept) in live {
            assert_eq!(heap.bytes(at, kept.len() as u64).unwrap(), kept);
            heap.free(at).unwrap();
        }
        heap.assert_empty();
    }
    assert!(refusals > 0);
}

#[test]
fn churn_reuses_freed_space() {
    let (mut heap, random) = (Dram::new(1 << 30), &mut Rng::with_seed(1));
    let mut live = vec![None; 2000];
    for _ in 0..200_000 {
        let new = heap.allocate(random.u64(..2000), GRAIN).unwrap();
        if let Some(old) = live[random.usize(..2000)].replace(new) {
            heap.free(old).unwrap();
        }
    }
    let usage = check(&heap).unwrap();
    assert!(usage.file_bytes < usage.used_bytes * 5 / 4, "{usage:?}");
}

#[test]
fn impossible_requests_are_refused() {
    let mut heap = Dram::new(1 << 20);
    let at = heap.allocate(100, GRAIN).unwrap();
    for size in [1 << 20, MAX_CAPACITY, u64::MAX] {
        assert!(matches!(heap.allocate(size, GRAIN), Err(Error::Full)));
        assert!(matches!(heap.reallocate(at, size), Err(Error::Full)));
    }
    for align in [0, 24, 2 * PAGE] {
        assert!(matches!(heap.allocate(1, align), Err(Error::Invalid(_))));
    }
    for wild in [0, 8, at + 1, at + GRAIN, u64::MAX] {
        assert!(matches!(heap.free(wild), Err(Error::Dangling)));
    }
    heap.free(at).unwrap();
    heap.assert_empty();
}

#[test]
fn roots_are_found_by_name_and_guarded_by_layout() {
    let mut heap = Dram::new(1 << 20);
    let wanted = |name| Wanted {
        name,
        layout: b"v1",
        size: 40,
    };
    let names: [&[u8]; 3] = [b"", b"a\n", &[b'x'; 255]];
    let values = names.map(|name| roots::find_or_create(&mut heap, wanted(name), GRAIN).unwrap());
    for (name, value) in names.into_iter().zip(values) {
        assert_eq!(
            roots::find_or_create(&mut heap, wanted(name), GRAIN).unwrap(),
            value
        );
    }
    let error = roots::find(
        &heap,
        Wanted {
            layout: b"v2",
            ..wanted(b"a\n")
        },
    )
    .unwrap_err();
    let message = r#"the root "a\n" has the layout "v1" with 40 bytes, and not "v2" with 40"#;
    assert_eq!(error.to_string(), message);
    assert!(roots::find(
        &heap,
        Wanted {
            size: 48,
            ..wanted(b"")
        }
    )
    .is_err());
    assert!(roots::find_or_create(&mut heap, wanted(&[b'x'; 256]), GRAIN).is_err());
    assert!(roots::find_or_create(
        &mut heap,
        Wanted {
            size: 1 << 20,
            ..wanted(b"b")
        },
        GRAIN
    )
    .is_err());
    for index in [1, 2, 0] {
        assert!(roots::remove(&mut heap, names[index]).unwrap());
        assert!(!roots::remove(&mut heap, names[index]).unwrap());
        check(&heap).unwrap();
    }
    heap.assert_empty();
}

fn table_home(heap: &mut Dram) -> u64 {
    heap.allocate_zeroed(size_of::<Table>() as u64, GRAIN)
        .unwrap()
}

fn key(random: &mut Rng) -> Vec<u8> {
    random
        .u32(..600)
        .to_string()
        .repeat(random.usize(..3))
        .into_bytes()
}

#[test]
fn a_table_acts_as_a_hash_map_also_when_space_runs_out() {
    let mut refusals = 0;
    for seed in 0..10 {
        let (mut heap, random) = (
            Dram::new((100 + 90 * seed) << 10),
            &mut Rng::with_seed(seed),
        );
        let (mut table, mut model) = (Table::default(), HashMap::new());
        let home = table_home(&mut heap);
        for _ in 0..10_000 {
            let (key, value) = (key(random), noise(random));
            assert_eq!(
                table.get(&heap, &key).unwrap(),
                model.get(&key).map(Vec::as_slice)
            );
            if random.u8(..3) == 0 {
                assert_eq!(
                    table.remove(&mut heap, home, &key).unwrap(),
                    model.remove(&key).is_some()
                );
                continue;
            }
            match table.insert(&mut heap, home, &key, &value) {
                Err(Error::Full) => refusals += 1,
                is_new => assert_eq!(is_new.unwrap(), model.insert(key, value).is_none()),
            }
        }
        let listed = table.iter(&heap).map(Result::unwrap);
        let listed: Vec<_> = listed
            .map(|(key, value)| (key.to_vec(), value.to_vec()))
            .collect();
        assert_eq!(
            (listed.len(), table.len as usize),
            (model.len(), model.len())
        );
        assert_eq!(HashMap::from_iter(listed), model);
        assert_eq!(check(&heap).unwrap().allocations, table.len + 2);
        table.clear(&mut heap, home).unwrap();
        heap.free(home).unwrap();
        heap.assert_empty();
    }
    assert!(refusals > 0);
}

/// Whatever a word holds, each call returns, and a panic fails the test.
#[test]
fn damage_gives_errors() {
    let (mut sound, random) = (Dram::new(1 << 20), &mut Rng::with_seed(1));
    let (mut sound_table, wanted) = (
        Table::default(),
        Wanted {
            name: b"a",
            layout: b"",
            size: 8,
        },
    );
    roots::find_or_create(&mut sound, wanted, GRAIN).unwrap();
    let home = table_home(&mut sound);
    for _ in 0..200 {
        sound_table
            .insert(
                &mut sound,
                home,
                &key(random),
                &[1; 50][..random.usize(..50)],
            )
            .unwrap();
        sound_table.remove(&mut sound, home, &key(random)).unwrap();
    }
    let mut noticed = 0;
    for at in (0..sound.len() - 7).step_by(8) {
        let old = sound.word(at).unwrap();
        for value in [
            0,
            u64::MAX,
            at,
            at + 8,
            old ^ 1,
            old ^ 2,
            old ^ 16,
            old ^ 1 << 40,
        ] {
            let (mut heap, mut table) = (sound.clone(), sound_table);
            heap.set_word(at, value).unwrap();
            noticed += u32::from(check(&heap).is_err());
            let _ = heap.allocate(2000, GRAIN);
            let _ = heap.allocate(40, GRAIN).map(|at| heap.reallocate(at, 200));
            for _ in 0..8 {
                let _ = table.insert(
                    &mut heap,
                    home,
                    &key(random),
                    &[2; 300][..random.usize(..300)],
                );
                let _ = table.remove(&mut heap, home, &key(random));
            }
            let _ = roots::find_or_create(
                &mut heap,
                Wanted {
                    name: b"b",
                    ..wanted
                },
                64,
            );
            let _ = (
                table.iter(&heap).count(),
                table.clear(&mut heap, home),
                roots::remove(&mut heap, b"a"),
            );
        }
    }
    assert!(noticed > 1000, "{noticed}");
}
