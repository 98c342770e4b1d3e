// SPDX-License-Identifier: GPL-2.0

//! `amfs frag`: reports the extents of files, and of the free space.

use amfs_abi::FreeSpace;
use amfs_core::BLOCK_BYTES;
use amfs_files::{self as files, printable};
use anyhow::{Context, Result};
use indicatif::HumanBytes;
use rustix::fs::OFlags;
use serde::Serialize;
use std::io::{self, BufWriter, Write};
use std::iter;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

/// Reports how many extents each file has, and the sizes of the volume's free extents.
#[derive(clap::Parser)]
pub struct Options {
    /// Print JSON.
    #[arg(long)]
    json: bool,
    /// Leave out the list of files.
    #[arg(short, long)]
    summary: bool,
    /// A file, or a directory with all below it, on a mounted volume.
    path: PathBuf,
}

#[derive(Serialize)]
struct FileReport {
    path: String,
    size: u64,
    extents: usize,
}

/// The free extents of at least `least` bytes, up to twice that.
#[derive(Serialize)]
struct Class {
    least: u64,
    extents: u64,
    bytes: u64,
}

#[derive(Default, Serialize)]
struct Report {
    files: Vec<FileReport>,
    file_count: usize,
    extent_count: usize,
    free: Vec<Class>,
    window_bytes: u64,
}

pub fn run(options: &Options) -> Result<ExitCode> {
    let top = &options.path;
    files::require_amfs(top)?;
    let mut report = Report::default();
    let mut status = ExitCode::SUCCESS;
    for found in files::under(top) {
        match found.and_then(|path| examine(&path).map_err(|error| (path, error))) {
            Ok(file) => report.add(file, !options.summary),
            Err((_, error)) if files::has_vanished(&error) => {}
            Err((path, error)) => {
                eprintln!("amfs: cannot examine {}: {error}", printable(&path));
                status = ExitCode::FAILURE;
            }
        }
    }
    let opened = rustix::fs::open(top, OFlags::RDONLY | OFlags::NONBLOCK, 0.into());
    let space = opened.map_err(Into::into).and_then(amfs_abi::free_space);
    report.set_free_space(
        &space.with_context(|| format!("cannot survey the volume of {}", printable(top)))?,
    );

    let mut out = BufWriter::new(io::stdout().lock());
    if options.json {
        writeln!(out, "{}", serde_json::to_string_pretty(&report)?)?;
    } else {
        report.print(&mut out)?;
    }
    out.flush()?;
    Ok(status)
}

fn examine(path: &Path) -> io::Result<FileReport> {
    let file = files::open_file(path, OFlags::RDONLY)?;
    Ok(FileReport {
        path: printable(path).to_string(),
        size: file.metadata()?.len(),
        extents: amfs_abi::fragments(&file)?,
    })
}

impl Report {
    fn add(&mut self, file: FileReport, is_listed: bool) {
        self.file_count += 1;
        self.extent_count += file.extents;
        if is_listed {
            self.files.push(file);
        }
    }

    fn set_free_space(&mut self, space: &FreeSpace) {
        let classes = (0..).zip(space.extents).zip(space.blocks);
        let classes = classes.map(|((order, extents), blocks)| Class {
            least: BLOCK_BYTES << order,
            extents,
            bytes: blocks * BLOCK_BYTES,
        });
        self.free = classes.filter(|class| class.extents > 0).collect();
        self.window_bytes = space.window_blocks * BLOCK_BYTES;
    }

    fn print(&self, out: &mut impl Write) -> io::Result<()> {
        if !self.files.is_empty() {
            let row = |file: &FileReport| {
                format!("{}\t{}\t{}", file.extents, HumanBytes(file.size), file.path)
            };
            let rows = iter::once("extents\tsize\tpath".into()).chain(self.files.iter().map(row));
            write!(out, "{}", amfs_table::format(0, rows))?;
        }
        let (files, extents) = (self.file_count, self.extent_count);
        let mean = extents as f64 / files.max(1) as f64;
        writeln!(out, "files: {files}; extents: {extents}, {mean:.2} a file")?;

        let free: u64 = self.free.iter().map(|class| class.bytes).sum();
        let mut table = vec!["free extents of\tcount\ttotal\tshare\t".to_owned()];
        for class in &self.free {
            let (least, total) = (HumanBytes(class.least), HumanBytes(class.bytes));
            let share = 100.0 * class.bytes as f64 / free as f64;
            table.push(format!(
                "{least}+\t{}\t{total}\t{share:.1}%\t",
                class.extents
            ));
        }
        write!(out, "\n{}", amfs_table::format(0, table))?;
        let (free, in_windows) = (HumanBytes(free), HumanBytes(self.window_bytes));
        writeln!(out, "free: {free}, of which {in_windows} is in windows")
    }
}
