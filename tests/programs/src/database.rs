//! Unmodified SQLite, with its default settings. Each round adds a row and changes many pages.

use std::fs::{self, File};

use anyhow::{ensure, Result};
use rusqlite::{Connection, TransactionBehavior};

use crate::Subject;

const ACCOUNTS: i64 = 400;
/// A round changes every account in this many, which is about one in each page.
const STRIDE: i64 = 16;

pub struct Database(pub Connection);

impl Database {
    pub fn open() -> Result<Self> {
        let connection = Connection::open("database")?;
        if !connection.table_exists(None, "rounds")? {
            connection.execute_batch(&format!(
                "BEGIN;
                 CREATE TABLE rounds (number INTEGER PRIMARY KEY, text TEXT UNIQUE);
                 CREATE TABLE accounts (id INTEGER PRIMARY KEY, balance INTEGER, padding BLOB);
                 WITH RECURSIVE ids(id) AS (VALUES (0) UNION ALL SELECT id + 1 FROM ids LIMIT {ACCOUNTS})
                     INSERT INTO accounts SELECT id, 0, zeroblob(250) FROM ids;
                 COMMIT;"
            ))?;
        }
        Ok(Self(connection))
    }

    /// Fails if a commit creates a journal file, which would change the directory. SQLite falls
    /// back to its journal silently.
    pub fn prove_that_it_keeps_no_journal(&mut self) -> Result<()> {
        const ROUNDS: u64 = 20;
        let (last, directory) = (self.verify()?, File::open(".")?);
        let (modified, before) = (
            directory.metadata()?.modified()?,
            amfs_abi::counters(&directory)?,
        );
        (last + 1..=last + ROUNDS).try_for_each(|round| self.advance(round))?;
        let commits = amfs_abi::counters(&directory)?.since(&before).commits;
        ensure!(
            commits == ROUNDS,
            "{ROUNDS} transactions committed {commits} sections"
        );
        ensure!(
            directory.metadata()?.modified()? == modified,
            "a file was created"
        );
        Ok(())
    }
}

impl Subject for Database {
    fn verify(&mut self) -> Result<u64> {
        ensure!(!fs::exists("database-journal")?, "there is a journal");
        let transaction = self.0.transaction()?;
        let verdict: String =
            transaction.query_row("PRAGMA integrity_check", [], |row| row.get(0))?;
        ensure!(verdict == "ok", "the integrity check says: {verdict}");
        let number = |query: &str| transaction.query_row(query, [], |row| row.get::<_, i64>(0));
        let last = number("SELECT ifnull(max(number), 0) FROM rounds")?;
        let rows = number("SELECT count(*) FROM rounds WHERE text = hex(number * number)")?;
        ensure!(rows == last, "{rows} of {last} rows are there");
        let right = number(&format!(
            "SELECT count(*) FROM accounts WHERE balance = ({last} + {STRIDE} - 1 - id % {STRIDE}) / {STRIDE}"
        ))?;
        ensure!(
            right == ACCOUNTS,
            "only {right} accounts are at round {last}"
        );
        Ok(last as u64)
    }

    fn advance(&mut self, round: u64) -> Result<()> {
        let round = round as i64;
        let transaction = self
            .0
            .transaction_with_behavior(TransactionBehavior::Immediate)?;
        transaction.execute("INSERT INTO rounds VALUES (?1, hex(?1 * ?1))", [round])?;
        let update = "UPDATE accounts SET balance = balance + 1 WHERE id % ?1 = ?2";
        transaction.execute(update, [STRIDE, (round - 1) % STRIDE])?;
        Ok(transaction.commit()?)
    }
}
