//! Kills a process in the middle of SQLite's commits, while another waits for its lock.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::time::Duration;
use std::{env, thread};

use anyhow::{ensure, Context, Result};

use crate::database::Database;
use crate::Subject;

/// Prints each round that it has committed, and never lets go of the lock.
pub fn victim() -> Result<()> {
    let mut database = Database::open()?;
    database
        .0
        .execute_batch("PRAGMA locking_mode = EXCLUSIVE")?;
    for round in database.verify()? + 1.. {
        database.advance(round)?;
        println!("{round}");
    }
    Ok(())
}

pub fn run(count: u32) -> Result<()> {
    let mut waiter = Database::open()?;
    waiter.prove_that_it_keeps_no_journal()?;
    // It tries again at once, so it reads the moment that the lock is free.
    waiter.0.busy_handler(Some(|_| true))?;
    let aborts = || amfs_abi::counters(File::open(".")?).map(|counters| counters.aborts);
    let (before, mut kills) = (aborts()?, 0);
    // Go on until a kill has hit an open batch, or the test would prove nothing.
    while kills < count || aborts()? == before {
        kills += 1;
        ensure!(kills <= count + 100, "no kill has hit an open batch");
        kill_once(&mut waiter).with_context(|| format!("kill {kills}"))?;
    }
    let (hits, rounds) = (aborts()? - before, waiter.verify()?);
    println!("survived {kills} kills, {hits} of them inside a batch: all {rounds} rounds are whole, with no journal");
    Ok(())
}

fn kill_once(waiter: &mut Database) -> Result<()> {
    let mut victim = Command::new(env::current_exe()?)
        .arg("victim")
        .stdout(Stdio::piped())
        .spawn()?;
    let mut acknowledged = BufReader::new(victim.stdout.take().context("no output")?).lines();
    let first = acknowledged.next().context("the victim has failed")??;
    let found = thread::scope(|scope| {
        let waiting = scope.spawn(|| waiter.verify());
        thread::sleep(Duration::from_micros(fastrand::u64(20_000..100_000)));
        let has_waited = !waiting.is_finished();
        victim.kill()?;
        ensure!(has_waited, "the lock did not keep the second process out");
        waiting.join().expect("the waiter has panicked")
    })?;
    victim.wait()?;
    let last: u64 = acknowledged.last().unwrap_or(Ok(first))?.parse()?;
    ensure!(
        (last..=last + 1).contains(&found),
        "round {last} was acknowledged, and {found} is there"
    );
    Ok(())
}
