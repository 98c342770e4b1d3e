// SPDX-License-Identifier: GPL-2.0

//! A DAX device, with its cold device, as the core's media, and the counters of what is done to it.

use super::{
    cold::Cold,
    errors::{OnError, Policy},
    reporter::Reporter,
};
use crate::Amfs;
use amfs_core::{Addr, Block, Damage, Extent, Line, BLOCK_BYTES, BLOCK_SIZE};
use amfs_vfs::{
    block_device::BlockDevice, compat::EUCLEAN, fs_context::Log, log, percpu::Counters, pmem::Pmem,
    super_block::NewSuperBlock, tracepoints,
};
use kernel::{fmt::Arguments, prelude::*, sync::Arc};

/// What a volume counts. `struct amfs_counters` and `struct amfs_tiers` describe each.
#[derive(Clone, Copy)]
pub(crate) enum Counter {
    Commits,
    Aborts,
    SectionsOpened,
    SectionsClosed,
    Faults,
    PagesCopied,
    BytesFlushed,
    Fences,
    ChecksByBits,
    ChecksByCache,
    ChecksFromMedia,
    Reads,
    Writes,
    ColdWaits,
    ColdWaitNanoseconds,
    /// In blocks.
    Promoted,
    /// In blocks.
    Demoted,
    Throttles,
    ColdErrors,
}

const COUNTERS: usize = Counter::ColdErrors as usize + 1;

/// The persistent memory of one volume.
pub(crate) struct Media {
    pmem: Pmem,
    pub(crate) cold: Option<Cold>,
    /// Whether the volume has a cold device, and was mounted without it.
    pub(crate) is_degraded: bool,
    counters: Counters<COUNTERS>,
    /// The number by which trace events name the volume.
    pub(crate) device: tracepoints::Device,
    pub(crate) reporter: Arc<Reporter>,
    pub(crate) policy: Policy,
}

impl Media {
    /// Claims the device of a superblock.
    pub(crate) fn open(new: &NewSuperBlock<Amfs>, log: &Log) -> Result<Self> {
        let reporter = Arc::new(Reporter::new(new)?, GFP_KERNEL)?;
        let pmem = Pmem::open(new, reporter.clone())
            .map_err(|error| log.fail(error.into(), fmt!("{}: {}", new.name(), error.message())))?;
        if pmem.needs_device_flush() {
            pr_info!(
                "{}: the memory has no persistence domain, so each commit flushes the device\n",
                new.name()
            );
        }
        Ok(Self {
            pmem,
            cold: None,
            is_degraded: false,
            counters: Counters::new()?,
            device: new.device(),
            reporter,
            // Damage that a mount cannot get past fails it, whatever the option says.
            policy: Policy::new(OnError::Continue),
        })
    }

    /// The device, for copies to and from user memory and for mappings.
    pub(crate) fn pmem(&self) -> &Pmem {
        &self.pmem
    }

    /// `ENODEV` if the volume has none, or is degraded.
    pub(crate) fn cold_device(&self) -> Result<&BlockDevice> {
        self.cold.as_ref().map(|cold| &cold.device).ok_or(ENODEV)
    }

    /// Runs a request to the cold device, which gets the offset of `block`. A failure costs only the
    /// data that it concerns, and so is no reason to stop.
    pub(crate) fn on_cold(
        &self,
        what: &str,
        block: Block,
        request: impl FnOnce(&BlockDevice, u64) -> Result,
    ) -> amfs_core::Result {
        let offset = block.on_device() * BLOCK_BYTES;
        let outcome = self
            .cold_device()
            .and_then(|device| request(device, offset));
        outcome.map_err(|error| {
            self.count(Counter::ColdErrors, 1);
            // The mount of a degraded volume has logged the cause.
            if !self.is_degraded {
                self.note_error(
                    EIO,
                    format_args!("the cold device has failed to {what} byte {offset}: {error:?}"),
                );
            }
            amfs_core::Error::ColdFailed
        })
    }

    /// Adds to a counter.
    #[inline]
    pub(crate) fn count(&self, counter: Counter, amount: usize) {
        self.counters.add(counter as usize, amount as u64);
    }

    /// The value of a counter.
    pub(crate) fn total(&self, counter: Counter) -> u64 {
        self.counters.sum(counter as usize)
    }

    /// Makes an error known, and records it for the next check.
    #[cold]
    fn note_error(&self, error: Error, line: Arguments<'_>) {
        self.reporter.announce(error, line);
        self.reporter.record(self, line);
    }

    /// Reports why the device refused an access at `at`.
    #[cold]
    #[inline(never)]
    pub(crate) fn refused(&self, error: Error, at: Addr) -> amfs_core::Error {
        if error == EIO {
            // Poison costs only what it covers, and so is no reason to stop.
            let what = "unreadable memory";
            self.note_error(EIO, format_args!("{}", Damage { what, at }));
            return amfs_core::Error::Poisoned;
        }
        let what = "access outside the device";
        amfs_core::Media::report(self, Damage { what, at });
        amfs_core::Error::Corrupt
    }

    /// The core cannot take a store back, so it must not go on after one that had no effect.
    #[inline]
    fn wrote(&self, outcome: Result, at: Addr) {
        if let Err(error) = outcome {
            self.lost_store(error, at);
        }
    }

    #[cold]
    fn lost_store(&self, error: Error, at: Addr) {
        match error {
            EIO => {
                let what = "lost store to unreadable memory";
                amfs_core::Media::report(self, Damage { what, at });
                self.stop();
            }
            error => _ = self.refused(error, at),
        }
    }

    #[cold]
    fn lost_flush(&self, error: Error) {
        self.note_error(
            EIO,
            format_args!("the device has failed a flush: {error:?}"),
        );
        self.policy.note_lost_flush();
        self.stop();
    }

    fn stop(&self) {
        if self.policy.stop() {
            let name = &*self.reporter.name;
            pr_crit!(
                "{}: the volume is read-only until it is mounted again\n",
                name
            );
        }
    }
}

impl amfs_core::Media for Media {
    fn size(&self) -> u64 {
        self.pmem.size()
    }

    #[inline]
    fn read(&self, at: Addr, buffer: &mut [u8]) -> amfs_core::Result {
        self.pmem
            .read(at.0, buffer)
            .map_err(|error| self.refused(error, at))
    }

    #[inline(always)]
    fn load(&self, at: Addr) -> amfs_core::Result<u64> {
        self.pmem
            .load(at.0)
            .map(u64::from_le)
            .map_err(|error| self.refused(error, at))
    }

    #[inline(always)]
    fn find_in_lines<T>(
        &self,
        at: Addr,
        count: usize,
        visit: impl FnMut(usize, Line) -> Option<T>,
    ) -> amfs_core::Result<Option<T>> {
        self.pmem
            .find_in_lines(at.0, count, visit)
            .map_err(|error| self.refused(error, at))
    }

    #[inline(always)]
    fn zero_lines(&self, at: Addr, count: usize) -> amfs_core::Result<usize> {
        self.pmem
            .zero_lines(at.0, count)
            .map_err(|error| self.refused(error, at))
    }

    #[inline(always)]
    fn equal_lines(&self, at: Addr, other: Addr, count: usize) -> amfs_core::Result<usize> {
        self.pmem
            .equal_lines(at.0, other.0, count)
            .map_err(|error| self.refused(error, at))
    }

    #[inline]
    fn store(&self, at: Addr, bytes: &[u8]) {
        self.wrote(self.pmem.store(at.0, bytes), at);
    }

    #[inline]
    fn flush(&self, at: Addr, len: usize) {
        self.count(Counter::BytesFlushed, len);
        self.wrote(self.pmem.flush(at.0, len), at);
    }

    #[inline(always)]
    fn put(&self, at: Addr, bytes: &[u8]) {
        self.count(Counter::BytesFlushed, bytes.len());
        self.wrote(self.pmem.put(at.0, bytes), at);
    }

    #[inline]
    fn stream(&self, at: Addr, bytes: &[u8]) {
        self.count(Counter::BytesFlushed, bytes.len());
        self.wrote(self.pmem.stream(at.0, bytes), at);
    }

    fn zero(&self, at: Addr, len: usize) {
        self.count(Counter::BytesFlushed, len);
        self.wrote(self.pmem.zero(at.0, len), at);
    }

    fn copy(&self, from: Addr, to: Addr, len: usize) -> amfs_core::Result {
        self.count(Counter::BytesFlushed, len);
        self.pmem
            .copy(from.0, to.0, len)
            .map_err(|error| self.refused(error, from))
    }

    #[inline(always)]
    fn fence(&self) {
        self.count(Counter::Fences, 1);
        if let Err(error) = self.pmem.fence() {
            self.lost_flush(error);
        }
    }

    #[inline(always)]
    fn unpinned_len(&self, extent: Extent) -> u64 {
        self.pmem
            .unpinned_pages(extent.start.addr().0, extent.len as usize) as u64
    }

    #[inline(always)]
    fn unpoisoned_len(&self, extent: Extent) -> u64 {
        if !self.pmem.has_poison() {
            return extent.len;
        }
        let len = extent.len as usize * BLOCK_SIZE;
        let unpoisoned = self.pmem.unpoisoned_len(extent.start.addr().0, len);
        (unpoisoned.unwrap_or(len) / BLOCK_SIZE) as u64
    }

    fn report(&self, damage: Damage) {
        self.reporter
            .announce(EUCLEAN, format_args!("{damage}: run fsck.amfs"));
        self.reporter.record(self, format_args!("{damage}"));
        match self.policy.action() {
            OnError::Continue => {}
            OnError::RemountReadOnly => self.stop(),
            OnError::Panic => log::halt(fmt!("{}: damage with errors=panic", &*self.reporter.name)),
        }
    }

    #[inline(always)]
    fn note_allocation(&self, Extent { start, len }: Extent, wanted: u64) {
        tracepoints::alloc(|| (self.device, start.on_device(), len, wanted, start.is_cold()));
    }

    #[inline]
    fn allows_changes(&self) -> bool {
        !self.policy.has_stopped()
    }

    fn is_degraded(&self) -> bool {
        self.is_degraded
    }

    fn read_cold(&self, first: Block, blocks: &mut [u8]) -> amfs_core::Result {
        self.on_cold("read at", first, |device, at| device.read(at, blocks))
    }

    fn write_cold(&self, first: Block, blocks: &[u8]) -> amfs_core::Result {
        self.on_cold("write at", first, |device, at| device.write(at, blocks))
    }

    fn flush_cold(&self) -> amfs_core::Result {
        self.on_cold("flush from", Block::COLD, |device, _| device.flush())
    }
}
