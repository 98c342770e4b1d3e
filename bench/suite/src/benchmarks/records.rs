//! The workloads of LevelDB's `db_bench`, with keys of 16 bytes and values of 100.

use std::cell::{RefCell, RefMut};
use std::fs;
use std::ops::Range;
use std::path::PathBuf;
use std::rc::Rc;

use amfs_bench_common::Noise;
use anyhow::{ensure, Result};

use crate::compare::Pick;
use crate::plan::{Plan, Setup, Work};
use crate::stores::{Engine, Key, Store};
use crate::target::{Kind, Target};

const VALUE: usize = 100;
const LARGE_VALUE: usize = 100_000;

/// How many records of a round are read back.
const SAMPLES: usize = 100;

/// Commits in a round of `fillsync`. With fewer, the median round of SQLite would have no checkpoint.
const COMMITS: usize = 1000;

#[derive(Clone, Copy, PartialEq)]
enum Step {
    FillSeq,
    Fill100K,
    FillRandom,
    Overwrite,
    ReadSeq,
    ReadRandom,
    FillSync,
}

/// In the order in which they run. Those after `fillrandom` use its records.
const STEPS: [(Step, &str); 6] = [
    (Step::FillSeq, "fillseq"),
    (Step::Fill100K, "fill100K"),
    (Step::FillRandom, "fillrandom"),
    (Step::Overwrite, "overwrite"),
    (Step::ReadSeq, "readseq"),
    (Step::ReadRandom, "readrandom"),
];

fn label(engine: Engine, step: &str) -> String {
    format!("{engine:?}: {step}")
}

/// Each round takes the next share of the records, and ends by making them durable.
pub fn plan<'a>(setup: &Setup<'a>) -> Plan<'a> {
    let records = if setup.quick { 20_000 } else { 1_000_000 };
    let rounds = setup.rounds.get();
    let mut plan = Plan {
        is_one_pass: true,
        ..Plan::default()
    };
    for target in setup.targets {
        let engines: &[_] = match target.kind {
            Kind::Amfs => &[Engine::Heap],
            Kind::Memory => &[Engine::LevelDb],
            _ => &[Engine::LevelDb, Engine::Lmdb, Engine::Sqlite],
        };
        for &engine in engines {
            let new = |name, records: usize, value| {
                Table::new(
                    setup,
                    target,
                    engine,
                    name,
                    records.div_ceil(rounds) * rounds,
                    value,
                )
            };
            let shared = new("random", records, VALUE);
            for (stage, (step, name)) in STEPS.into_iter().enumerate() {
                let table = match step {
                    Step::FillSeq => new(name, records, VALUE),
                    Step::Fill100K => new(name, records / 1000, LARGE_VALUE),
                    _ => shared.clone(),
                };
                let share = table.records / if step == Step::ReadSeq { 1 } else { rounds };
                let work = Pass::new(table, step, share);
                plan.add(&label(engine, name), target, work)
                    .per(share)
                    .in_stage(stage);
            }
        }
    }
    for (_, name) in STEPS {
        let heap = &label(Engine::Heap, name);
        plan.against_peer(heap, &label(Engine::LevelDb, name))
            .at_least(3.0, &format!("Heap: {name}"));
        for engine in [Engine::Lmdb, Engine::Sqlite] {
            plan.against_peer(heap, &label(engine, name));
        }
    }
    plan
}

/// A commit for each record.
pub fn plan_sync<'a>(setup: &Setup<'a>) -> Plan<'a> {
    let label = |engine| label(engine, "fillsync");
    let records = COMMITS * (setup.rounds.get() + 1);
    let mut plan = Plan::default();
    for engine in [Engine::Heap, Engine::LevelDb, Engine::Lmdb, Engine::Sqlite] {
        for target in setup.targets {
            if engine != Engine::Heap || target.kind == Kind::Amfs {
                let table = Table::new(setup, target, engine, "sync", records, VALUE);
                plan.add(
                    &label(engine),
                    target,
                    Pass::new(table, Step::FillSync, COMMITS),
                );
            }
        }
    }
    let heap = || Pick::amfs(&label(Engine::Heap));
    plan.divide(Pick::peer(&label(Engine::LevelDb)), heap())
        .at_least(2.0, "Heap: fillsync");
    plan.divide(Pick::peer(&label(Engine::Lmdb)), heap())
        .at_least(1.2, "Heap: fillsync, against LMDB");
    let sqlite = &label(Engine::Sqlite);
    plan.against_peer(sqlite, sqlite).at_least(2.0, "SQLite");
    plan
}

fn key(mut number: u32) -> Key {
    let mut key = [b'0'; 16];
    for digit in key.iter_mut().rev().take(10) {
        *digit += (number % 10) as u8;
        number /= 10;
    }
    key
}

/// One store, which is made at its first use and removed after its last.
struct Table<'a> {
    engine: Engine,
    target: &'a Target,
    path: PathBuf,
    noise: &'a Noise,
    records: usize,
    value_len: usize,
    store: RefCell<Option<Box<dyn Store>>>,
    /// How often each record has been written.
    versions: RefCell<Vec<u8>>,
}

impl<'a> Table<'a> {
    fn new(
        setup: &Setup<'a>,
        target: &'a Target,
        engine: Engine,
        name: &str,
        records: usize,
        value_len: usize,
    ) -> Rc<Self> {
        Rc::new(Self {
            engine,
            target,
            path: target.path(&format!("{engine:?}-{name}")),
            noise: setup.noise,
            records,
            value_len,
            store: RefCell::new(None),
            versions: RefCell::new(vec![0; records]),
        })
    }

    fn store(&self) -> Result<RefMut<'_, Box<dyn Store>>> {
        let mut store = self.store.borrow_mut();
        if store.is_none() {
            fs::create_dir(&self.path)?;
            *store = Some(self.engine.open(&self.path, self.target.kind)?);
        }
        Ok(RefMut::map(store, |store| {
            store.as_mut().expect("it is open")
        }))
    }

    fn value(&self, number: u32, version: u8) -> &'a [u8] {
        self.noise
            .slice(8 * number as usize + usize::from(version), self.value_len)
    }

    fn put(&self, numbers: &[u32]) -> Result<()> {
        let mut versions = self.versions.borrow_mut();
        self.store()?.put_all(&mut numbers.iter().map(|&number| {
            let version = &mut versions[number as usize];
            *version += 1;
            (key(number), self.value(number, *version))
        }))
    }

    /// Compares the length and the first `len` bytes of each value.
    fn get(&self, numbers: &[u32], len: usize) -> Result<()> {
        let (versions, mut store) = (self.versions.borrow(), self.store()?);
        for &number in numbers {
            let expected = self.value(number, versions[number as usize]);
            let is_right =
                |found: &[u8]| found.len() == expected.len() && found[..len] == expected[..len];
            ensure!(
                store.test(&key(number), &is_right)?,
                "record {number} is wrong or missing"
            );
        }
        Ok(())
    }

    fn scan(&self) -> Result<()> {
        let mut sound = 0;
        // No byte of a value is zero.
        let is_sound = |key: &[u8], value: &[u8]| {
            key.first() == Some(&b'0') && value.len() == self.value_len && value[0] != 0
        };
        self.store()?
            .scan(&mut |key, value| sound += usize::from(is_sound(key, value)))?;
        ensure!(sound == self.records, "{sound} of {} records", self.records);
        Ok(())
    }
}

impl Drop for Table<'_> {
    fn drop(&mut self) {
        if self.store.take().is_some() {
            // This only frees space, so errors are ignored. The final clean-up reports any.
            let _ = fs::remove_dir_all(&self.path);
        }
    }
}

/// One step over all the records of a table.
struct Pass<'a> {
    table: Rc<Table<'a>>,
    step: Step,
    /// Records in a round.
    share: usize,
    order: Vec<u32>,
    /// The round's part of `order`.
    part: Range<usize>,
    commits_before: Option<u64>,
}

impl<'a> Pass<'a> {
    fn new(table: Rc<Table<'a>>, step: Step, share: usize) -> Self {
        Self {
            table,
            step,
            share,
            order: Vec::new(),
            part: 0..0,
            commits_before: None,
        }
    }

    fn begin(&mut self) -> Result<()> {
        self.order = (0..self.table.records as u32).collect();
        if self.step != Step::FillSeq {
            fastrand::Rng::with_seed(self.step as u64).shuffle(&mut self.order);
        }
        let needs_records = matches!(
            self.step,
            Step::Overwrite | Step::ReadSeq | Step::ReadRandom
        );
        if needs_records && self.table.versions.borrow()[0] == 0 {
            // `--only` has left `fillrandom` out.
            self.order
                .chunks(1 << 16)
                .try_for_each(|part| self.table.put(part))?;
        }
        self.table.store().map(drop)
    }

    fn commits(&self) -> Result<Option<u64>> {
        Ok(self
            .table
            .target
            .counters()?
            .map(|counters| counters.commits))
    }
}

impl Work for Pass<'_> {
    fn start_round(&mut self) -> Result<usize> {
        if self.order.is_empty() {
            self.begin()?;
        }
        let start = self.part.end % self.order.len();
        self.part = start..start + self.share;
        self.commits_before = self.commits()?;
        Ok(if self.step == Step::FillSync {
            self.share
        } else {
            1
        })
    }

    fn operate(&mut self, index: usize) -> Result<()> {
        let numbers = &self.order[self.part.clone()];
        match self.step {
            Step::FillSync => self.table.put(&numbers[index..=index]),
            Step::ReadSeq => self.table.scan(),
            Step::ReadRandom => self.table.get(numbers, 8),
            _ => self.table.put(numbers),
        }
    }

    fn check_round(&mut self) -> Result<()> {
        // SQLite would fall back to its journal silently.
        let uses_sections = matches!(self.table.engine, Engine::Heap | Engine::Sqlite);
        if let Some((before, after)) = self.commits_before.zip(self.commits()?) {
            let is_each = after - before == self.share as u64;
            ensure!(
                is_each || !uses_sections || self.step != Step::FillSync,
                "a commit used no section"
            );
        }
        let numbers = &self.order[self.part.clone()];
        self.table
            .get(&numbers[..numbers.len().min(SAMPLES)], self.table.value_len)
    }
}
