// SPDX-License-Identifier: GPL-2.0

//! Persistent memory for the core, in a file, on a block device or in the program's memory.

use crate::blocks::Blocks;
use amfs_core::check::Witness;
use amfs_core::{Addr, Block, Damage, Error, Extent, Media, Result, BLOCK_BYTES, BLOCK_SIZE};
use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::mem::take;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

type Progress = dyn Fn(&'static str, usize, usize) + Send + Sync;
type Observer = dyn Fn(&Image) + Send + Sync;

struct State {
    blocks: Blocks,
    /// Whether a fence moves the changed blocks to the file.
    writes_through: bool,
    damage: Vec<Damage>,
}

/// A device for the core. Clones share it.
#[derive(Clone)]
pub struct Image {
    size: u64,
    state: Arc<Mutex<State>>,
    /// Whether any block has been poisoned. Opening a volume asks about every free block, and this
    /// flag saves taking the lock for each.
    has_met_poison: Arc<AtomicBool>,
    progress: Option<Arc<Progress>>,
    observer: Option<Arc<Observer>>,
}

impl Image {
    fn new(size: u64, blocks: Blocks) -> Self {
        Self {
            size,
            has_met_poison: Arc::new(AtomicBool::new(!blocks.poisoned().is_empty())),
            state: Arc::new(Mutex::new(State {
                blocks,
                writes_through: false,
                damage: Vec::new(),
            })),
            progress: None,
            observer: None,
        }
    }

    /// A device full of zeros. Only what is written takes memory.
    pub fn in_memory(size: u64) -> Self {
        Self::new(size, Blocks::default())
    }

    /// A device that starts as an image file or a block device, and keeps its changes to itself.
    pub fn private(mut file: File) -> io::Result<Self> {
        Ok(Self::new(file.seek(SeekFrom::End(0))?, Blocks::of(file)))
    }

    /// A device whose changes are durable in `file` at each fence. See [`Self::take_failure`].
    pub fn shared(file: File) -> io::Result<Self> {
        let image = Self::private(file)?;
        image.write_through(true);
        Ok(image)
    }

    /// Makes the device [shared](Self::shared) or [private](Self::private) from now on.
    pub fn write_through(&self, value: bool) {
        self.state().writes_through = value;
    }

    /// Shows the device to `observe` after each fence.
    pub fn with_observer(self, observe: impl Fn(&Self) + Send + Sync + 'static) -> Self {
        Self {
            observer: Some(Arc::new(observe)),
            ..self
        }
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
        Self::new(self.size, self.state().blocks.snapshot())
    }

    /// Makes a block unreadable until it is overwritten whole. A block that cannot be read from the
    /// file is poisoned automatically.
    pub fn poison(&self, block: Block) {
        self.state().blocks.poison(block);
        self.has_met_poison.store(true, Relaxed);
    }

    /// The blocks that the file has failed to read since the last call.
    pub fn take_discovered_poison(&self) -> Vec<Block> {
        take(&mut self.state().blocks.discovered)
    }

    /// What has been [reported](Media::report) since the last call, accesses outside the device
    /// included.
    pub fn take_damage(&self) -> Vec<Damage> {
        take(&mut self.state().damage)
    }

    /// Returns the file's first I/O error other than poison, which [`Media`] has no way to report.
    pub fn take_failure(&self) -> io::Result<()> {
        self.state().blocks.failure.take().map_or(Ok(()), Err)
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
            match state.blocks.get_mut(block, bytes.len() == BLOCK_SIZE) {
                Some(content) => change(&mut content[bytes], before),
                None => self.met_poison(&mut state, "lost store to unreadable memory", block),
            }
        }
    }

    fn met_poison(&self, state: &mut State, what: &'static str, block: Block) {
        let at = block.addr();
        state.damage.push(Damage { what, at });
        self.has_met_poison.store(true, Relaxed);
    }

    fn blocks_before_poison(&self, extent: Extent) -> u64 {
        let state = self.state();
        let first = state
            .blocks
            .poisoned()
            .range(extent.start..extent.start + extent.len)
            .next();
        first.map_or(extent.len, |block| block.0 - extent.start.0)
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
            let Some(content) = state.blocks.get(block) else {
                self.met_poison(&mut state, "unreadable memory", block);
                return Err(Error::Poisoned);
            };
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
        for (block, bytes, _) in self.pieces(at, len).into_iter().flatten() {
            if bytes.len() == BLOCK_SIZE {
                self.state().blocks.clear(block);
            } else {
                self.store(block.addr() + bytes.start as u64, &[0; BLOCK_SIZE][bytes]);
            }
        }
    }

    fn copy(&self, from: Addr, to: Addr, len: usize) -> Result {
        let mut bytes = vec![0; len];
        self.read(from, &mut bytes)?;
        self.store(to, &bytes);
        Ok(())
    }

    fn fence(&self) {
        let mut state = self.state();
        if state.writes_through {
            state.blocks.write_back();
        }
        drop(state);
        if let Some(observe) = &self.observer {
            observe(self);
        }
    }

    #[inline]
    fn unpoisoned_len(&self, extent: Extent) -> u64 {
        if self.has_met_poison.load(Relaxed) {
            self.blocks_before_poison(extent)
        } else {
            extent.len
        }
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
    fn only_a_whole_overwrite_heals_poison() {
        let image = Image::in_memory(3 * BLOCK_BYTES);
        let all = Extent {
            start: Block(0),
            len: 3,
        };
        image.poison(Block(1));
        image.store(Addr(BLOCK_BYTES), b"part");
        assert_eq!(
            image.read(Addr(BLOCK_BYTES), &mut [0]),
            Err(Error::Poisoned)
        );
        assert_eq!(
            (image.unpoisoned_len(all), image.take_damage().len()),
            (1, 2)
        );
        image.zero(Addr(BLOCK_BYTES), BLOCK_SIZE);
        assert_eq!(
            (image.unpoisoned_len(all), bytes(&image, BLOCK_BYTES, 1)),
            (3, vec![0])
        );
    }

    #[test]
    fn a_failure_of_the_file_is_not_taken_for_poison_alone() {
        let image = Image::new(BLOCK_BYTES, Blocks::of(File::open("/dev/null").unwrap()));
        assert!(image.read(Addr(0), &mut [0]).is_err());
        let failure = image.take_failure().unwrap_err().to_string();
        assert!(failure.starts_with("cannot read block 0"), "{failure}");
    }

    #[test]
    fn a_block_that_the_file_does_not_heal_is_named() {
        let cannot_sync = File::options().write(true).open("/dev/null").unwrap();
        let image = Image::new(2 * BLOCK_BYTES, Blocks::of(cannot_sync));
        image.write_through(true);
        image.poison(Block(1));
        image.zero(Addr(BLOCK_BYTES), BLOCK_SIZE);
        image.fence();
        let failure = image.take_failure().unwrap_err().to_string();
        assert!(failure.contains("overwrite the bad block 1:"), "{failure}");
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
