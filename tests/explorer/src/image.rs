//! The bytes of a device, cheap to copy.

use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;

use amfs_core::{Block, BLOCK_SIZE};

/// The bytes of a device. Copies share the blocks in which they agree.
#[derive(Clone)]
pub struct Image(
    Vec<Rc<[u8; BLOCK_SIZE]>>,
    /// The blocks of its cold device that have been written.
    Rc<BTreeMap<Block, Rc<[u8; BLOCK_SIZE]>>>,
);

impl Image {
    /// Not zeros, so that it shows if the file system relies on a block that it never wrote.
    pub fn garbage(blocks: usize) -> Self {
        let block = Rc::new([0xa5; BLOCK_SIZE]);
        Self(vec![block; blocks], Rc::default())
    }

    pub fn cold(&self, block: Block) -> &[u8; BLOCK_SIZE] {
        self.1
            .get(&block)
            .map_or(&[0xc3; BLOCK_SIZE], |bytes| bytes)
    }

    pub fn write_cold(&mut self, block: Block, bytes: &Rc<[u8; BLOCK_SIZE]>) {
        Rc::make_mut(&mut self.1).insert(block, bytes.clone());
    }

    /// Cuts a range at the ends of blocks: each block, and the piece's place in it and in the range.
    fn pieces(at: usize, len: usize) -> impl Iterator<Item = (usize, Range<usize>, Range<usize>)> {
        (at / BLOCK_SIZE..(at + len).div_ceil(BLOCK_SIZE)).map(move |block| {
            let base = block * BLOCK_SIZE;
            let (start, end) = (at.max(base), (at + len).min(base + BLOCK_SIZE));
            (block, start - base..end - base, start - at..end - at)
        })
    }

    pub fn size(&self) -> usize {
        self.0.len() * BLOCK_SIZE
    }

    pub fn to_vec(&self) -> Vec<u8> {
        let mut bytes = vec![0; self.size()];
        self.read(0, &mut bytes);
        bytes
    }

    pub fn read(&self, at: usize, buffer: &mut [u8]) {
        for (block, inside, outside) in Self::pieces(at, buffer.len()) {
            buffer[outside].copy_from_slice(&self.0[block][inside]);
        }
    }

    pub fn write(&mut self, at: usize, bytes: &[u8]) {
        for (block, inside, outside) in Self::pieces(at, bytes.len()) {
            Rc::make_mut(&mut self.0[block])[inside].copy_from_slice(&bytes[outside]);
        }
    }
}
