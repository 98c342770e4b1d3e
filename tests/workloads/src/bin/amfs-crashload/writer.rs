//! Carries out sections on a real file.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::path::Path;

use amfs_abi::{fabort, fbegin, fbegin_repeat, Mapping};
use anyhow::{Context, Result};
use rustix::fs::{fadvise, fallocate, Advice, FallocateFlags};

use crate::history::{End, History, Section, Step};

/// How the sections of a file are opened.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Begin {
    EachTime,
    Repeating,
    /// They are not, and those that would abort are left out.
    Never,
}

pub struct Writer<'a> {
    path: &'a Path,
    history: &'a History<'a>,
    begin: Begin,
    file: File,
    /// Spans the largest size of the file, so it lives through growth and truncation.
    mapping: Mapping,
    in_section: bool,
}

impl<'a> Writer<'a> {
    pub fn open(path: &'a Path, history: &'a History, begin: Begin) -> Result<Self> {
        let file = amfs_workloads::open(path)?;
        let mapping = Mapping::shared(&file, history.limit).context("mmap")?;
        Ok(Self {
            path,
            history,
            begin,
            file,
            mapping,
            in_section: false,
        })
    }

    pub fn run(&mut self, section: &Section) -> Result<()> {
        match self.begin {
            Begin::Never if !section.end.commits() => return Ok(()),
            Begin::Never => {}
            Begin::EachTime => fbegin(&self.file).context("fbegin")?,
            Begin::Repeating if self.in_section => {}
            Begin::Repeating => {
                fbegin_repeat(&self.file).context("repeating fbegin")?;
                self.in_section = true;
            }
        }
        for &step in &section.steps {
            self.step(step).with_context(|| format!("{step:?}"))?;
        }
        self.end(section.end)
            .with_context(|| format!("{:?}", section.end))
    }

    fn step(&mut self, step: Step) -> io::Result<()> {
        let (file, noise) = (&self.file, self.history.noise);
        match step {
            Step::Write(data) => file.write_all_at(data.bytes(noise), data.offset as u64)?,
            Step::Store(data) => self.mapping.write(data.offset, data.bytes(noise)),
            Step::Truncate { size } => file.set_len(size as u64)?,
            Step::Allocate { offset, len } => {
                fallocate(file, FallocateFlags::empty(), offset as u64, len as u64)?;
            }
            Step::Punch { offset, len } => {
                let mode = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
                fallocate(file, mode, offset as u64, len as u64)?;
            }
            Step::Evict => {
                write_back(file)?;
                fadvise(file, 0, None, Advice::DontNeed)?;
            }
            Step::Remap => self.mapping = Mapping::shared(file, self.history.limit)?,
        }
        Ok(())
    }

    fn end(&mut self, end: End) -> Result<()> {
        match end {
            End::Fsync => self.file.sync_all()?,
            End::Fdatasync => self.file.sync_data()?,
            End::Msync => self.mapping.sync()?,
            End::Fabort => fabort(&self.file)?,
            // The new mapping is made before the old description goes, so the abort has to reach it.
            End::Close => *self = Self::open(self.path, self.history, self.begin)?,
        }
        Ok(())
    }
}

fn write_back(file: &File) -> io::Result<()> {
    let flags = libc::SYNC_FILE_RANGE_WRITE | libc::SYNC_FILE_RANGE_WAIT_AFTER;
    // SAFETY: The call takes no pointer.
    match unsafe { libc::sync_file_range(file.as_raw_fd(), 0, 0, flags) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}
