//! Many files grow at once by synchronous appends, as uploads and logs do on a file server.

mod unused;

use std::fs::{self, File};
use std::io::{Read, Write};
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use amfs_abi::{fragments, PAGE};
use amfs_bench_common::Noise;
use anyhow::{ensure, Context, Result};
use clap::Parser;
use serde::Serialize;

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

/// How many files there are of each size.
const FILES: [(usize, usize); 14] = [
    (250, 4 * KIB),
    (50, 8 * KIB),
    (50, 16 * KIB),
    (50, 32 * KIB),
    (30, 64 * KIB),
    (20, 128 * KIB),
    (20, 256 * KIB),
    (10, 512 * KIB),
    (10, MIB),
    (5, 4 * MIB),
    (5, 16 * MIB),
    (10, 64 * MIB),
    (10, 256 * MIB),
    (10, 1024 * MIB),
];

/// Writes 530 files in turns, reads them, deletes them, and prints what it measured as JSON.
#[derive(Parser)]
struct Options {
    /// A directory of a newly mounted file system, with room for 13.1 GiB divided by the scale
    dir: PathBuf,
    /// Divide the sizes above 1 MiB by this, down to 1 MiB
    #[arg(long, value_name = "N", default_value = "1")]
    scale: NonZeroUsize,
    /// The size of an append, in KiB
    #[arg(long, value_name = "N", default_value_t = 64, value_parser = clap::value_parser!(u16).range(1..=1024))]
    append: u16,
}

#[derive(Serialize)]
struct Figures {
    bytes: usize,
    extents_per_file: f64,
    peak_unused_bytes: u64,
    write_seconds: f64,
    read_seconds: f64,
    delete_seconds: f64,
}

struct Subject {
    path: PathBuf,
    size: usize,
    /// Shifts the noise, so that no two files are alike.
    key: usize,
}

fn subjects(dir: &Path, scale: usize) -> Vec<Subject> {
    let sizes = FILES
        .into_iter()
        .flat_map(|(count, size)| vec![size; count]);
    let mut sizes: Vec<usize> = sizes.map(|size| size.min(MIB).max(size / scale)).collect();
    fastrand::Rng::with_seed(0).shuffle(&mut sizes);
    let subject = |(index, size): (usize, usize)| Subject {
        path: dir.join(index.to_string()),
        size,
        key: index * 1021,
    };
    sizes.into_iter().enumerate().map(subject).collect()
}

/// Every file stays open until the last is complete, which is the worst case for unused space.
/// Returns the time, and the peak of that space.
fn write(subjects: &[Subject], noise: &Noise, step: usize) -> Result<(Duration, u64)> {
    const SAMPLES: usize = 32;
    let files = subjects.iter().map(|s| amfs_bench_common::create(&s.path));
    let files = files.collect::<Result<Vec<_>>>()?;
    let mut growing: Vec<_> = subjects.iter().zip(&files).collect();
    let largest = subjects.iter().map(|subject| subject.size).max();
    let rounds = largest.unwrap_or(0).div_ceil(step);
    let (mut time, mut peak) = (Duration::ZERO, 0);
    for round in 0..rounds {
        let (at, start) = (round * step, Instant::now());
        growing.retain(|(subject, _)| at < subject.size);
        for &(subject, mut file) in &growing {
            let bytes = noise.slice(subject.key + at, step.min(subject.size - at));
            let appended = file.write_all(bytes).and_then(|()| file.sync_data());
            appended.with_context(|| format!("cannot append to {}", subject.path.display()))?;
        }
        time += start.elapsed();
        if round % rounds.div_ceil(SAMPLES) == 0 || round + 1 == rounds {
            peak = unused::bytes(&files)?.max(peak);
        }
    }
    Ok((time, peak))
}

/// Reads a file, and checks the start of each page. Only the reading is timed.
fn read(subject: &Subject, noise: &Noise, step: usize, buffer: &mut [u8]) -> Result<Duration> {
    let (mut file, mut time) = (File::open(&subject.path)?, Duration::ZERO);
    ensure!(file.metadata()?.len() == subject.size as u64, "wrong size");
    for offset in (0..subject.size).step_by(buffer.len()) {
        let len = buffer.len().min(subject.size - offset);
        let start = Instant::now();
        file.read_exact(&mut buffer[..len])?;
        time += start.elapsed();
        for at in (offset..offset + len).step_by(PAGE) {
            let appended = noise.slice(subject.key + at - at % step, step);
            let is_right = buffer[at - offset..][..8] == appended[at % step..][..8];
            ensure!(is_right, "wrong bytes at {at}");
        }
    }
    Ok(time)
}

fn main() -> Result<()> {
    let options = Options::parse();
    let subjects = subjects(&options.dir, options.scale.get());
    let (noise, step) = (Noise::new(0), usize::from(options.append) * KIB);
    let (write_time, peak_unused_bytes) = write(&subjects, &noise, step)?;

    let (mut extents, mut read_time, mut buffer) = (0, Duration::ZERO, vec![1; MIB]);
    for subject in &subjects {
        extents += fragments(File::open(&subject.path)?)?;
        let time = read(subject, &noise, step, &mut buffer);
        read_time += time.with_context(|| format!("cannot read {}", subject.path.display()))?;
    }

    // Some file systems free the blocks later, so the time includes a sync.
    let start = Instant::now();
    subjects.iter().try_for_each(|s| fs::remove_file(&s.path))?;
    rustix::fs::syncfs(File::open(&options.dir)?)?;
    let figures = Figures {
        delete_seconds: start.elapsed().as_secs_f64(),
        bytes: subjects.iter().map(|subject| subject.size).sum(),
        extents_per_file: extents as f64 / subjects.len() as f64,
        peak_unused_bytes,
        write_seconds: write_time.as_secs_f64(),
        read_seconds: read_time.as_secs_f64(),
    };
    println!("{}", serde_json::to_string(&figures)?);
    Ok(())
}
