//! A process that runs operations at random, and judges their errors.

use std::io;
use std::ops::Range;
use std::os::unix::fs::chown;

use fastrand::Rng;
use rustix::fs::{memfd_create, MemfdFlags};

use super::operations::{Operation, OPERATIONS};
use super::scores::{self, Scores};
use super::subject::{scratch_on_device, Subject, Tag, ATOMIC, FILES, SIZE, STRIDE};
use super::{Hardship, WORKERS};
use crate::support::injection::Injector;
use crate::support::outcome::Failure;
use crate::support::prelude::*;
use crate::support::process::{become_user, USER};
use crate::support::volume::SPARE_DEVICE;

/// A file that is one hole, and larger than a limit on memory.
const DESERT: &str = "desert";
const DESERT_SIZE: usize = 64 * MIB;
const DIARY_PAGES: usize = 8;

/// What any operation may fail with once an allocation or a copy has.
const INJECTED: &[Errno] = &[Errno::NOMEM, Errno::FAULT, Errno::NFILE];

fn diary_name(worker: usize) -> String {
    format!("diary{worker}")
}

/// Makes sure that a worker can start, even if the volume is then filled.
pub fn create_files() -> io::Result<()> {
    let own = |name: &str| {
        let file = open_with(name, OFlags::RDWR | OFlags::CREATE)?;
        chown(name, Some(USER), Some(USER)).map(|()| file)
    };
    for index in 0..FILES {
        resize(&own(&Subject::name(index))?, SIZE)?;
    }
    for worker in 0..WORKERS {
        put(&own(&diary_name(worker))?, 0, &[0; DIARY_PAGES * PAGE])?;
    }
    resize(&own(DESERT)?, DESERT_SIZE)
}

/// A file of one worker, whose content is therefore known exactly.
pub struct Diary {
    pub map: Mapping,
    /// The first word of each page.
    pub words: [u64; DIARY_PAGES],
}

impl Diary {
    fn check(&self) {
        let found = std::array::from_fn(|page| self.map.load(page * PAGE));
        assert_eq!(found, self.words, "a store was lost");
    }
}

/// What a worker has open, beside the files that it shares.
pub struct Kit {
    /// In DRAM. Reading it into a mapping stores there, and writing it from one loads. A page that
    /// cannot be had is then an error, and no signal.
    pub buffer: File,
    /// For direct I/O, which pins the pages of a mapping.
    pub device: File,
    pub scratch_on_device: usize,
    /// A pipe that holds pages of the file with that tag.
    pub lent: Option<(File, Tag)>,
    pub diary: Diary,
    pub desert: Mapping,
}

/// The arguments of one operation.
pub struct Step<'a> {
    pub subject: &'a mut Subject,
    pub kit: &'a mut Kit,
    pub rng: &'a mut Rng,
    pub bytes: Range<usize>,
    /// As many bytes again, in whole pages.
    pub pages: Range<usize>,
}

pub struct Worker<'a> {
    subjects: Vec<Subject>,
    kit: Kit,
    injector: Option<Injector>,
    scores: &'a Scores,
}

impl<'a> Worker<'a> {
    /// Turns this process into a worker, which has no privilege.
    pub fn new(number: usize, hardship: Hardship, scores: &'a Scores) -> Outcome<Self> {
        let injector = match hardship {
            Hardship::None => None,
            Hardship::LittleMemory(limit) => limit.enter().map(|()| None)?,
            Hardship::FailingAllocations => Some(Injector::new()?),
        };
        let device = open_with(SPARE_DEVICE, OFlags::RDWR | OFlags::DIRECT)?;
        become_user(USER)?;
        let kit = Kit {
            buffer: memfd_create("buffer", MemfdFlags::CLOEXEC)?.into(),
            device,
            scratch_on_device: scratch_on_device(number),
            lent: None,
            diary: Diary {
                map: Mapping::shared(open(diary_name(number))?, DIARY_PAGES * PAGE)?,
                words: [0; DIARY_PAGES],
            },
            desert: Mapping::read_only(File::open(DESERT)?, DESERT_SIZE)?,
        };
        // Another worker may have removed a file already, and used up the space for a new one.
        let open = |index| loop {
            match Subject::open(index) {
                Err(error) if error.raw_os_error() == Some(libc::ENOSPC) => {}
                opened => return opened,
            }
        };
        Ok(Self {
            subjects: (0..FILES).map(open).collect::<io::Result<_>>()?,
            kit,
            injector,
            scores,
        })
    }

    pub fn run(mut self, mut rng: Rng, goes_on: impl Fn() -> bool) -> Outcome {
        let copies = |operation: &'static Operation| (0..operation.weight).map(move |_| operation);
        let choices: Vec<_> = OPERATIONS.iter().flat_map(copies).collect();
        while goes_on() {
            self.step(choices[rng.usize(..choices.len())], &mut rng)?;
            self.kit.diary.check();
            self.scores.count(scores::STEP);
        }
        Ok(())
    }

    fn step(&mut self, operation: &Operation, rng: &mut Rng) -> Outcome {
        // Most operations allocate a few times, and some hundreds of times.
        let nth = 1 + (rng.u32(..256) >> rng.u32(..8));
        let start = rng.usize(..SIZE - STRIDE);
        let len = rng.usize(1..=[100, STRIDE][start % 2]);
        let first_page = start - start % PAGE;
        let mut step = Step {
            subject: &mut self.subjects[rng.usize(..usize::from(FILES))],
            kit: &mut self.kit,
            rng,
            bytes: start..start + len,
            pages: first_page..first_page + len.next_multiple_of(PAGE),
        };
        let mut run = || (operation.run)(&mut step);
        // A fork that gets no kernel stack logs a trace, which would pass for a fault of AMFS.
        let injector = self.injector.as_ref().filter(|_| operation.name != "fork");
        let (result, was_struck) = match injector {
            Some(injector) => injector.failing(nth, run)?,
            None => (run(), false),
        };
        if was_struck {
            self.scores.count(scores::INJECTION);
        }

        let Err(error) = result else {
            self.scores.count(operation.name);
            return Ok(());
        };
        // Another worker may abort the rewrite of the atomic file. This one's changes are then refused
        // until an `fsync` has reported that.
        let is_atomic = step.subject.index == ATOMIC;
        if is_atomic {
            _ = step.subject.file.sync_all();
        }
        let is_expected = |errno| {
            operation.errors.contains(errno)
                || (was_struck && INJECTED.contains(errno))
                || (is_atomic && *errno == Errno::IO)
        };
        match Errno::from_io_error(&error)
            .as_ref()
            .filter(|errno| is_expected(*errno))
        {
            Some(&Errno::NOSPC) => self.scores.count(scores::NO_SPACE),
            Some(_) => {}
            None => return Err(Failure::new(format!("{}: {error}", operation.name))),
        }
        Ok(())
    }
}
