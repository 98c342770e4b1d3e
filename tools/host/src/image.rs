// SPDX-License-Identifier: GPL-2.0

//! Persistent memory as a sparse table of blocks, with or without a file behind it.
//!
//! A file is read and written with system calls. Mapped, a bad block would kill the program
//! instead of giving it an error to report.

use amfs_core::check::Witness;
use amfs_core::{Addr, Block, Damage, Error, Media, Result, BLOCK_BYTES, BLOCK_SIZE};
use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::mem::take;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

/// How many unchanged blocks of a file are kept.
const CACHED_BLOCKS: usize = 4096;

type Content = Arc<[u8; BLOCK_SIZE]>;

type Progress = dyn Fn(&'static str, usize, usize) + Send + Sync;

#[derive(Default)]
struct State {
    file: Option<Arc<File>>,
    /// Whether a fence moves the changed blocks to the file.
    writes_through: bool,
    changed: BTreeMap<Block, Content>,
    cached: BTreeMap<Block, Content>,
    damage: Vec<Damage>,
    /// The first failure to change the file. Nothing is written after it.
    failure: Option<io::Error>,
}

/// A device for the core. Clones share it.
#[derive(Clone)]
pub struct Image {
    size: u64,
    state: Arc<Mutex<State>>,
    progress: Option<Arc<Progress>>,
}

impl Image {
    fn new(size: u64, state: State) -> Self {
        let state = Arc::new(Mutex::new(state));
        Self {
            size,
            state,
            progress: None,
        }
    }

    /// A device full of zeros. Only what is written takes memory.
    pub fn in_memory(size: u64) -> Self {
        Self::new(size, State::default())
    }

    /// A device that starts as an image file or a block device, and keeps its changes to itself.
    pub fn private(file: File) -> io::Result<Self> {
        Self::on_file(file, false)
    }

    /// A device whose changes are durable in `file` at each fence. See [`Self::take_failure`].
    pub fn shared(file: File) -> io::Result<Self> {
        Self::on_file(file, true)
    }

    fn on_file(mut file: File, writes_through: bool) -> io::Result<Self> {
        let size = file.seek(SeekFrom::End(0))?;
        let state = State {
            file: Some(Arc::new(file)),
            writes_through,
            ..State::default()
        };
        Ok(Self::new(size, state))
    }

    /// Passes the [progress](Witness::progress) of a check or a repair on to `show`.
    pub fn with_progress(
        self,
        show: impl Fn(&'static str, usize, usize) + Send + Sync + 'static,
    ) -> Self {
        Self {
            progress: Some(Arc::new(show)),
            ..self
        }
    }

    /// A private copy of the device as it is now. The two share blocks until one changes them.
    pub fn snapshot(&self) -> Self {
        let state = self.state();
        let copy = State {
            file: state.file.clone(),
            changed: state.changed.clone(),
            ..State::default()
        };
        Self::new(self.size, copy)
    }

    /// What has been [reported](Media::report) since the last call, accesses outside the device
    /// included.
    pub fn take_damage(&self) -> Vec<Damage> {
        take(&mut self.state().damage)
    }

    /// Fails if a change could not be made, which [`Media`] has no way to say.
    pub fn take_failure(&self) -> io::Result<()> {
        self.state().failure.take().map_or(Ok(()), Err)
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Cuts a range at the ends of blocks. Each piece is a block, its bytes, and how many bytes of
    /// the range come before them.
    fn pieces(
        &self,
        at: Addr,
        len: usize,
    ) -> Result<impl Iterator<Item = (Block, Range<usize>, usize)>> {
        if at
            .0
            .checked_add(len as u64)
            .is_none_or(|end| end > self.size)
        {
            let what = "access outside the device";
            self.report(Damage { what, at });
            return Err(Error::Corrupt);
        }
        let mut done = 0;
        Ok(std::iter::from_fn(move || {
            let position = at.0 + done as u64;
            let start = (position % BLOCK_BYTES) as usize;
            let bytes = start..BLOCK_SIZE.min(start + len - done);
            let before = done;
            done += bytes.len();
            (before < len).then_some((Block(position / BLOCK_BYTES), bytes, before))
        }))
    }

    /// Calls `change` with each piece of a range, and how many bytes come before it.
    fn write(&self, at: Addr, len: usize, mut change: impl FnMut(&mut [u8], usize)) {
        let Ok(pieces) = self.pieces(at, len) else {
            return;
        };
        let mut state = self.state();
        for (block, bytes, before) in pieces {
            match state.content_mut(block, bytes.len() == BLOCK_SIZE) {
                Ok(content) => change(&mut content[bytes], before),
                Err(error) => drop(state.failure.get_or_insert(error)),
            }
        }
    }
}

impl State {
    fn content(&mut self, block: Block) -> io::Result<&[u8; BLOCK_SIZE]> {
        if let Some(content) = self.changed.get(&block) {
            return Ok(content);
        }
        let Some(file) = &self.file else {
            return Ok(&[0; BLOCK_SIZE]);
        };
        if !self.cached.contains_key(&block) {
            let mut content = [0; BLOCK_SIZE];
            file.read_exact_at(&mut content, block.addr().0)?;
            if self.cached.len() == CACHED_BLOCKS {
                self.cached.clear();
            }
            self.cached.insert(block, Arc::new(content));
        }
        Ok(&self.cached[&block])
    }

    /// A block that is overwritten whole is not read first, so that a bad one can be replaced.
    fn content_mut(
        &mut self,
        block: Block,
        is_overwritten: bool,
    ) -> io::Result<&mut [u8; BLOCK_SIZE]> {
        let mut old = [0; BLOCK_SIZE];
        if !is_overwritten && !self.changed.contains_key(&block) {
            old = *self.content(block)?;
        }
        self.cached.remove(&block);
        let content = self.changed.entry(block).or_insert_with(|| Arc::new(old));
        Ok(Arc::make_mut(content))
    }

    fn write_back(&mut self) -> io::Result<()> {
        let (Some(file), true, None) = (&self.file, self.writes_through, &self.failure) else {
            return Ok(());
        };
        for (block, content) in take(&mut self.changed) {
            file.write_all_at(&*content, block.addr().0)?;
        }
        file.sync_data()
    }
}

impl Media for Image {
    fn size(&self) -> u64 {
        self.size
    }

    fn read(&self, at: Addr, buffer: &mut [u8]) -> Result {
        let pieces = self.pieces(at, buffer.len())?;
        let mut state = self.state();
        for (block, bytes, before) in pieces {
            let content = state.content(block).map_err(|_| Error::Poisoned)?;
            buffer[before..][..bytes.len()].copy_from_slice(&content[bytes]);
        }
        Ok(())
    }

    fn store(&self, at: Addr, bytes: &[u8]) {
        self.write(at, bytes.len(), |piece, before| {
            piece.copy_from_slice(&bytes[before..][..piece.len()]);
        });
    }

    fn flush(&self, _: Addr, _: usize) {}

    fn stream(&self, at: Addr, bytes: &[u8]) {
        self.store(at, bytes);
    }

    fn zero(&self, at: Addr, len: usize) {
        self.write(at, len, |piece, _| piece.fill(0));
    }

    fn copy(&self, from: Addr, to: Addr, len: usize) -> Result {
        let mut bytes = vec![0; len];
        self.read(from, &mut bytes)?;
        self.store(to, &bytes);
        Ok(())
    }

    fn fence(&self) {
        let mut state = self.state();
        if let Err(error) = state.write_back() {
            state.failure = Some(error);
        }
    }

    fn is_pinned(&self, _: Block) -> bool {
        false
    }

    fn report(&self, damage: Damage) {
        self.state().damage.push(damage);
    }
}

impl Witness for Image {
    fn take_damage(&self) -> Vec<Damage> {
        Self::take_damage(self)
    }

    fn progress(&self, task: &'static str, done: usize, total: usize) {
        if let Some(show) = &self.progress {
            show(task, done, total);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn bytes(image: &Image, at: u64, len: usize) -> Vec<u8> {
        let mut buffer = vec![0xff; len];
        image.read(Addr(at), &mut buffer).unwrap();
        buffer
    }

    #[test]
    fn a_store_crosses_blocks_and_leaves_a_snapshot_alone() {
        let image = Image::in_memory(2 * BLOCK_BYTES);
        image.store(Addr(BLOCK_BYTES - 2), b"abcd");
        let snapshot = image.snapshot();
        image.zero(Addr(BLOCK_BYTES - 1), 2);
        assert_eq!(bytes(&image, BLOCK_BYTES - 3, 6), b"\0a\0\0d\0");
        assert_eq!(bytes(&snapshot, BLOCK_BYTES - 3, 6), b"\0abcd\0");
    }

    #[test]
    fn an_access_outside_the_device_is_reported_and_not_made() {
        let image = Image::in_memory(BLOCK_BYTES);
        image.store(Addr(BLOCK_BYTES - 1), b"ab");
        assert_eq!(image.read(Addr(u64::MAX), &mut [0; 2]), Err(Error::Corrupt));
        assert_eq!(image.take_damage().len(), 2);
        assert_eq!(bytes(&image, BLOCK_BYTES - 1, 1), [0]);
    }
}
