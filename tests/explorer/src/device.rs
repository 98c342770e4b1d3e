//! Persistent memory that knows which of its bytes a power cut could lose.
//!
//! It follows x86: an aligned 8-byte word is atomic, and a store may reach the media at any time and
//! in any order, until its cache line has been flushed and the same CPU has then fenced. A
//! non-temporal store is flushed from the start, but other stores to its line are not.
//!
//! Its cold device has a volatile cache: until a flush, any sector of any write may be lost.

use std::cell::{RefCell, RefMut};
use std::mem::take;
use std::ops::Range;
use std::rc::Rc;

use amfs_core::check::Witness;
use amfs_core::{Addr, Block, Damage, Error, Media, Platform, Result, BLOCK_SIZE};

use crate::image::Image;
use crate::moment::{Line, Luck, Moment, CACHE_LINE};
use crate::sites;

struct Memory {
    visible: Image,
    now: Moment,
    /// If they are wanted: the moments just before each fence, and each flush of the cold device.
    moments: Option<Vec<Moment>>,
    /// A power cut that comes in place of a fence, once so many others have passed.
    fuse: Option<(usize, Luck)>,
    wreck: Option<Image>,
    /// How many requests the cold device has had, and which of them it fails.
    cold_requests: u64,
    cold_failures: Range<u64>,
}

/// Clones are handles on the same memory.
#[derive(Clone)]
pub struct Device(Rc<RefCell<Memory>>);

fn this_cpu() -> u64 {
    1 << (<amfs_host::Host>::cpu() % 64)
}

impl Device {
    pub fn new(image: Image) -> Self {
        let now = Moment {
            durable: image.clone(),
            pending: Vec::new(),
            cached: Vec::new(),
        };
        Self(Rc::new(RefCell::new(Memory {
            visible: image,
            now,
            moments: None,
            fuse: None,
            wreck: None,
            cold_requests: 0,
            cold_failures: 0..0,
        })))
    }

    /// What a load would see.
    pub fn visible(&self) -> Image {
        self.0.borrow().visible.clone()
    }

    pub fn now(&self) -> Moment {
        self.0.borrow().now.clone()
    }

    /// What a power cut would leave now.
    pub fn after_cut(&self, luck: Luck) -> Image {
        self.0.borrow().now.after_cut(luck)
    }

    /// The moment before each fence since the last call. The first call starts the recording.
    pub fn take_moments(&self) -> Vec<Moment> {
        take(self.0.borrow_mut().moments.get_or_insert_default())
    }

    /// How many reads, writes and flushes the cold device has had.
    pub fn cold_requests(&self) -> u64 {
        self.0.borrow().cold_requests
    }

    /// Makes these fail, counted from the next.
    pub fn fail_cold_requests(&self, requests: Range<u64>) {
        let next = self.cold_requests();
        self.0.borrow_mut().cold_failures = next + requests.start..next + requests.end;
    }

    fn request_cold(&self) -> Result<RefMut<'_, Memory>> {
        let mut memory = self.0.borrow_mut();
        let fails = memory.cold_failures.contains(&memory.cold_requests);
        memory.cold_requests += 1;
        (!fails).then_some(memory).ok_or(Error::ColdFailed)
    }

    fn start_flush(&self, at: Addr, len: usize) {
        let start = at.0 as usize / CACHE_LINE * CACHE_LINE;
        let (lines, cpu) = (start..at.0 as usize + len, this_cpu());
        let pending = &mut self.0.borrow_mut().now.pending;
        for line in pending
            .iter_mut()
            .filter(|line| len > 0 && lines.contains(&line.at))
        {
            line.flushed_by |= cpu;
        }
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
        self.0.borrow().visible.size() as u64
    }

    fn read(&self, at: Addr, buffer: &mut [u8]) -> Result {
        self.0.borrow().visible.read(at.0 as usize, buffer);
        Ok(())
    }

    fn store(&self, at: Addr, bytes: &[u8]) {
        let (memory, start) = (&mut *self.0.borrow_mut(), at.0 as usize);
        let (first, end) = (start / CACHE_LINE * CACHE_LINE, start + bytes.len());
        let mut old = vec![0; end.next_multiple_of(CACHE_LINE) - first];
        memory.visible.read(first, &mut old);
        let mut new = old.clone();
        new[start - first..end - first].copy_from_slice(bytes);
        memory.visible.write(start, bytes);
        let lines = (first..)
            .step_by(CACHE_LINE)
            .zip(old.chunks(CACHE_LINE).zip(new.chunks(CACHE_LINE)));
        memory
            .now
            .pending
            .extend(lines.filter_map(|(at, (old, new))| Line::new(at, old, new)));
    }

    #[track_caller]
    fn flush(&self, at: Addr, len: usize) {
        if sites::reach() {
            self.start_flush(at, len);
        }
    }

    #[track_caller]
    fn stream(&self, at: Addr, bytes: &[u8]) {
        let older = self.0.borrow().now.pending.len();
        self.store(at, bytes);
        if sites::reach() {
            for line in &mut self.0.borrow_mut().now.pending[older..] {
                line.flushed_by = this_cpu();
            }
        }
    }

    #[track_caller]
    fn zero(&self, at: Addr, len: usize) {
        self.stream(at, &vec![0; len]);
    }

    #[track_caller]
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

    #[track_caller]
    fn fence(&self) {
        if !sites::reach() {
            return;
        }
        let memory = &mut *self.0.borrow_mut();
        match memory.fuse.take() {
            Some((0, luck)) => memory.wreck = Some(memory.now.after_cut(luck)),
            Some((fences, luck)) => memory.fuse = Some((fences - 1, luck)),
            None => {}
        }
        if let Some(moments) = &mut memory.moments {
            moments.push(memory.now.clone());
        }
        memory.now.fence(this_cpu());
    }

    fn read_cold(&self, first: Block, blocks: &mut [u8]) -> Result {
        let memory = self.request_cold()?;
        for (index, bytes) in (0..).zip(blocks.chunks_mut(BLOCK_SIZE)) {
            bytes.copy_from_slice(memory.visible.cold(first + index));
        }
        Ok(())
    }

    fn write_cold(&self, first: Block, blocks: &[u8]) -> Result {
        assert!(first.is_cold(), "{first:?} is not for cold data");
        let memory = &mut *self.request_cold()?;
        for (index, bytes) in (0..).zip(blocks.chunks(BLOCK_SIZE)) {
            let bytes = Rc::new(bytes.try_into().unwrap());
            memory.visible.write_cold(first + index, &bytes);
            memory.now.cached.push((first + index, bytes));
        }
        Ok(())
    }

    #[track_caller]
    fn flush_cold(&self) -> Result {
        if sites::reach() {
            let Memory { now, moments, .. } = &mut *self.request_cold()?;
            if let Some(moments) = moments {
                moments.push(now.clone());
            }
            for (block, bytes) in take(&mut now.cached) {
                now.durable.write_cold(block, &bytes);
            }
        }
        Ok(())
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
