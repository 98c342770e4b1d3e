//! Every way to use a file, at once, on a volume so small that each freed block is soon reused.
//!
//! Unprivileged workers run the [`operations`] on a few files that they share, while root freezes,
//! syncs, moves data between any tiers, and at last unmounts the volume.
//!
//! A run passes if no file ever shows another's bytes, no
//! store is lost, each error is one that its operation may give, and fsck finds nothing after each
//! round. It must also have done everything: see [`Scores`].

mod operations;
mod scores;
mod subject;
mod worker;

use std::sync::OnceLock;
use std::thread;
use std::time::{Duration, Instant};

use amfs_churn as churn;
use fastrand::Rng;
use rustix::mount::{unmount, UnmountFlags};
use rustix::process::{kill_process, Signal};

use crate::support::calls::{freeze, thaw};
use crate::support::injection;
use crate::support::kernel::{slowdown, MemoryLimit};
use crate::support::prelude::*;
use crate::support::process::{alongside, eventually, Child};
use crate::support::transfers::aligned;
use crate::support::volume::{DEVICE, MOUNT_POINT};
use scores::Scores;
use subject::{Subject, FILES};
use worker::Worker;

const WORKERS: usize = 4;
/// A round lasts for this long, and until the workers have taken this many steps.
const ROUND: (Duration, u64) = (Duration::from_secs(1), 400);
/// A run goes on past its time, up to this many rounds, until all has happened often enough.
const PATIENCE: u32 = 12;

/// What the workers have to put up with.
#[derive(Clone, Copy)]
enum Hardship<'a> {
    None,
    LittleMemory(&'a MemoryLimit),
    FailingAllocations,
}

/// How long each test races.
static SHARE: OnceLock<Duration> = OnceLock::new();

/// The tests, of which those that can run race for `seconds` in all.
pub fn tests(seconds: u64, is_tiered: bool) -> Vec<Test> {
    let tests = [
        amfs!(plain),
        amfs!(with_little_memory),
        amfs!(with_failing_allocations).unless(injection::obstacle),
    ];
    let running = tests.iter().filter(|test| test.obstacle().is_none());
    let share = seconds.div_ceil(running.count() as u64);
    SHARE.get_or_init(|| Duration::from_secs(share));
    let limit = share + 240;
    let complete = |test: Test| test.mebibytes(16).seconds(limit).showing_output();
    let tests = tests.map(|test| if is_tiered { test.tiered() } else { test });
    tests.map(complete).to_vec()
}

fn plain(volume: &Volume) -> Outcome {
    race(volume, Hardship::None)
}

fn with_little_memory(volume: &Volume) -> Outcome {
    let limit = MemoryLimit::new(6 * MIB)?;
    race(volume, Hardship::LittleMemory(&limit))?;
    let reached = limit.times_reached()?;
    println!("the limit was reached {reached} times");
    assert_ne!(reached, 0);
    Ok(())
}

fn with_failing_allocations(volume: &Volume) -> Outcome {
    race(volume, Hardship::FailingAllocations)
}

fn race(volume: &Volume, hardship: Hardship) -> Outcome {
    let mut rng = Rng::new();
    println!("seed {}", rng.get_seed());
    subject::prepare_device()?;
    chmod(".", 0o777)?;
    // Keeps each later request out of the kernel's log.
    fs::write("/proc/sys/vm/drop_caches", "4")?;

    let is_tiered = amfs_abi::tiers(File::open(".")?).is_ok();
    let scores = Scores::new(matches!(hardship, Hardship::FailingAllocations), is_tiered)?;
    let end = Instant::now() + *SHARE.get().expect("listing the tests set it");
    for number in 0.. {
        if Instant::now() > end && (scores.lacking().is_empty() || number >= PATIENCE) {
            break;
        }
        let round = Round {
            volume,
            hardship,
            scores: &scores,
            is_tiered,
            is_full: number % 3 == 1,
            is_cut_short: number % 2 == 1,
        };
        round.run(&mut rng)?;
    }
    print!("{scores}");
    assert_eq!(scores.lacking(), [""; 0], "these happened too seldom");
    Ok(())
}

/// The life of one mount.
struct Round<'a> {
    volume: &'a Volume,
    hardship: Hardship<'a>,
    scores: &'a Scores,
    is_tiered: bool,
    /// Whether the volume has less space than the workers would use.
    is_full: bool,
    /// Whether the workers are killed at work, and the last to die unmounts the volume.
    is_cut_short: bool,
}

impl Round<'_> {
    fn run(&self, rng: &mut Rng) -> Outcome {
        worker::create_files()?;
        if self.is_full {
            let len = self
                .volume
                .free_bytes()?
                .saturating_sub(rng.usize(2..16) * PAGE);
            allocate(&create("filler", b"")?, FallocateFlags::empty(), 0, len)?;
        }
        let stop = aligned(&[0; 8])?;
        let start = |number| {
            let (rng, goes_on) = (rng.fork(), || stop.load(0) == 0);
            fork(|| Worker::new(number, self.hardship, self.scores)?.run(rng, goes_on))
        };
        let workers = (0..WORKERS).map(start).collect::<Outcome<Vec<_>>>()?;
        if self.is_tiered {
            let (root, mut mover) = (File::open(".")?, rng.fork());
            let churn = || {
                Ok(churn::round(&root, &mut mover)
                    .map(|moves| self.scores.add(scores::MOVE, moves))?)
            };
            alongside(churn, || self.interfere(rng, &workers))?;
        } else {
            self.interfere(rng, &workers)?;
        }
        if self.is_cut_short {
            self.cut_short(workers)?;
        } else {
            stop.store(0, 1);
            workers.into_iter().try_for_each(Child::join)?;
            // This reports what the workers have lost in each other's sections.
            _ = self.volume.sync();
            self.volume.audit()?;
            self.scores.count(scores::UNMOUNT);
        }

        self.volume.mount()?;
        for index in 0..FILES {
            Subject::open(index)?.check_all()?;
        }
        if self.is_full {
            fs::remove_file("filler")?;
        }
        Ok(())
    }

    /// Does what only root can, until the round is over.
    fn interfere(&self, rng: &mut Rng, workers: &[Child]) -> Outcome {
        let root = File::open(".")?;
        let end = Instant::now() + ROUND.0 * slowdown();
        let last_step = self.scores.total(scores::STEP) + ROUND.1;
        while Instant::now() < end || self.scores.total(scores::STEP) < last_step {
            for worker in workers {
                assert!(!worker.ends_within(Duration::ZERO)?, "a worker failed");
            }
            thread::sleep(Duration::from_millis(rng.u64(40..160)) * slowdown());
            let event = match rng.u8(..6) {
                0 => fs::write("/proc/sys/vm/drop_caches", "2").map(|()| scores::EVICTION)?,
                1 => fs::write("/proc/sys/vm/compact_memory", "1").map(|()| scores::COMPACTION)?,
                // This also reports any failure of writeback. In the workers' session it would
                // report their changes to each other's sections too.
                2 | 3 => {
                    let sync = || rustix::process::setsid().and_then(|_| rustix::fs::syncfs(&root));
                    fork(|| Ok(sync()?))?.join().map(|()| scores::SYNC)?
                }
                _ => {
                    freeze(&root)?;
                    thaw(&root).map(|()| scores::FREEZE)?
                }
            };
            self.scores.count(event);
        }
        let done = counters(root)?;
        self.scores.add(scores::COMMIT, done.commits);
        self.scores.add(scores::ABORT, done.aborts);
        Ok(())
    }

    fn cut_short(&self, workers: Vec<Child>) -> Outcome {
        std::env::set_current_dir("/")?;
        unmount(MOUNT_POINT, UnmountFlags::DETACH)?;
        for worker in &workers {
            kill_process(worker.0, Signal::KILL)?;
        }
        for worker in workers {
            let signal = worker.wait()?.terminating_signal();
            assert_eq!(signal, Some(libc::SIGKILL), "a worker had failed");
        }
        assert!(eventually(|| Ok(open_with(DEVICE, OFlags::EXCL).is_ok()))?);
        self.scores.count(scores::DETACHMENT);
        self.volume.fs.check(DEVICE)
    }
}
