//! Stores of keys and values, behind one interface.
//!
//! LevelDB is loaded when it is first used, so that only a machine that runs it needs it.

mod heap;
mod leveldb;
mod library;
mod lmdb;
mod sqlite;

use std::path::Path;

use anyhow::Result;

use crate::target::Kind;

pub type Key = [u8; 16];
pub type Records<'a, 'b> = dyn Iterator<Item = (Key, &'a [u8])> + 'b;

pub trait Store {
    /// Sets the values of keys. They are durable when it returns.
    fn put_all(&mut self, records: &mut Records<'_, '_>) -> Result<()>;

    /// Whether `key` has a value that `is_right` accepts.
    fn test(&mut self, key: &Key, is_right: &dyn Fn(&[u8]) -> bool) -> Result<bool>;

    /// Shows `visit` each key with its value, in the store's own order.
    fn scan(&mut self, visit: &mut dyn FnMut(&[u8], &[u8])) -> Result<()>;
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Engine {
    Heap,
    LevelDb,
    Lmdb,
    Sqlite,
}

impl Engine {
    /// Makes a store in an empty directory, on a file system of `kind`.
    pub fn open(self, directory: &Path, kind: Kind) -> Result<Box<dyn Store>> {
        Ok(match self {
            Self::Heap => Box::new(heap::HeapMap::open(directory)?),
            Self::LevelDb => Box::new(leveldb::LevelDb::open(directory)?),
            Self::Lmdb => Box::new(lmdb::Lmdb::open(directory)?),
            Self::Sqlite => Box::new(sqlite::Sqlite::open(directory, kind)?),
        })
    }
}
