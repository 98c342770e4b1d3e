//! A file in which every word tells its place and how often it has been written.

use anyhow::{ensure, Context, Result};
use std::fs::File;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use crate::workload::{Request, CHUNK};

/// Aligned for `O_DIRECT`.
#[repr(align(4096))]
pub struct Buffer<const BYTES: usize>([u8; BYTES]);

impl<const BYTES: usize> Buffer<BYTES> {
    pub fn new() -> Box<Self> {
        Box::new(Self([0; BYTES]))
    }
}

fn words(chunk: u64, version: u64) -> impl Iterator<Item = [u8; 8]> {
    let first = chunk * (CHUNK / 8) as u64 + (version << 40) + 1;
    (first..).map(u64::to_le_bytes)
}

fn stamp(bytes: &mut [u8], chunk: u64, version: u64) {
    for (place, word) in bytes.chunks_exact_mut(8).zip(words(chunk, version)) {
        place.copy_from_slice(&word);
    }
}

/// Writes version 0 of each chunk.
pub fn fill(path: &Path, bytes: u64) -> Result<()> {
    const STEP: usize = 1 << 20;
    ensure!(
        bytes > 0 && bytes.is_multiple_of(STEP as u64),
        "the size must be whole MiB"
    );
    let mut options = File::options();
    options
        .write(true)
        .create_new(true)
        .custom_flags(libc::O_DIRECT);
    let file = options
        .open(path)
        .with_context(|| format!("cannot create {path:?}"))?;
    let mut buffer = Buffer::<STEP>::new();
    for offset in (0..bytes).step_by(STEP) {
        stamp(&mut buffer.0, offset / CHUNK as u64, 0);
        file.write_all_at(&buffer.0, offset)?;
    }
    Ok(file.sync_all()?)
}

/// A file that has just been filled.
pub struct Data {
    file: File,
    /// Requests for one chunk take turns, so that a read has one right answer.
    versions: Vec<Mutex<u64>>,
}

impl Data {
    pub fn open(path: &Path, flags: i32) -> Result<Self> {
        let file = File::options()
            .read(true)
            .write(true)
            .custom_flags(flags)
            .open(path);
        let file = file.with_context(|| format!("cannot open {path:?}"))?;
        let chunks = file.metadata()?.len() / CHUNK as u64;
        ensure!(chunks > 0, "{path:?} has not been filled");
        let versions = (0..chunks).map(|_| Mutex::new(0)).collect();
        Ok(Self { file, versions })
    }

    pub fn bytes(&self) -> u64 {
        (self.versions.len() * CHUNK) as u64
    }

    /// Returns the time of the system call alone.
    pub fn serve(&self, request: Request, buffer: &mut Buffer<CHUNK>) -> Result<Duration> {
        let (chunk, buffer) = (request.chunk, &mut buffer.0);
        let version = self.versions[chunk as usize].lock();
        let mut version = version.ok().context("a client has panicked")?;
        if request.is_write {
            *version += 1;
            stamp(buffer, chunk, *version);
        }
        let (offset, start) = (chunk * CHUNK as u64, Instant::now());
        let outcome = if request.is_write {
            self.file.write_all_at(buffer, offset)
        } else {
            self.file.read_exact_at(buffer, offset)
        };
        let time = start.elapsed();
        outcome.with_context(|| format!("the request at {offset} failed"))?;
        let is_right = buffer
            .chunks_exact(8)
            .zip(words(chunk, *version))
            .all(|(a, b)| a == b);
        ensure!(
            is_right,
            "the data at {offset} is not what was last written"
        );
        Ok(time)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lost_write_and_misplaced_data_are_noticed() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let mut original = vec![0; 2 * CHUNK];
        stamp(&mut original, 0, 0);
        file.as_file().write_all_at(&original, 0).unwrap();
        let data = Data::open(file.path(), 0).unwrap();
        let works = |chunk, is_write| {
            data.serve(Request { chunk, is_write }, &mut Buffer::new())
                .is_ok()
        };
        assert!(works(1, false) && works(0, true) && works(0, false));

        file.as_file().write_all_at(&original[..4096], 0).unwrap();
        assert!(!works(0, false));
        file.as_file()
            .write_all_at(&original[..CHUNK], CHUNK as u64)
            .unwrap();
        assert!(!works(1, false));
    }
}
