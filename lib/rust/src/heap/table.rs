//! The hash table behind [`Map`](super::Map): linear probing over slots that point to entries.

use rustix::rand::{getrandom, GetRandomFlags};
use siphasher::sip::SipHasher13;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::allocator::Allocator;
use super::format::GRAIN;
use super::memory::{Memory, OUTSIDE};
use super::realloc;
use crate::{Error, Result};

/// A key's hash, and then its entry or 0.
const SLOT: u64 = 16;
const MIN_SLOTS: u64 = 16;
/// An entry starts with a word that holds the key's length in its low half and the value's in its
/// high half.
const LENGTHS: u64 = 8;

const BROKEN: Error = Error::Corrupt("a map is overwritten");

/// A hash table with linear probing. All zeros is an empty table. The methods that change it take
/// `home`, which is its own offset in the heap.
#[derive(Clone, Copy, Debug, Default, FromBytes, Immutable, IntoBytes, KnownLayout)]
#[repr(C)]
pub(super) struct Table {
    slots: u64,
    /// A power of two, or 0.
    slot_count: u64,
    pub len: u64,
    /// Random, so that nobody can choose keys that collide.
    hash_key: [u8; 16],
}

/// The key and the value of an entry.
fn read_entry(heap: &impl Memory, entry: u64) -> Result<(&[u8], &[u8])> {
    let lengths = heap.word(entry)?;
    let (key_len, value_len) = (lengths & u64::from(u32::MAX), lengths >> 32);
    Ok(heap
        .bytes(entry + LENGTHS, key_len + value_len)?
        .split_at(key_len as usize))
}

impl Table {
    /// Fails unless its slots lie in the heap, which the other methods rely on.
    pub fn checked(self, heap: &impl Memory) -> Result<Self> {
        let bytes = self.slot_count.checked_mul(SLOT).ok_or(OUTSIDE)?;
        heap.bytes(self.slots, bytes)?;
        let is_sound = self.len <= self.slot_count && self.slot_count.count_ones() <= 1;
        is_sound.then_some(self).ok_or(BROKEN)
    }

    fn hash(&self, key: &[u8]) -> u64 {
        SipHasher13::new_with_key(&self.hash_key).hash(key)
    }

    /// The offset of a slot. Indices wrap around at the end of the table.
    fn slot(&self, index: u64) -> u64 {
        self.slots + SLOT * (index & (self.slot_count - 1))
    }

    #[inline(always)]
    fn read(&self, heap: &impl Memory, index: u64) -> Result<(u64, u64)> {
        Ok((
            heap.word(self.slot(index))?,
            heap.extent(self.slot(index) + 8)?,
        ))
    }

    #[inline(always)]
    fn write(&self, heap: &mut impl Memory, index: u64, (hash, entry): (u64, u64)) -> Result {
        let at = self.slot(index);
        heap.set_word(at, hash)?;
        heap.set_word(at + 8, entry)
    }

    /// Returns the slot index and the entry of `key`. If the key is absent, returns the index where
    /// it would go, and 0.
    fn probe(&self, heap: &impl Memory, hash: u64, key: Option<&[u8]>) -> Result<(u64, u64)> {
        for index in (hash & (self.slot_count - 1)..).take(self.slot_count as usize) {
            let (its_hash, entry) = self.read(heap, index)?;
            if entry == 0 || (its_hash == hash && Some(read_entry(heap, entry)?.0) == key) {
                return Ok((index, entry));
            }
        }
        Err(BROKEN)
    }

    fn find(&self, heap: &impl Memory, key: &[u8]) -> Result<Option<(u64, u64)>> {
        if self.len == 0 {
            return Ok(None);
        }
        let (index, entry) = self.probe(heap, self.hash(key), Some(key))?;
        Ok((entry != 0).then_some((index, entry)))
    }

    pub fn get<'a>(&self, heap: &'a impl Memory, key: &[u8]) -> Result<Option<&'a [u8]>> {
        let found = self.find(heap, key)?;
        found
            .map(|(_, entry)| Ok(read_entry(heap, entry)?.1))
            .transpose()
    }

    pub fn get_mut<'a>(
        &self,
        heap: &'a mut impl Memory,
        key: &[u8],
    ) -> Result<Option<&'a mut [u8]>> {
        let Some((_, entry)) = self.find(heap, key)? else {
            return Ok(None);
        };
        let len = read_entry(heap, entry)?.1.len() as u64;
        heap.lend(entry + LENGTHS + key.len() as u64, len).map(Some)
    }

    pub fn iter(self, heap: &impl Memory) -> impl Iterator<Item = Result<(&[u8], &[u8])>> {
        (0..self.slot_count).filter_map(move |index| match self.read(heap, index) {
            Ok((_, 0)) => None,
            slot => Some(slot.and_then(|(_, entry)| read_entry(heap, entry))),
        })
    }

    /// Makes a change to the table and its entries as one step.
    fn update<M: Memory>(
        &mut self,
        heap: &mut M,
        home: u64,
        change: impl FnOnce(&mut Self, &mut M) -> Result,
    ) -> Result {
        let mut new = *self;
        heap.atomically(|heap| {
            change(&mut new, heap)?;
            // Storing the same bytes would dirty a page in vain.
            if new.as_bytes() == self.as_bytes() {
                return Ok(());
            }
            heap.store(home, new.as_bytes())
        })?;
        *self = new;
        Ok(())
    }

    /// Returns whether the key is new. If space runs out, the entries are as they were.
    pub fn insert(
        &mut self,
        heap: &mut impl Memory,
        home: u64,
        key: &[u8],
        value: &[u8],
    ) -> Result<bool> {
        let (key_len, value_len) = (key.len() as u64, value.len() as u64);
        if key_len.max(value_len) > u32::MAX.into() {
            return Err(Error::Invalid(
                "a key and a value are each shorter than 4 GiB",
            ));
        }
        if 4 * self.len >= 3 * self.slot_count && self.find(heap, key)?.is_none() {
            self.update(heap, home, Self::double)?;
        }
        let (hash, size) = (self.hash(key), LENGTHS + key_len + value_len);
        let (index, old) = self.probe(heap, hash, Some(key))?;
        self.update(heap, home, |table, heap| {
            let (entry, kept) = if old == 0 {
                table.len += 1;
                (heap.place(size, GRAIN)?, 0..0)
            } else {
                let chunk = heap.chunk_of(old)?;
                (realloc::replace(heap, chunk, size)?, old..chunk.end())
            };
            if entry != old {
                table.write(heap, index, (hash, entry))?;
            }
            let lengths = (value_len << 32 | key_len).to_le_bytes();
            heap.put_parts(entry, [&lengths, key, value], kept)
        })?;
        Ok(old == 0)
    }

    fn double(&mut self, heap: &mut impl Memory) -> Result {
        let mut new = Self {
            slot_count: MIN_SLOTS.max(2 * self.slot_count),
            ..*self
        };
        if self.slot_count == 0 {
            getrandom(&mut new.hash_key, GetRandomFlags::INSECURE)?;
        }
        new.slots = heap.allocate_zeroed(SLOT * new.slot_count, GRAIN)?;
        for index in 0..self.slot_count {
            let (hash, entry) = self.read(heap, index)?;
            if entry != 0 {
                let (free, _) = new.probe(heap, hash, None)?;
                heap.store(new.slot(free), [hash, entry].as_bytes())?;
            }
        }
        std::mem::replace(self, new).free_slots(heap)
    }

    fn free_slots(self, heap: &mut impl Memory) -> Result {
        match self.slot_count {
            0 => Ok(()),
            _ => heap.free(self.slots),
        }
    }

    /// Removes `key`, and returns whether it was there. If space runs out, the key stays.
    pub fn remove(&mut self, heap: &mut impl Memory, home: u64, key: &[u8]) -> Result<bool> {
        let Some((index, _)) = self.find(heap, key)? else {
            return Ok(false);
        };
        self.update(heap, home, |table, heap| table.remove_at(heap, index))?;
        Ok(true)
    }

    fn remove_at(&mut self, heap: &mut impl Memory, mut gap: u64) -> Result {
        heap.free(self.read(heap, gap)?.1)?;
        self.len = self.len.checked_sub(1).ok_or(BROKEN)?;
        // Later slots move back, unless that would put them before the one that their hash names.
        for index in (gap + 1..).take(self.slot_count as usize) {
            let (hash, entry) = self.read(heap, index)?;
            if entry == 0 {
                break;
            }
            if index.wrapping_sub(hash) & (self.slot_count - 1) >= index - gap {
                self.write(heap, gap, (hash, entry))?;
                gap = index;
            }
        }
        self.write(heap, gap, (0, 0))
    }

    /// Each entry is a step of its own, which keeps the undo log short. So if space runs out, some
    /// entries are gone.
    pub fn clear(&mut self, heap: &mut impl Memory, home: u64) -> Result {
        for index in 0..self.slot_count {
            while self.read(heap, index)?.1 != 0 {
                self.update(heap, home, |table, heap| table.remove_at(heap, index))?;
            }
        }
        self.update(heap, home, |table, heap| {
            std::mem::take(table).free_slots(heap)
        })
    }
}
