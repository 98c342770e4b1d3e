//! LMDB, with its default settings.

use std::path::Path;

use anyhow::{Context, Result};
use heed::types::Bytes;
use heed::{Database, Env, EnvOpenOptions};

use super::{Key, Records, Store};

pub struct Lmdb {
    environment: Env,
    database: Database<Bytes, Bytes>,
}

impl Lmdb {
    pub fn open(directory: &Path) -> Result<Self> {
        // SAFETY: The directory belongs to this store, so only LMDB changes the file that it maps.
        let environment = unsafe { EnvOpenOptions::new().map_size(4 << 30).open(directory)? };
        let database = environment.open_database(&*environment.read_txn()?, None)?;
        Ok(Self {
            database: database.context("LMDB has no main database")?,
            environment,
        })
    }
}

impl Store for Lmdb {
    fn put_all(&mut self, records: &mut Records<'_, '_>) -> Result<()> {
        let mut transaction = self.environment.write_txn()?;
        for (key, value) in records {
            self.database.put(&mut transaction, &key, value)?;
        }
        Ok(transaction.commit()?)
    }

    fn test(&mut self, key: &Key, is_right: &dyn Fn(&[u8]) -> bool) -> Result<bool> {
        let transaction = self.environment.read_txn()?;
        Ok(self.database.get(&transaction, key)?.is_some_and(is_right))
    }

    fn scan(&mut self, visit: &mut dyn FnMut(&[u8], &[u8])) -> Result<()> {
        let transaction = self.environment.read_txn()?;
        for record in self.database.iter(&transaction)? {
            let (key, value) = record?;
            visit(key, value);
        }
        Ok(())
    }
}
