//! Commits of many sizes in one mapped file, and a plain copy to persistent memory beside them.

use std::arch::x86_64::{_mm_loadu_si128, _mm_sfence, _mm_stream_si128};
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::rc::Rc;

use amfs_abi::{fbegin, PAGE};
use amfs_bench_common::Noise;
use amfs_mapping::Mapping;
use anyhow::{ensure, Result};
use rustix::fs::{fadvise, Advice as FileAdvice};
use rustix::mm::{madvise, Advice};

use crate::compare::Pick;
use crate::plan::{size_name, Plan, Setup, Work, MIB};
use crate::target::{Kind, Target};

const SIZES: [usize; 6] = [100, 10_000, 100_000, 1_000_000, 10_000_000, 100_000_000];

/// How many pages of a round are read back.
const SAMPLES: usize = 256;

pub fn plan<'a>(setup: &Setup<'a>) -> Result<Plan<'a>> {
    let (file_size, sizes) = if setup.quick {
        (10 * MIB, &SIZES[..4])
    } else {
        (250 * MIB, &SIZES[..])
    };
    let (large, largest) = (sizes[sizes.len() - 2], sizes[sizes.len() - 1]);
    let label = |curve: &str, size| format!("commit {}, {curve}", size_name(size));
    let copy = &format!("flushing copy of {}", size_name(largest));

    let mut plan = Plan::default();
    for target in setup.targets.iter().filter(|one| one.kind != Kind::Memory) {
        let file = MappedFile::new(target, file_size, setup.noise)?;
        if target.kind != Kind::Amfs {
            let (len, noise, round) = (largest.next_multiple_of(PAGE), setup.noise, 0);
            let source = vec![0; len];
            plan.add(
                copy,
                target,
                Copy {
                    file,
                    source,
                    noise,
                    round,
                },
            );
            continue;
        }
        for (curve, is_scattered) in [("sequential", false), ("scattered", true)] {
            for &size in sizes {
                let work = Commit::new(file.clone(), size, is_scattered, setup.noise);
                plan.add(&label(curve, size), target, work)
                    .on_curve(curve, size);
            }
        }
    }
    let times = largest.div_ceil(PAGE) as f64 / large.div_ceil(PAGE) as f64;
    for curve in ["sequential", "scattered"] {
        plan.growth(&label(curve, large), &label(curve, largest))
            .for_work(times);
    }
    let sequential = &label("sequential", largest);
    plan.growth(sequential, &label("scattered", largest))
        .at_most(1.5, "Scattered commit");
    plan.divide(Pick::peer(copy), Pick::amfs(sequential))
        .at_least(0.7, "Large commit");
    Ok(plan)
}

pub(super) struct MappedFile {
    pub(super) file: File,
    pub(super) mapping: Mapping,
}

impl MappedFile {
    pub(super) fn new(target: &Target, size: usize, noise: &Noise) -> Result<Rc<Self>> {
        let file = amfs_bench_common::open(&target.filled_file("mapped", size, noise)?)?;
        let mapping = Mapping::shared(&file, size)?;
        Ok(Rc::new(Self { file, mapping }))
    }

    /// Reads from the device, and not from the page cache.
    fn read_stored(&self, offset: usize, len: usize) -> Result<Vec<u8>> {
        // SAFETY: The page belongs to a shared mapping, so it keeps its content.
        unsafe {
            madvise(
                self.mapping.pointer(offset, PAGE).cast(),
                PAGE,
                Advice::LinuxDontNeed,
            )?
        };
        let page = (PAGE as u64).try_into().ok();
        fadvise(&self.file, offset as u64, page, FileAdvice::DontNeed)?;
        let mut found = vec![0; len];
        self.file.read_exact_at(&mut found, offset as u64)?;
        Ok(found)
    }
}

/// Only the commit is timed, and not the stores before it.
pub(super) struct Commit<'a> {
    file: Rc<MappedFile>,
    size: usize,
    is_scattered: bool,
    noise: &'a Noise,
    rng: fastrand::Rng,
    /// The offsets of the last commit's pages, and the key of what it stored to each.
    stored: (Vec<usize>, usize),
}

impl<'a> Commit<'a> {
    pub(super) fn new(
        file: Rc<MappedFile>,
        size: usize,
        is_scattered: bool,
        noise: &'a Noise,
    ) -> Self {
        Self {
            file,
            size,
            is_scattered,
            noise,
            rng: fastrand::Rng::with_seed(2 * size as u64 + u64::from(is_scattered)),
            stored: Default::default(),
        }
    }

    fn bytes(&self) -> &'a [u8] {
        self.noise.slice(self.stored.1, self.size.min(PAGE))
    }
}

impl Work for Commit<'_> {
    fn start_round(&mut self) -> Result<usize> {
        Ok((1000 / self.size.div_ceil(PAGE)).clamp(1, 50))
    }

    fn prepare(&mut self, _: usize) -> Result<bool> {
        let (pages, count) = (self.file.mapping.size() / PAGE, self.size.div_ceil(PAGE));
        let first = self.rng.usize(..=pages - count);
        // A random page from each equal share of the file, or from each page of one run.
        let (first, share) = if self.is_scattered {
            (0, pages / count)
        } else {
            (first, 1)
        };
        let offsets =
            (0..count).map(|rank| (first + rank * share + self.rng.usize(..share)) * PAGE);
        self.stored = (offsets.collect(), self.rng.usize(..));
        fbegin(&self.file.file)?;
        for &offset in &self.stored.0 {
            self.file.mapping.write(offset, self.bytes());
        }
        Ok(true)
    }

    fn operate(&mut self, _: usize) -> Result<()> {
        Ok(self.file.file.sync_all()?)
    }

    fn check_round(&mut self) -> Result<()> {
        let (offsets, bytes) = (&self.stored.0, self.bytes());
        for &offset in offsets.iter().step_by(offsets.len().div_ceil(SAMPLES)) {
            ensure!(
                self.file.read_stored(offset, bytes.len())? == bytes,
                "at {offset}"
            );
        }
        Ok(())
    }
}

/// Copies from DRAM to a DAX mapping around the cache: the least that any commit could do.
struct Copy<'a> {
    file: Rc<MappedFile>,
    source: Vec<u8>,
    noise: &'a Noise,
    round: usize,
}

impl Work for Copy<'_> {
    fn start_round(&mut self) -> Result<usize> {
        self.round += 1;
        for (offset, page) in (0..).step_by(PAGE).zip(self.source.chunks_mut(PAGE)) {
            page.copy_from_slice(self.noise.slice(offset + self.round, PAGE));
            self.file.mapping.store(offset, 0);
        }
        Ok(1)
    }

    fn operate(&mut self, _: usize) -> Result<()> {
        let target = self.file.mapping.pointer(0, self.source.len());
        for (offset, piece) in (0..).step_by(16).zip(self.source.chunks_exact(16)) {
            // SAFETY: Both pieces have 16 bytes. The target is mapped, and aligned as its page is.
            unsafe {
                _mm_stream_si128(
                    target.add(offset).cast(),
                    _mm_loadu_si128(piece.as_ptr().cast()),
                )
            };
        }
        // SAFETY: Every x86-64 processor has this instruction.
        unsafe { _mm_sfence() };
        Ok(())
    }

    fn check_round(&mut self) -> Result<()> {
        let pages = (0..).step_by(PAGE).zip(self.source.chunks(PAGE));
        for (offset, page) in pages.step_by(self.source.len().div_ceil(PAGE * SAMPLES)) {
            ensure!(self.file.mapping.bytes(offset, PAGE) == page, "at {offset}");
        }
        Ok(())
    }
}
