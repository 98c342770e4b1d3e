//! Persistent memory that knows which of its bytes a power cut could lose.

use std::cell::RefCell;
use std::ops::Range;
use std::rc::Rc;

use amfs_core::check::Witness;
use amfs_core::{Addr, Block, Damage, Media, Result, BLOCK_SIZE};

const CACHE_LINE: usize = 64;

/// The bytes of a device. Copies share the blocks in which they agree.
#[derive(Clone)]
pub struct Image(Vec<Rc<[u8; BLOCK_SIZE]>>);

impl Image {
    /// Not zeros, so that it shows if the file system relies on a block that it never wrote.
    pub fn garbage(blocks: usize) -> Self {
        let block = Rc::new([0xa5; BLOCK_SIZE]);
        Self(vec![block; blocks])
    }

    /// Cuts a range at the ends of blocks: each block, and the piece's place in it and in the range.
    fn pieces(at: usize, len: usize) -> impl Iterator<Item = (usize, Range<usize>, Range<usize>)> {
        (at / BLOCK_SIZE..(at + len).div_ceil(BLOCK_SIZE)).map(move |block| {
            let base = block * BLOCK_SIZE;
            let (start, end) = (at.max(base), (at + len).min(base + BLOCK_SIZE));
            (block, start - base..end - base, start - at..end - at)
        })
    }

    fn read(&self, at: usize, buffer: &mut [u8]) {
        for (block, inside, outside) in Self::pieces(at, buffer.len()) {
            buffer[outside].copy_from_slice(&self.0[block][inside]);
        }
    }

    fn write(&mut self, at: usize, bytes: &[u8]) {
        for (block, inside, outside) in Self::pieces(at, bytes.len()) {
            Rc::make_mut(&mut self.0[block])[inside].copy_from_slice(&bytes[outside]);
        }
    }
}

/// Decides which of the words that are not yet durable survive a power cut.
#[derive(Clone, Copy, Debug)]
pub struct Luck {
    pub percent: u8,
    pub seed: u64,
}

struct Memory {
    visible: Image,
    durable: Image,
    /// What the next fence makes durable.
    flushed: Vec<(usize, Vec<u8>)>,
    /// A power cut that comes in place of a fence, once so many others have passed.
    fuse: Option<(usize, Luck)>,
    wreck: Option<Image>,
}

impl Memory {
    fn after_cut(&self, luck: Luck) -> Image {
        let mut rng = fastrand::Rng::with_seed(luck.seed);
        let mut image = self.durable.clone();
        let blocks = image.0.iter_mut().zip(&self.visible.0);
        for (kept, visible) in blocks.filter(|(kept, visible)| *kept != *visible) {
            for (kept, word) in Rc::make_mut(kept).chunks_mut(8).zip(visible.chunks(8)) {
                if rng.u8(..100) < luck.percent {
                    kept.copy_from_slice(word);
                }
            }
        }
        image
    }
}

/// Clones are handles on the same memory.
#[derive(Clone)]
pub struct Device(Rc<RefCell<Memory>>);

impl Device {
    pub fn new(image: Image) -> Self {
        let (visible, durable) = (image.clone(), image);
        Self(Rc::new(RefCell::new(Memory {
            visible,
            durable,
            flushed: Vec::new(),
            fuse: None,
            wreck: None,
        })))
    }

    /// What a power cut would leave now.
    pub fn after_cut(&self, luck: Luck) -> Image {
        self.0.borrow().after_cut(luck)
    }

    /// Lets `fences` fences pass, and at the next keeps what a power cut would leave. The device
    /// itself goes on working, so the operation ends and shows what it meant to do.
    pub fn light_fuse(&self, fences: usize, luck: Luck) {
        self.0.borrow_mut().fuse = Some((fences, luck));
    }

    /// The outcome of the fuse if it has burnt down. Either way it is out.
    pub fn put_out_fuse(&self) -> Option<Image> {
        self.0.borrow_mut().fuse = None;
        self.take_wreck()
    }

    /// The outcome of the fuse, once it has burnt down.
    pub fn take_wreck(&self) -> Option<Image> {
        self.0.borrow_mut().wreck.take()
    }
}

impl Media for Device {
    fn size(&self) -> u64 {
        (self.0.borrow().visible.0.len() * BLOCK_SIZE) as u64
    }

    fn read(&self, at: Addr, buffer: &mut [u8]) -> Result {
        self.0.borrow().visible.read(at.0 as usize, buffer);
        Ok(())
    }

    fn store(&self, at: Addr, bytes: &[u8]) {
        self.0.borrow_mut().visible.write(at.0 as usize, bytes);
    }

    fn flush(&self, at: Addr, len: usize) {
        let start = at.0 as usize / CACHE_LINE * CACHE_LINE;
        let mut lines = vec![0; (at.0 as usize + len).next_multiple_of(CACHE_LINE) - start];
        let mut memory = self.0.borrow_mut();
        memory.visible.read(start, &mut lines);
        memory.flushed.push((start, lines));
    }

    fn stream(&self, at: Addr, bytes: &[u8]) {
        self.store(at, bytes);
        self.0
            .borrow_mut()
            .flushed
            .push((at.0 as usize, bytes.into()));
    }

    fn zero(&self, at: Addr, len: usize) {
        self.stream(at, &vec![0; len]);
    }

    fn copy(&self, from: Addr, to: Addr, len: usize) -> Result {
        assert!(
            from.0.abs_diff(to.0) >= len as u64,
            "a copy overlaps itself"
        );
        let mut bytes = vec![0; len];
        self.read(from, &mut bytes)?;
        self.stream(to, &bytes);
        Ok(())
    }

    fn fence(&self) {
        let memory = &mut *self.0.borrow_mut();
        match memory.fuse.take() {
            Some((0, luck)) => memory.wreck = Some(memory.after_cut(luck)),
            Some((fences, luck)) => memory.fuse = Some((fences - 1, luck)),
            None => {}
        }
        for (at, bytes) in memory.flushed.drain(..) {
            memory.durable.write(at, &bytes);
        }
    }

    fn is_pinned(&self, _: Block) -> bool {
        false
    }

    fn report(&self, damage: Damage) {
        panic!("nothing has damaged the volume, but it reports {damage}");
    }
}

impl Witness for Device {
    /// There is none to take, as the first report ends the test.
    fn take_damage(&self) -> Vec<Damage> {
        Vec::new()
    }
}
