//! The files of a benchmark, and the bytes that it writes to them.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

use anyhow::{Context, Result};

/// Seeded random bytes to write from, so that a workload spends no time on making data.
///
/// None is zero, so written data never passes for a hole.
pub struct Noise(Vec<u8>);

impl Noise {
    /// The longest slice, and the number of different slices of each length.
    pub const SPAN: usize = 1 << 20;

    pub fn new(seed: u64) -> Self {
        let mut bytes = vec![0; 2 * Self::SPAN];
        fastrand::Rng::with_seed(seed).fill(&mut bytes);
        bytes.iter_mut().for_each(|byte| *byte |= 1);
        Self(bytes)
    }

    /// The `len` bytes that `key` stands for.
    pub fn slice(&self, key: usize, len: usize) -> &[u8] {
        &self.0[key % Self::SPAN..][..len]
    }

    /// Creates a file with no holes, whose byte at each offset is the noise for that offset.
    pub fn fill_file(&self, path: &Path, size: usize) -> Result<File> {
        let file = create(path)?;
        for offset in (0..size).step_by(Self::SPAN) {
            let bytes = self.slice(offset, Self::SPAN.min(size - offset));
            let written = file.write_all_at(bytes, offset as u64);
            written.with_context(|| format!("cannot write {size} bytes to {}", path.display()))?;
        }
        Ok(file)
    }
}

/// Creates a file that does not exist yet, open for reading and writing as a mapping needs.
pub fn create(path: &Path) -> Result<File> {
    File::create_new(path).with_context(|| format!("cannot create {}", path.display()))
}

/// Opens a file for reading and writing.
pub fn open(path: &Path) -> Result<File> {
    let file = File::options().read(true).write(true).open(path);
    file.with_context(|| format!("cannot open {}", path.display()))
}
