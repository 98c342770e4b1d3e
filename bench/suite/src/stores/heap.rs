//! The hash map in a heap of libamfs.

use std::path::Path;

use anyhow::Result;
use libamfs::{Heap, Map, Ref};

use super::{Key, Records, Store};

pub struct HeapMap {
    heap: Heap,
    map: Ref<Map>,
}

impl HeapMap {
    pub fn open(directory: &Path) -> Result<Self> {
        // SAFETY: The directory is the benchmark's own, and nothing else opens the file.
        let mut heap = unsafe { Heap::open(directory.join("heap"))? };
        let mut transaction = heap.begin()?;
        let map = transaction.root("records", Map::LAYOUT)?;
        transaction.commit()?;
        Ok(Self { heap, map })
    }
}

impl Store for HeapMap {
    fn put_all(&mut self, records: &mut Records<'_, '_>) -> Result<()> {
        let mut transaction = self.heap.begin()?;
        let mut map = transaction.map_mut(self.map)?;
        for (key, value) in records {
            map.insert(&key, value)?;
        }
        Ok(transaction.commit()?)
    }

    fn test(&mut self, key: &Key, is_right: &dyn Fn(&[u8]) -> bool) -> Result<bool> {
        Ok(self.heap.map(self.map)?.get(key)?.is_some_and(is_right))
    }

    fn scan(&mut self, visit: &mut dyn FnMut(&[u8], &[u8])) -> Result<()> {
        for record in self.heap.map(self.map)?.iter() {
            let (key, value) = record?;
            visit(key, value);
        }
        Ok(())
    }
}
