// SPDX-License-Identifier: GPL-2.0

//! A sparse table of blocks, with or without a file behind it.
//!
//! A file is read and written with system calls. Mapped, a bad block would kill the program
//! instead of giving it an error to report.

use amfs_core::{Block, BLOCK_SIZE};
use rustix::io::Errno;
use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io;
use std::mem::take;
use std::os::unix::fs::FileExt;
use std::sync::{Arc, LazyLock};

/// How many unchanged blocks of a file are kept.
const CACHED_BLOCKS: usize = 256;

type Content = [u8; BLOCK_SIZE];

/// Unchanged blocks of a file. Each has one place, so a small cache reuses its memory.
#[derive(Default)]
struct Cache(Vec<Option<(Block, Box<Content>)>>);

impl Cache {
    /// The place of `block`, which may hold another.
    fn slot(&mut self, block: Block) -> &mut Option<(Block, Box<Content>)> {
        if self.0.is_empty() {
            self.0.resize(CACHED_BLOCKS, None);
        }
        &mut self.0[block.0 as usize % CACHED_BLOCKS]
    }

    fn remove(&mut self, block: Block) {
        if !self.0.is_empty() {
            self.slot(block).take_if(|(cached, _)| *cached == block);
        }
    }
}

#[derive(Default)]
pub(crate) struct Blocks {
    file: Option<Arc<File>>,
    changed: BTreeMap<Block, Arc<Content>>,
    cached: Cache,
    /// The blocks that are known to be unreadable. None of them is in the other two tables.
    poisoned: BTreeSet<Block>,
    /// The bad blocks that were found by reading the file, including those overwritten since.
    pub(crate) discovered: Vec<Block>,
    /// A block that was poisoned, and has been overwritten since the last write-back.
    healing: Option<Block>,
    /// The first failure of the file, other than poison. Nothing is written after it.
    pub(crate) failure: Option<io::Error>,
}

impl Blocks {
    pub(crate) fn of(file: File) -> Self {
        Self {
            file: Some(Arc::new(file)),
            ..Self::default()
        }
    }

    pub(crate) fn snapshot(&self) -> Self {
        Self {
            file: self.file.clone(),
            changed: self.changed.clone(),
            poisoned: self.poisoned.clone(),
            ..Self::default()
        }
    }

    pub(crate) fn poison(&mut self, block: Block) {
        self.changed.remove(&block);
        self.cached.remove(block);
        self.poisoned.insert(block);
    }

    pub(crate) fn poisoned(&self) -> &BTreeSet<Block> {
        &self.poisoned
    }

    /// A block's bytes, if it can be read.
    pub(crate) fn get(&mut self, block: Block) -> Option<&Content> {
        if let Some(content) = self.changed.get(&block) {
            return Some(content);
        }
        if self.poisoned.contains(&block) {
            return None;
        }
        let Some(file) = &self.file else {
            return Some(&[0; BLOCK_SIZE]);
        };
        let slot = self.cached.slot(block);
        if slot.as_ref().is_none_or(|(cached, _)| *cached != block) {
            let mut content = slot
                .take()
                .map_or_else(|| Box::new([0; BLOCK_SIZE]), |(_, old)| old);
            if let Err(error) = file.read_exact_at(&mut *content, block.addr().0) {
                // Only `EIO` means a bad block. Any other error must not make a repair discard the
                // block.
                if Errno::from_io_error(&error) != Some(Errno::IO) {
                    self.failure.get_or_insert(failed("read", block, &error));
                }
                self.poisoned.insert(block);
                self.discovered.push(block);
                return None;
            }
            *slot = Some((block, content));
        }
        slot.as_ref().map(|(_, content)| &**content)
    }

    /// A block's bytes to change. A bad block can only be overwritten whole.
    pub(crate) fn get_mut(&mut self, block: Block, is_overwritten: bool) -> Option<&mut Content> {
        if !self.changed.contains_key(&block) {
            let old = match self.get(block) {
                Some(content) => Arc::new(*content),
                None => is_overwritten.then(|| Arc::new([0; BLOCK_SIZE]))?,
            };
            self.cached.remove(block);
            self.healing = self.poisoned.take(&block).or(self.healing);
            self.changed.insert(block, old);
        }
        self.changed.get_mut(&block).map(Arc::make_mut)
    }

    /// Fills a block with zeros. That takes no memory, and no write if the block has only zeros already.
    pub(crate) fn clear(&mut self, block: Block) {
        static ZEROS: LazyLock<Arc<Content>> = LazyLock::new(|| Arc::new([0; BLOCK_SIZE]));
        if self.get(block) != Some(&ZEROS) {
            self.cached.remove(block);
            self.healing = self.poisoned.take(&block).or(self.healing);
            self.changed.insert(block, ZEROS.clone());
        }
    }

    /// Makes the changed blocks durable in the file.
    pub(crate) fn write_back(&mut self) {
        let (Some(file), None) = (&self.file, &self.failure) else {
            return;
        };
        let changed = take(&mut self.changed);
        let written = changed.iter().try_for_each(|(&block, content)| {
            let written = file.write_all_at(&**content, block.addr().0);
            written.map_err(|error| failed("write", block, &error))
        });
        // If the driver cannot clear the poison, the write fails, and only the sync reports it.
        let healing = self.healing.take();
        let explain = |error| match healing {
            Some(block) => failed("overwrite the bad", block, &error),
            None => error,
        };
        self.failure = written
            .and_then(|()| file.sync_data().map_err(explain))
            .err();
    }
}

fn failed(verb: &str, block: Block, error: &io::Error) -> io::Error {
    io::Error::new(
        error.kind(),
        format!("cannot {verb} block {}: {error}", block.0),
    )
}
