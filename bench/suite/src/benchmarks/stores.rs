//! Stores to a mapping and makes that durable. On AMFS each commit has a section, and so is atomic.

use std::fs::{self, File};
use std::rc::Rc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::Arc;
use std::thread;

use amfs_abi::{fbegin, PAGE};
use amfs_mapping::Mapping;
use anyhow::{ensure, Result};

use crate::call::{Call, Place, Round};
use crate::compare::Pick;
use crate::plan::{Plan, Setup, MIB};
use crate::target::Kind;

const COMMITS: usize = 400;

/// The scattered stores go to so many pages.
const PAGES: usize = 400;

/// Each case, alone and beside a second thread that only spins.
macro_rules! cases {
    ($(($label:literal, $goal:literal, $start:expr),)*) => {
        [$([
            Call { label: $label, goal: $goal, start: |place| $start(place, false) },
            Call { label: concat!($label, ", two threads"), goal: $goal, start: |place| $start(place, true) },
        ]),*]
    };
}

static SMALL: [[Call; 2]; 3] = cases![
    ("a store, always in one page", 1.0, |place, is_busy| words(
        place,
        is_busy,
        1,
        |_| 0
    )),
    ("a store, in eight pages in turn", 0.65, |place, is_busy| {
        words(place, is_busy, 1, |turn| turn % 8)
    }),
    ("stores in eight scattered pages", 0.65, |place, is_busy| {
        words(place, is_busy, 8, scattered)
    }),
];

/// ext4 maps the file by huge entries, and then only flushes it. So the goal is set against XFS.
static LARGE: [[Call; 2]; 1] = cases![("memset of 16 MiB", 1.0, fill),];

static READ: Call = Call {
    label: "map 128 MiB, load from each page, unmap",
    goal: 0.5,
    start: map,
};

pub fn plan<'a>(setup: &Setup<'a>) -> Plan<'a> {
    let mut plan = Plan::default();
    // With one CPU, the second thread would only take turns with the first.
    let variants = thread::available_parallelism().map_or(1, |cpus| cpus.get().min(2));
    for calls in &SMALL {
        plan.add_calls(setup, &calls[..variants]);
    }
    for call in &LARGE[0][..variants] {
        plan.add_cases(setup, call);
        plan.divide(Pick::xfs(call.label), Pick::amfs(call.label))
            .at_least(call.goal, call.label);
    }
    plan.add_calls(setup, std::slice::from_ref(&READ));
    plan
}

/// No two of eight consecutive turns have the same page.
fn scattered(turn: usize) -> usize {
    let first = fastrand::Rng::with_seed(turn as u64 / 8).usize(..PAGES);
    (first + turn % 8 * (PAGES / 8 - 1)) % PAGES
}

/// A thread that spins until this is dropped.
struct Spinner(Arc<AtomicBool>, Option<thread::JoinHandle<()>>);

impl Spinner {
    fn start() -> Self {
        let is_over = Arc::new(AtomicBool::new(false));
        let flag = is_over.clone();
        Self(
            is_over,
            Some(thread::spawn(move || while !flag.load(Relaxed) {})),
        )
    }
}

impl Drop for Spinner {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
        if let Some(thread) = self.1.take() {
            thread.join().expect("the thread only spins");
        }
    }
}

/// A file that is mapped, and whose pages have all been stored to once.
struct Mapped {
    file: File,
    mapping: Mapping,
    has_sections: bool,
}

impl Mapped {
    fn new(place: &Place<'_>, size: usize) -> Result<Rc<Self>> {
        let file = place.filled("file", size)?;
        let this = Self {
            mapping: Mapping::shared(&file, size)?,
            file,
            has_sections: place.kind == Kind::Amfs,
        };
        this.commit(|mapping| mapping.fill(0, size, 0))?;
        Ok(Rc::new(this))
    }

    fn commit(&self, store: impl FnOnce(&Mapping)) -> Result<()> {
        if self.has_sections {
            fbegin(&self.file)?;
        }
        store(&self.mapping);
        Ok(self.file.sync_all()?)
    }
}

/// A round of `count` commits, after which the device must have what the mapping shows.
fn commits<'a>(
    place: Place<'a>,
    is_busy: bool,
    (size, count): (usize, usize),
    store: impl Fn(&Mapping, usize) + 'a,
) -> Result<Round<'a>> {
    let mapped = Mapped::new(&place, size)?;
    let (copy, spinner) = (mapped.clone(), is_busy.then(Spinner::start));
    Round::of(count, move |index| {
        copy.commit(|mapping| store(mapping, index))
    })?
    .checked(move || {
        drop(spinner);
        let (expected, file) = (mapped.mapping.bytes(0, size), mapped.file.try_clone()?);
        drop(mapped);
        rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed)?;
        ensure!(
            fs::read(place.path.join("file"))? == expected,
            "a store is lost"
        );
        Ok(())
    })
}

/// Each commit has `count` stores of a word, whose pages `page_of` picks by their turns.
fn words(
    place: Place<'_>,
    is_busy: bool,
    count: usize,
    page_of: fn(usize) -> usize,
) -> Result<Round<'_>> {
    let size = PAGES * PAGE * place.times;
    commits(place, is_busy, (size, COMMITS), move |mapping, index| {
        for turn in index * count..(index + 1) * count {
            mapping.store(page_of(turn) * PAGE, 1 + turn as u64);
        }
    })
}

fn fill(place: Place<'_>, is_busy: bool) -> Result<Round<'_>> {
    let size = 16 * MIB * place.times;
    commits(place, is_busy, (size, 3), move |mapping, index| {
        mapping.fill(0, size, 1 + index as u8)
    })
}

fn map(place: Place<'_>) -> Result<Round<'_>> {
    let size = 128 * MIB * place.times;
    let file = place.filled("file", size)?;
    let word_at = |at| {
        u64::from_ne_bytes(
            *place
                .noise
                .slice(at, 8)
                .first_chunk()
                .expect("it has eight bytes"),
        )
    };
    let expected = (0..size)
        .step_by(PAGE)
        .map(word_at)
        .fold(0, u64::wrapping_add);
    Round::of(3, move |_| {
        let mapping = Mapping::shared(&file, size)?;
        let loaded = (0..size).step_by(PAGE).map(|at| mapping.load(at));
        ensure!(
            loaded.fold(0, u64::wrapping_add) == expected,
            "the mapping differs from the file"
        );
        Ok(())
    })
}
