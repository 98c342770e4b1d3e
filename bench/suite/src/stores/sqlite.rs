//! SQLite: with no journal on AMFS, and elsewhere with a write-ahead log that each commit syncs.

use std::path::Path;

use anyhow::Result;
use rusqlite::Connection;

use super::{Key, Records, Store};
use crate::target::Kind;

pub struct Sqlite(Connection);

impl Sqlite {
    pub fn open(directory: &Path, kind: Kind) -> Result<Self> {
        let connection = Connection::open(directory.join("database"))?;
        if kind != Kind::Amfs {
            connection.pragma_update(None, "journal_mode", "WAL")?;
        }
        connection.execute_batch(
            "PRAGMA synchronous = FULL;
             PRAGMA cache_size = -200000;
             CREATE TABLE records (key BLOB PRIMARY KEY, value BLOB) WITHOUT ROWID;",
        )?;
        Ok(Self(connection))
    }
}

impl Store for Sqlite {
    fn put_all(&mut self, records: &mut Records<'_, '_>) -> Result<()> {
        self.0.prepare_cached("BEGIN IMMEDIATE")?.execute([])?;
        let mut insert = self
            .0
            .prepare_cached("REPLACE INTO records VALUES (?1, ?2)")?;
        for record in records {
            insert.execute(record)?;
        }
        self.0.prepare_cached("COMMIT")?.execute([])?;
        Ok(())
    }

    fn test(&mut self, key: &Key, is_right: &dyn Fn(&[u8]) -> bool) -> Result<bool> {
        let mut select = self
            .0
            .prepare_cached("SELECT value FROM records WHERE key = ?1")?;
        let mut rows = select.query([key])?;
        Ok(match rows.next()? {
            Some(row) => is_right(row.get_ref(0)?.as_blob()?),
            None => false,
        })
    }

    fn scan(&mut self, visit: &mut dyn FnMut(&[u8], &[u8])) -> Result<()> {
        let mut select = self.0.prepare_cached("SELECT key, value FROM records")?;
        let mut rows = select.query([])?;
        while let Some(row) = rows.next()? {
            visit(row.get_ref(0)?.as_blob()?, row.get_ref(1)?.as_blob()?);
        }
        Ok(())
    }
}
