// SPDX-License-Identifier: GPL-2.0

//! Persistent memory, addressed by byte offset.
//!
//! No reference into it is ever made. Processes map it, other processors write it, and a load
//! from it can raise a machine check, so every access goes through a raw pointer.
//!
//! A store is durable once it has been streamed or flushed, and the same thread has then fenced.

use crate::{
    bindings,
    compat::EUCLEAN,
    dax::{DaxDevice, Holder, OpenError},
    iov_iter::{Destination, Source},
    lent::Lent,
    memory::{Memory, Span, Spans},
    pmem_address::{self, Address, IterSites, CACHE_LINE},
    poison,
    site::{site, Site},
    super_block::NewSuperBlock,
    task::NoFaults,
    write_queues::WriteQueues,
    FileSystem, SuperBlock,
};
use core::mem::MaybeUninit;
use kernel::{
    new_mutex,
    page::PAGE_SIZE,
    prelude::*,
    sync::{Arc, Mutex},
};

/// How many bytes a copy within the device carries through the stack at a time.
const BOUNCE_SIZE: usize = 512;

/// The memory of a DAX-capable block device.
///
/// An access outside the device fails with `EUCLEAN`, since offsets come from the media. Reading
/// poisoned memory fails with `EIO`. So does any access to a page that is known to be poisoned,
/// which the kernel may have taken out of its own page tables.
///
/// # Invariants
///
/// No Rust object lives in `memory`.
pub struct Pmem {
    memory: Memory,
    device: DaxDevice,
    queues: Option<WriteQueues>,
    lent: Lent,
    /// Held while it takes in more memory.
    growth: Pin<KBox<Mutex<()>>>,
}

// SAFETY: Neither the memory nor the references that keep it are tied to a thread.
unsafe impl Send for Pmem {}
// SAFETY: The fields are constant or atomic, and the memory is treated as shared with everyone.
unsafe impl Sync for Pmem {}

impl Pmem {
    /// Claims and maps the device that a volume is being mounted from.
    pub fn open<T: FileSystem>(
        super_block: &NewSuperBlock<T>,
        holder: Arc<dyn Holder>,
    ) -> Result<Self, OpenError> {
        let device = DaxDevice::open(super_block, holder)?;
        let memory = Memory::of(&device)?;
        #[cfg(CONFIG_AMFS_TRACE)]
        for run in memory.runs() {
            crate::trace::device(run.address.as_ptr(), run.pages * PAGE_SIZE);
        }
        // INVARIANT: The driver set the memory aside, and the device is claimed.
        let this = Self {
            queues: WriteQueues::of(super_block, &memory),
            lent: Lent::new(memory.unused().end).map_err(OpenError::Failed)?,
            growth: KBox::pin_init(new_mutex!((), "amfs_pmem_growth"), GFP_KERNEL)
                .map_err(OpenError::Failed)?,
            memory,
            device,
        };
        this.take_in().map(|()| this)
    }

    /// Takes in the memory that the device of a mounted volume has gained at its end.
    pub fn grow<T: FileSystem>(super_block: &SuperBlock<T>) -> Result<(), OpenError> {
        let this = T::pmem(super_block.data());
        let _growing = this.growth.lock();
        // SAFETY: A mounted superblock has its block device open.
        let bdev = unsafe { (*super_block.as_raw()).s_bdev };
        // SAFETY: `bdev` is open.
        let pages = unsafe { bindings::bdev_whole_pages(bdev) } as usize;
        let found = this.memory.unused().end;
        if pages < found {
            return Err(OpenError::Moved);
        }
        if pages > found {
            this.device.resize(pages)?;
            let is_flushed = this.queues.is_some();
            // SAFETY: `bdev` is open.
            unsafe { this.memory.find_more(&this.device, bdev, is_flushed) }
                .inspect_err(|_| _ = this.device.resize(found))?;
        }
        this.take_in()
    }

    /// Brings the memory that has been found into use, once its poison and its pins are known.
    fn take_in(&self) -> Result<(), OpenError> {
        let pages = self.memory.unused();
        (self.device.find_poison(&self.memory, pages.clone()))
            .and_then(|()| self.lent.survey(&self.memory, pages))
            .map(|()| self.memory.use_all())
            .map_err(OpenError::Failed)
    }

    /// Whether each [`fence`](Self::fence) must flush the block device.
    pub fn needs_device_flush(&self) -> bool {
        self.queues.is_some()
    }

    /// The size in bytes, a multiple of the page size.
    #[inline]
    pub fn size(&self) -> u64 {
        self.memory.size()
    }

    /// Whether any page of the device is known to be poisoned.
    #[inline]
    pub fn has_poison(&self) -> bool {
        self.device.poison().is_known()
    }

    /// How many are.
    pub fn poisoned_pages(&self) -> u64 {
        self.device.poison().pages()
    }

    /// How many of `len` bytes come before the first page that is known to be poisoned.
    #[inline]
    pub fn unpoisoned_len(&self, offset: u64, len: usize) -> Result<usize> {
        self.memory.bytes(offset, len)?;
        if self.has_poison() {
            self.search_poison(offset, len)
        } else {
            Ok(len)
        }
    }

    #[cold]
    fn search_poison(&self, offset: u64, len: usize) -> Result<usize> {
        let mut unpoisoned = 0;
        while unpoisoned < len {
            let next = offset + unpoisoned as u64;
            // SAFETY: Every frame of the memory has a page structure.
            if unsafe { poison::is_marked(self.memory.frame(next)?) } {
                return Ok(unpoisoned);
            }
            unpoisoned += PAGE_SIZE - next as usize % PAGE_SIZE;
        }
        Ok(len)
    }

    /// Fails unless all of `len` bytes may be read and written.
    #[inline]
    fn check(&self, offset: u64, len: usize) -> Result {
        if self.unpoisoned_len(offset, len)? == len {
            Ok(())
        } else {
            Err(EIO)
        }
    }

    /// The addresses of `len` bytes that, by the invariants, may be read and written.
    ///
    /// The kernel unmaps a page that is poisoned after this check, but only once each task has slept
    /// or left the kernel: see `notify_failure`. So the caller must not sleep before it has stored.
    #[inline]
    fn spans(&self, offset: u64, len: usize) -> Result<Spans<'_>> {
        self.check(offset, len)?;
        Ok(self.memory.spans(offset as usize..offset as usize + len))
    }

    /// The address of `len` bytes in the usual case, in which they are one span and no page of the
    /// device is poisoned. What [`Self::spans`] says of sleeping holds for it too.
    #[inline(always)]
    fn only_span(&self, offset: u64, len: usize) -> Option<Span> {
        let span = self.memory.in_first_piece(offset, len)?;
        (!self.has_poison()).then_some(span)
    }

    /// Calls `access` for each of the [`spans`](Self::spans) of `len` bytes.
    #[inline(always)]
    fn for_each_span(
        &self,
        offset: u64,
        len: usize,
        mut access: impl FnMut(Span) -> Result,
    ) -> Result {
        #[cold]
        fn in_general(
            this: &Pmem,
            offset: u64,
            len: usize,
            access: impl FnMut(Span) -> Result,
        ) -> Result {
            this.spans(offset, len)?.try_for_each(access)
        }

        match self.only_span(offset, len) {
            Some(span) => access(span),
            None => in_general(self, offset, len, access),
        }
    }

    #[cold]
    fn first_span(&self, offset: u64, len: usize) -> Result<Span> {
        self.spans(offset, len)?.next().ok_or(EUCLEAN)
    }

    #[inline(always)]
    fn word(&self, offset: u64) -> Result<Address> {
        // An aligned word lies in one page, and so in one span.
        let span = match self.only_span(offset, size_of::<u64>()) {
            Some(span) => span,
            None => self.first_span(offset, size_of::<u64>())?,
        };
        if !span.address.as_ptr().cast::<u64>().is_aligned() {
            return Err(EUCLEAN);
        }
        Ok(span.address)
    }

    /// The address of `count` cache lines that lie in one page.
    #[inline(always)]
    fn lines(&self, offset: u64, count: usize) -> Result<Address> {
        if count > (PAGE_SIZE - offset as usize % PAGE_SIZE) / CACHE_LINE {
            return Err(EUCLEAN);
        }
        self.word(offset)
    }

    /// # Safety
    ///
    /// `target` must be valid for writing `len` bytes.
    #[inline(always)]
    pub(crate) unsafe fn read_raw(&self, offset: u64, target: *mut u8, len: usize) -> Result {
        self.for_each_span(offset, len, |span| {
            let (target, len) = (target.wrapping_add(span.skip), c_uint::try_from(span.len)?);
            let source = span.address.as_ptr();
            // SAFETY: `spans` vouches for the source and the caller for the target.
            if unsafe { bindings::copy_mc_to_kernel(target.cast(), source, len) } != 0 {
                return Err(EIO);
            }
            Ok(())
        })
    }

    /// # Safety
    ///
    /// `source` must be valid for reading `len` initialised bytes.
    #[inline(always)]
    pub(crate) unsafe fn stream_raw(
        &self,
        site: Site,
        offset: u64,
        source: *const u8,
        len: usize,
    ) -> Result {
        self.for_each_span(offset, len, |span| {
            // SAFETY: `spans` vouches for the target and the caller for the source.
            unsafe { span.address.stream(site, source.add(span.skip), span.len) };
            Ok(())
        })
    }

    /// Fills `buffer` from `offset`.
    #[inline]
    pub fn read(&self, offset: u64, buffer: &mut [u8]) -> Result {
        // SAFETY: The slice is writable for its length.
        unsafe { self.read_raw(offset, buffer.as_mut_ptr(), buffer.len()) }
    }

    /// Appends `len` bytes from `offset` to `vector`, which must have the capacity.
    #[inline]
    pub fn append_to(&self, vector: &mut KVVec<u8>, offset: u64, len: usize) -> Result {
        let room = vector.spare_capacity_mut().get_mut(..len).ok_or(EINVAL)?;
        // SAFETY: The room is writable for `len` bytes, which a read that succeeds has initialised.
        unsafe {
            self.read_raw(offset, room.as_mut_ptr().cast(), len)?;
            vector.inc_len(len);
        }
        Ok(())
    }

    /// Reads an aligned word in one access.
    #[inline(always)]
    pub fn load(&self, offset: u64) -> Result<u64> {
        // SAFETY: `word` vouches for the source.
        unsafe { self.word(offset)?.load_word() }.ok_or(EIO)
    }

    /// Shows `visit` up to `count` cache lines of one page with their indices, until it returns
    /// something. They go straight to registers, so this costs less than a [`read`](Self::read).
    #[inline(always)]
    pub fn find_in_lines<T>(
        &self,
        offset: u64,
        count: usize,
        mut visit: impl FnMut(usize, [u64; 8]) -> Option<T>,
    ) -> Result<Option<T>> {
        let first = self.lines(offset, count)?;
        for index in 0..count {
            // SAFETY: `lines` vouches for the line. If the kernel has unmapped it
            // while `visit` slept, the load fails.
            let line = unsafe {
                first
                    .wrapping_add(index.wrapping_mul(CACHE_LINE))
                    .load_line()
            };
            if let Some(found) = visit(index, line.ok_or(EIO)?) {
                return Ok(Some(found));
            }
        }
        Ok(None)
    }

    /// How many of `count` cache lines of one page come before the first that is not all zeros.
    #[inline(always)]
    pub fn zero_lines(&self, offset: u64, count: usize) -> Result<usize> {
        // SAFETY: `lines` vouches for them.
        unsafe { self.lines(offset, count)?.zero_lines(count) }.ok_or(EIO)
    }

    /// How many of `count` cache lines of one page come before the first that differs from its
    /// counterpart at `other`.
    #[inline(always)]
    pub fn equal_lines(&self, offset: u64, other: u64, count: usize) -> Result<usize> {
        // SAFETY: `lines` vouches for the others.
        unsafe { self.equal_lines_raw(offset, self.lines(other, count)?.as_ptr().cast(), count) }
    }

    /// As [`equal_lines`](Self::equal_lines), for counterparts in DRAM.
    ///
    /// # Safety
    ///
    /// `other` must be valid for reading the lines.
    #[inline(always)]
    pub(crate) unsafe fn equal_lines_raw(
        &self,
        offset: u64,
        other: *const u8,
        count: usize,
    ) -> Result<usize> {
        // SAFETY: `lines` vouches for ours, and the caller for the others.
        unsafe { self.lines(offset, count)?.equal_lines(other.cast(), count) }.ok_or(EIO)
    }

    /// A bit for each cache line of the page at `offset` that differs from its counterpart in DRAM.
    ///
    /// # Safety
    ///
    /// `other` must be the start of a page, and valid for reading it.
    #[inline(always)]
    pub(crate) unsafe fn changed_lines(&self, offset: u64, other: *const u8) -> Result<u64> {
        let page = self.lines(offset, PAGE_SIZE / CACHE_LINE)?;
        // SAFETY: `lines` vouches for ours, which fill one page, and the caller for the others.
        unsafe { page.changed_lines(other.cast()) }.ok_or(EIO)
    }

    /// Stores `bytes` through the cache. If they are whole aligned words, each is stored in one
    /// access, so that neither a reader nor a power cut sees part of one.
    #[inline]
    pub fn store(&self, offset: u64, bytes: &[u8]) -> Result {
        self.for_each_span(offset, bytes.len(), |span| {
            // SAFETY: `spans` vouches for the target.
            unsafe { span.store(offset, bytes) };
            Ok(())
        })
    }

    /// Starts writing back the cache lines that hold the given bytes.
    #[inline]
    pub fn flush(&self, offset: u64, len: usize) -> Result {
        self.for_each_span(offset, len, |span| {
            // SAFETY: `spans` vouches for the range.
            unsafe { span.flush() };
            Ok(())
        })
    }

    /// [Stores](Self::store) and [flushes](Self::flush) `bytes`.
    #[inline(always)]
    pub fn put(&self, offset: u64, bytes: &[u8]) -> Result {
        self.for_each_span(
            offset,
            bytes.len(),
            #[inline(always)]
            |span| {
                // SAFETY: `spans` vouches for the target.
                unsafe {
                    span.store(offset, bytes);
                    span.flush();
                }
                Ok(())
            },
        )
    }

    /// Waits until all that this thread has streamed or flushed is durable. May sleep.
    #[inline]
    pub fn fence(&self) -> Result {
        pmem_address::fence(site!("fence"));
        self.queues.as_ref().map_or(Ok(()), WriteQueues::flush)
    }

    /// Stores `bytes` around the cache, and flushes unaligned ends that cannot go that way.
    #[inline]
    pub fn stream(&self, offset: u64, bytes: &[u8]) -> Result {
        // SAFETY: The slice is readable for its length.
        unsafe { self.stream_raw(site!("stream"), offset, bytes.as_ptr(), bytes.len()) }
    }

    /// Streams zeros.
    pub fn zero(&self, offset: u64, len: usize) -> Result {
        static ZEROS: [u8; CACHE_LINE] = [0; CACHE_LINE];

        self.for_each_span(offset, len, |Span { address, len, .. }| {
            let head = len.min(address.as_ptr().addr().wrapping_neg() % CACHE_LINE);
            let tail = (len - head) % CACHE_LINE;
            // SAFETY: `spans` vouches for the target, and each end is shorter than `ZEROS`.
            unsafe {
                for (skip, len) in [(0, head), (len - tail, tail)] {
                    if len > 0 {
                        (address.wrapping_add(skip)).stream(site!("zero"), ZEROS.as_ptr(), len);
                    }
                }
                let lines = address.wrapping_add(head);
                lines.stream_zeros(site!("zero lines"), (len - head) / CACHE_LINE);
            }
            Ok(())
        })
    }

    /// Streams a copy of `len` bytes at `from` to `to`. The two ranges should not overlap.
    pub fn copy(&self, from: u64, to: u64, len: usize) -> Result {
        self.check(from, len)?;
        self.check(to, len)?;
        // No routine of the kernel both survives poison and stores around the cache.
        let mut bounce = MaybeUninit::<[u8; BOUNCE_SIZE]>::uninit();
        let bounce = bounce.as_mut_ptr().cast::<u8>();
        let mut done = 0;
        while done < len {
            // A step that ended inside a word would store that word through the cache, twice.
            let step = (len - done).min(BOUNCE_SIZE - (to as usize + done) % BOUNCE_SIZE);
            // SAFETY: The buffer has room for `step` bytes, which the read initialises.
            unsafe {
                self.read_raw(from + done as u64, bounce, step)?;
                self.stream_raw(site!("copy"), to + done as u64, bounce, step)?;
            }
            done += step;
        }
        Ok(())
    }

    /// Streams up to `len` bytes from `source`, and returns how many it yielded before its end or
    /// a fault. Faults are not served, as that could sleep.
    ///
    /// A short copy needs no further flush: only the ends of the copy that the kernel meant to make
    /// go through the cache, and it flushes those in any case.
    #[inline]
    pub fn stream_from(&self, offset: u64, len: usize, source: &mut Source<'_>) -> Result<usize> {
        let sites = IterSites {
            user: site!("stream user iter"),
            kernel: site!("stream kernel iter"),
        };
        let _no_faults = NoFaults::enter();
        let mut copied = 0;
        self.for_each_span(offset, len, |Span { address, skip, len }| {
            if copied == skip {
                // SAFETY: `spans` vouches for the target, and the copy returns how far it advanced.
                copied += unsafe { source.consume(|iter| address.stream_from(sites, len, iter)) };
            }
            Ok(())
        })?;
        Ok(copied)
    }

    /// Copies up to `len` bytes to `destination`, and returns how many it took before its end or
    /// a fault. Fails only if the very first byte is poisoned.
    pub fn read_to(
        &self,
        offset: u64,
        len: usize,
        destination: &mut Destination<'_>,
    ) -> Result<usize> {
        let len = self.unpoisoned_len(offset, len)?.max(len.min(1));
        let mut copied = 0;
        for Span { address, skip, len } in self.spans(offset, len)? {
            // SAFETY: `spans` vouches for the source, and the copy returns how far it advanced.
            copied += unsafe {
                destination.consume(|iter| bindings::_copy_mc_to_iter(address.as_ptr(), len, iter))
            };
            if copied < skip + len {
                break;
            }
        }
        if copied == 0 && len > 0 {
            // Poison and a bad user address stop the copy alike. Only the latter is worth a retry.
            self.read(offset, &mut [0])?;
        }
        Ok(copied)
    }

    /// What mappings have of the device, and the memory that it is in.
    pub(crate) fn lent(&self) -> (&Lent, &Memory) {
        (&self.lent, &self.memory)
    }

    /// How many of `pages` pages from `offset` on come before the first that a page table, a pipe or
    /// direct I/O still refers to.
    ///
    /// Such a reference can last for ever, even across mounts. The page must not be given new
    /// content until it is gone. Nobody may be about to map any of the pages.
    #[inline(always)]
    pub fn unpinned_pages(&self, offset: u64, pages: usize) -> usize {
        (self.lent).unreferenced(&self.memory, offset as usize / PAGE_SIZE, pages)
    }
}

impl Drop for Pmem {
    fn drop(&mut self) {
        self.lent.withdraw_all(&self.memory);
    }
}

impl Span {
    /// Stores its part of `bytes`, which are to lie at `offset` of the device.
    ///
    /// # Safety
    ///
    /// It must be one of the [spans](Pmem::spans) of those bytes.
    #[inline(always)]
    unsafe fn store(&self, offset: u64, bytes: &[u8]) {
        let source = bytes.as_ptr().wrapping_add(self.skip);
        if (offset as usize | bytes.len()) % size_of::<u64>() != 0 {
            // SAFETY: The caller vouches for the target, which no slice can overlap.
            return unsafe { self.address.store(site!("store bytes"), source, self.len) };
        }
        for index in 0..self.len / size_of::<u64>() {
            // SAFETY: The word lies in the slice, and its place in the span is aligned.
            unsafe {
                let value = source.cast::<u64>().add(index).read_unaligned();
                let target = self.address.wrapping_add(index * size_of::<u64>());
                target.store_word(site!("store word"), value);
            }
        }
    }

    /// # Safety
    ///
    /// It must come from [`Pmem::spans`].
    #[inline(always)]
    unsafe fn flush(&self) {
        // SAFETY: The caller vouches for the range, and its lines lie in the same pages.
        unsafe { self.address.flush(site!("flush"), self.len) };
    }
}
