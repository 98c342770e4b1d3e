//! Ages a file system: files of many sizes grow side by side, are partly rewritten, and are deleted.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use amfs_abi::PAGE;
use amfs_bench_common::Noise;
use anyhow::{Context, Result};
use clap::Parser;

/// How many files grow at a time.
const WRITERS: usize = 8;
const MOST_PAGES_PER_APPEND: usize = 32;

/// Writes a file system over many times, while deleting files at random to keep it partly full.
#[derive(Parser)]
struct Options {
    /// A directory to create and to fill
    dir: PathBuf,
    /// How many times to write the capacity
    #[arg(long, value_name = "N", default_value_t = 10)]
    turns: u64,
    /// How full to keep it
    #[arg(long, value_name = "PERCENT", default_value_t = 75, value_parser = clap::value_parser!(u64).range(1..=95))]
    full: u64,
}

struct Growing {
    path: PathBuf,
    file: File,
    pages: usize,
    final_pages: usize,
}

fn main() -> Result<()> {
    let Options { dir, turns, full } = Options::parse();
    fs::create_dir(&dir).with_context(|| format!("cannot create {}", dir.display()))?;
    let capacity = rustix::fs::statfs(&dir)?.f_blocks;
    let percent_full = || rustix::fs::statfs(&dir).map(|v| 100 - v.f_bfree * 100 / capacity);
    let (noise, mut rng) = (Noise::new(0), fastrand::Rng::with_seed(0));
    let (mut growing, mut finished) = (Vec::new(), Vec::<PathBuf>::new());
    let (mut written, mut created) = (0, 0u64);

    while written < turns * capacity {
        while growing.len() < WRITERS {
            while percent_full()? > full && !finished.is_empty() {
                fs::remove_file(finished.swap_remove(rng.usize(..finished.len())))?;
            }
            let path = dir.join(created.to_string());
            created += 1;
            // From 4 KiB to 4 MiB, with as many files in each doubling.
            let order = rng.u32(..10);
            growing.push(Growing {
                file: amfs_bench_common::create(&path)?,
                path,
                pages: 0,
                final_pages: rng.usize(1 << order..2 << order),
            });
        }
        let index = rng.usize(..WRITERS);
        let one = &mut growing[index];
        let count = rng.usize(1..=MOST_PAGES_PER_APPEND);
        let count = count.min(one.final_pages - one.pages);
        let write = |page: usize, count| {
            let written =
                (one.file).write_all_at(noise.slice(page, count * PAGE), (page * PAGE) as u64);
            written.with_context(|| format!("cannot write to {}", one.path.display()))
        };
        write(one.pages, count)?;
        if rng.u32(..4) == 0 {
            write(rng.usize(..one.pages + count), 1)?;
        }
        one.pages += count;
        written += count as u64;
        if one.pages == one.final_pages {
            finished.push(growing.swap_remove(index).path);
        }
    }
    let (left, percent) = (finished.len() + growing.len(), percent_full()?);
    println!("aged: {created} files written, {left} left, {percent}% full");
    Ok(())
}
