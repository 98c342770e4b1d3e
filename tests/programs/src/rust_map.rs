//! A map in a heap. `c/map_load.cpp` does the same with `std::unordered_map`.
//!
//! The keys are a window of numbers, which each round moves on. A value is a count and a text. Each
//! round adds to scattered counts, and a new key takes over the count of the one that it replaces.

use anyhow::{ensure, Context, Result};
use libamfs::{Contents, Heap, Map, Options, Ref};

use crate::Subject;

const REPLACED: u64 = 40;
const COUNTED: u64 = 150;

pub struct RustMap {
    heap: Heap,
    map: Ref<Map>,
    round: Ref<u64>,
    entries: u64,
}

fn value(key: u64, count: u64) -> Vec<u8> {
    let mut value = vec![key as u8; 8 + (key % 41) as usize];
    value[..8].copy_from_slice(&count.to_le_bytes());
    value
}

fn number(bytes: &[u8]) -> Result<u64> {
    Ok(u64::from_le_bytes(
        *bytes.first_chunk().context("a number is cut short")?,
    ))
}

/// The keys whose counts a round raises, modulo `entries`.
fn counted(round: u64, entries: u64) -> impl Iterator<Item = u64> {
    let steps = round * COUNTED..(round + 1) * COUNTED;
    steps.map(move |step| (step.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 20) % entries)
}

fn change(contents: &mut Contents, map: Ref<Map>, round: u64, entries: u64) -> Result<()> {
    let (mut map, first) = (contents.map_mut(map)?, round * REPLACED);
    for old in first - REPLACED..first {
        let count = number(
            map.as_ref()
                .get(&old.to_le_bytes())?
                .context("a key is missing")?,
        )?;
        map.remove(&old.to_le_bytes())?;
        map.insert(&(old + entries).to_le_bytes(), &value(old + entries, count))?;
    }
    for remainder in counted(round, entries) {
        let key = first + (remainder + entries - first % entries) % entries;
        let bytes = map
            .get_mut(&key.to_le_bytes())?
            .context("a key is missing")?;
        bytes.copy_from_slice(&value(key, number(bytes)? + 1));
    }
    Ok(())
}

impl RustMap {
    pub fn open(entries: u64, creates: bool) -> Result<Self> {
        // SAFETY: Only this program has the file.
        let mut heap = unsafe { Options::default().create(creates).open("rust.heap")? };
        let mut transaction = heap.begin()?;
        let (map, round) = (
            transaction.root("map", Map::LAYOUT)?,
            transaction.root("round", "")?,
        );
        if creates {
            let mut map = transaction.map_mut(map)?;
            for key in 0..entries {
                map.insert(&key.to_le_bytes(), &value(key, 0))?;
            }
        }
        transaction.commit()?;
        Ok(Self {
            heap,
            map,
            round,
            entries,
        })
    }
}

impl Subject for RustMap {
    fn verify(&mut self) -> Result<u64> {
        let (map, round) = (self.heap.map(self.map)?, *self.heap.get(self.round)?);
        let mut counts = vec![Some(0); self.entries as usize];
        for remainder in (1..=round).flat_map(|round| counted(round, self.entries)) {
            *counts[remainder as usize].get_or_insert(0) += 1;
        }
        let keys = round * REPLACED..round * REPLACED + self.entries;
        for entry in map.iter() {
            let (bytes, found) = entry?;
            let key = number(bytes)?;
            let count = counts[(key % self.entries) as usize].take();
            let is_right =
                keys.contains(&key) && count.is_some_and(|count| found == value(key, count));
            ensure!(is_right, "key {key} is wrong for round {round}");
            ensure!(
                key % 64 != 0 || map.get(bytes)? == Some(found),
                "key {key} is misplaced"
            );
        }
        ensure!(counts.iter().all(Option::is_none), "a key is missing");
        // Beside the entries there are two roots and the table.
        let allocations = self.heap.check()?.allocations;
        ensure!(allocations == self.entries + 5, "{allocations} allocations");
        Ok(round)
    }

    fn advance(&mut self, round: u64) -> Result<()> {
        if round.is_multiple_of(5) {
            change(&mut *self.heap.begin()?, self.map, round, self.entries)?;
        }
        let mut transaction = self.heap.begin()?;
        *transaction.get_mut(self.round)? = round;
        change(&mut transaction, self.map, round, self.entries)?;
        Ok(transaction.commit()?)
    }
}
