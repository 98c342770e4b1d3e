//! Every way to change a file, at once, on a volume so small that each freed block is soon reused.
//!
//! A file only ever gets bytes with the value of its own tag. So a byte that is neither that nor
//! zero came from another file or from a freed block.

use std::io::Read;
use std::ops::Range;
use std::time::{Duration, Instant};

use fastrand::Rng;
use rustix::fs::{fadvise, Advice};
use rustix::mm::Advice as MapAdvice;

use crate::support::calls::{freeze, lend_pages, read_into, thaw, write_from};
use crate::support::kernel::MemoryLimit;
use crate::support::prelude::*;
use crate::support::transfers::pipe;

pub const TESTS: &[Test] = &[
    amfs!(everything_at_once).mebibytes(16).seconds(120),
    amfs!(everything_at_once_with_little_memory)
        .mebibytes(16)
        .seconds(120),
];

const FILES: u8 = 3;
const WORKERS: u64 = 4;
const SIZE: usize = 96 * PAGE;
const ROUND: Duration = Duration::from_secs(3);

/// One file, as one process has it open.
struct Subject {
    tag: u8,
    file: File,
    map: Mapping,
    /// A file on another file system, full of the tag. Reading it into a mapping stores there, and
    /// writing from a mapping to `sink` loads: a bad page is then an error, and no signal.
    source: File,
    /// The same, for direct I/O, which pins the pages that it fills.
    direct_source: File,
    sink: File,
    /// A pipe that holds pages of the file, and how many bytes.
    lent: Option<(File, usize)>,
}

fn tag_of(index: u8) -> u8 {
    0xa0 + index
}

fn source_path(tag: u8) -> String {
    format!("/var/tmp/race-source-{tag}")
}

/// The races make many calls fail, but never in these ways.
fn tolerate<T>(result: std::io::Result<T>) -> Option<T> {
    let is_damage = |error: &std::io::Error| {
        [libc::EUCLEAN, libc::EROFS]
            .map(Some)
            .contains(&error.raw_os_error())
    };
    result
        .inspect_err(|error| assert!(!is_damage(error), "{error}"))
        .ok()
}

impl Subject {
    fn open(tag: u8) -> Outcome<Self> {
        let file = open_with(tag.to_string(), OFlags::RDWR | OFlags::CREATE)?;
        Ok(Self {
            tag,
            map: Mapping::shared(&file, SIZE)?,
            file,
            source: File::open(source_path(tag))?,
            direct_source: open_with(source_path(tag), OFlags::RDONLY | OFlags::DIRECT)?,
            sink: rustix::fs::memfd_create("sink", rustix::fs::MemfdFlags::empty())?.into(),
            lent: None,
        })
    }

    #[track_caller]
    fn check(&self, bytes: &[u8], how: &str) {
        let foreign = bytes.iter().position(|&byte| byte != 0 && byte != self.tag);
        assert!(
            foreign.is_none(),
            "{how} of file {:#x} shows {:#x?}",
            self.tag,
            foreign.map(|at| bytes[at])
        );
    }

    fn load(&self, map: &Mapping, part: Range<usize>) -> Outcome {
        if let Some(len) = tolerate(write_from(&self.sink, 0, map, part)) {
            self.check(&get(&self.sink, 0, len)?, "a mapping");
        }
        Ok(())
    }

    /// Reads the pages that were lent long ago, or lends some.
    fn lend_or_collect(&mut self) -> Outcome {
        if let Some((mut reader, len)) = self.lent.take() {
            let mut bytes = vec![0; len];
            reader.read_exact(&mut bytes)?;
            self.check(&bytes, "a pipe with pages");
        } else {
            let (reader, writer) = pipe()?;
            let map = Mapping::read_only(&self.file, 8 * PAGE)?;
            self.lent = tolerate(lend_pages(&writer, &map)).map(|len| (reader, len));
        }
        Ok(())
    }

    fn step(&mut self, rng: &mut Rng) -> Outcome {
        let start = rng.usize(..SIZE - 8 * PAGE);
        let part = start..start + rng.usize(1..[100, 8 * PAGE][start % 2]);
        let pages = start / PAGE * PAGE..part.end.next_multiple_of(PAGE);
        let file = &self.file;
        let fallocate = |mode, range: &Range<usize>| allocate(file, mode, range.start, range.len());
        let outcome = match rng.u8(..32) {
            0..4 => put(file, start, &vec![self.tag; part.len()]),
            4..10 => read_into(&self.source, 0, &self.map, part).map(drop),
            10 => read_into(&self.direct_source, 0, &self.map, pages).map(drop),
            11 => write_from(file, rng.usize(..SIZE / 2), &self.map, part).map(drop),
            12..15 => return self.load(&self.map, part),
            15 => return self.load(&Mapping::private(file, SIZE)?, part),
            16 => {
                let mut bytes = vec![0; part.len()];
                file.read_at(&mut bytes, start as u64)
                    .map(|_| self.check(&bytes, "a read"))
            }
            17 => return self.lend_or_collect(),
            18 => Mapping::shared(file, SIZE).map(|map| self.map = map),
            19 => self.map.advise(MapAdvice::LinuxDontNeed),
            20 => resize(file, start),
            21 => resize(file, SIZE),
            22 => fallocate(
                FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE,
                &part,
            ),
            23 => fallocate(FallocateFlags::ZERO_RANGE, &part),
            24 => fallocate(FallocateFlags::COLLAPSE_RANGE, &pages),
            25 => fbegin(file),
            26 => fbegin_repeat(file),
            27 => file.sync_all(),
            28 => fabort(file),
            29 => write_back(file, 0, SIZE),
            30 => fadvise(
                file,
                0,
                None,
                [Advice::DontNeed, Advice::WillNeed][start % 2],
            )
            .map_err(Into::into),
            _ => return self.rare_step(rng, part),
        };
        tolerate(outcome);
        Ok(())
    }

    fn rare_step(&mut self, rng: &mut Rng, part: Range<usize>) -> Outcome {
        if rng.u8(..4) == 0 {
            return fork(|| self.load(&self.map, part))?.join();
        }
        if rng.u8(..4) == 0 {
            tolerate(fs::remove_file(self.tag.to_string()));
        }
        *self = Self {
            lent: self.lent.take(),
            ..Self::open(self.tag)?
        };
        Ok(())
    }
}

/// The unmount after each round races with writeback.
fn race(volume: &Volume, limit: Option<&MemoryLimit>) -> Outcome {
    let seed = fastrand::u64(..);
    println!("seed {seed}");
    for tag in (0..FILES).map(tag_of) {
        fs::write(source_path(tag), [tag; 10 * PAGE])?;
    }
    for round in 0..2 {
        let end = Instant::now() + ROUND;
        let work = |worker: u64| {
            limit.map_or(Ok(()), MemoryLimit::enter)?;
            let mut rng = Rng::with_seed(seed ^ (round * WORKERS + worker));
            let mut subjects = (0..FILES)
                .map(tag_of)
                .map(Subject::open)
                .collect::<Outcome<Vec<_>>>()?;
            while Instant::now() < end {
                subjects[rng.usize(..usize::from(FILES))].step(&mut rng)?;
            }
            Ok(())
        };
        let workers = (0..WORKERS)
            .map(|worker| fork(|| work(worker)))
            .collect::<Outcome<Vec<_>>>()?;
        let root = File::open(".")?;
        while Instant::now() < end {
            std::thread::sleep(Duration::from_millis(100));
            freeze(&root)?;
            thaw(&root)?;
        }
        workers.into_iter().try_for_each(|worker| worker.join())?;
        let done = counters(root)?;
        assert!(
            done.faults > 0 && done.aborts > 0,
            "the workers did next to nothing"
        );
        volume.audit()?;
        volume.mount()?;
    }
    Ok(())
}

fn everything_at_once(volume: &Volume) -> Outcome {
    race(volume, None)
}

fn everything_at_once_with_little_memory(volume: &Volume) -> Outcome {
    race(volume, Some(&MemoryLimit::new(6 * MIB)?))
}
