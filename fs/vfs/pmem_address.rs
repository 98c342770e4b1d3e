// SPDX-License-Identifier: GPL-2.0

//! An address in persistent memory, and the instructions that write to it.
//!
//! An [`Address`] does not give out a mutable pointer, so every store to persistent memory is a call
//! of a method here. That lets a test build record all of them, each with its [`Site`].

use crate::{bindings, site::Site};
use core::arch::asm;
use kernel::prelude::*;

#[cfg(not(CONFIG_AMFS_TRACE))]
use {
    bindings::{
        __memcpy_flushcache, _copy_from_iter_flushcache, arch_wb_cache_pmem, memcpy, pmem_wmb,
    },
    core::ptr::write_volatile,
};

/// Calls a routine of the kernel. A test build calls its namesake in `trace/routines.rs` instead,
/// which also records what the routine does.
macro_rules! call {
    ($site:expr, $routine:ident($($argument:expr),*)) => {{
        #[cfg(CONFIG_AMFS_TRACE)]
        let result = crate::trace::routines::$routine($site, $($argument),*);
        #[cfg(not(CONFIG_AMFS_TRACE))]
        let (_, result) = ($site, $routine($($argument),*));
        result
    }};
}

/// Where a byte of persistent memory lies in the kernel's address space.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Address(*mut c_void);

/// The sites of a copy from an iterator. The kernel copies user memory and kernel memory with
/// different instructions, so each counts as a site of its own.
#[derive(Clone, Copy)]
#[cfg_attr(not(CONFIG_AMFS_TRACE), expect(dead_code))]
pub(crate) struct IterSites {
    pub(crate) user: Site,
    pub(crate) kernel: Site,
}

impl Address {
    pub(crate) fn new(raw: *mut c_void) -> Self {
        Self(raw)
    }

    #[inline(always)]
    pub(crate) fn wrapping_add(self, bytes: usize) -> Self {
        Self(self.0.wrapping_byte_add(bytes))
    }

    /// A pointer for reading.
    #[inline(always)]
    pub(crate) fn as_ptr(self) -> *const c_void {
        self.0
    }

    /// Loads a word in one access, unless it is poisoned. `copy_mc_to_kernel` may move single bytes,
    /// which would tear a concurrent store.
    ///
    /// # Safety
    ///
    /// The address must be aligned, and valid for reading the word.
    #[inline(always)]
    pub(crate) unsafe fn load_word(self) -> Option<u64> {
        let (value, failed): (u64, u32);
        // SAFETY: The caller vouches for the address. The entry in the exception table is that of
        // `_ASM_EXTABLE_TYPE`: after a machine check, the kernel resumes at the second label.
        unsafe {
            asm!(
                "2: mov {value}, qword ptr [{address}]",
                "xor {failed:e}, {failed:e}",
                "3:",
                ".pushsection __ex_table, \"aM\", @progbits, 12",
                ".balign 4",
                ".long 2b - ., 3b - ., {kind}",
                ".popsection",
                address = in(reg) self.0,
                value = out(reg) value,
                failed = inout(reg) 1 => failed,
                kind = const bindings::EX_TYPE_DEFAULT_MCE_SAFE,
                options(nostack),
            )
        };
        (failed == 0).then_some(value)
    }

    /// Stores a word through the cache, in one access.
    ///
    /// # Safety
    ///
    /// The address must be aligned, and valid for writing the word.
    #[inline(always)]
    pub(crate) unsafe fn store_word(self, site: Site, value: u64) {
        // SAFETY: The caller vouches for the address.
        unsafe { call!(site, write_volatile(self.0.cast::<u64>(), value)) };
    }

    /// Stores bytes through the cache.
    ///
    /// # Safety
    ///
    /// The address must be valid for writing `len` bytes, and `source` for reading them. The two
    /// ranges must not overlap.
    #[inline(always)]
    pub(crate) unsafe fn store(self, site: Site, source: *const u8, len: usize) {
        // SAFETY: The caller vouches for both ranges.
        unsafe { call!(site, memcpy(self.0, source.cast(), len)) };
    }

    /// Stores bytes with non-temporal instructions. Unaligned ends are stored and flushed.
    ///
    /// # Safety
    ///
    /// As for [`Self::store`].
    #[inline(always)]
    pub(crate) unsafe fn stream(self, site: Site, source: *const u8, len: usize) {
        // SAFETY: The caller vouches for both ranges.
        unsafe { call!(site, __memcpy_flushcache(self.0, source.cast(), len)) };
    }

    /// Streams up to `len` bytes from `iter`, and returns how many it copied.
    ///
    /// # Safety
    ///
    /// The address must be valid for writing `len` bytes, `iter` must be a valid source, and page
    /// faults must be disabled.
    #[inline(always)]
    pub(crate) unsafe fn stream_from(
        self,
        sites: IterSites,
        len: usize,
        iter: *mut bindings::iov_iter,
    ) -> usize {
        // SAFETY: The caller vouches for the range and the iterator.
        unsafe { call!(sites, _copy_from_iter_flushcache(self.0, len, iter)) }
    }

    /// Starts writing back the cache lines that hold `len` bytes.
    ///
    /// # Safety
    ///
    /// The bytes must be mapped.
    #[inline(always)]
    pub(crate) unsafe fn flush(self, site: Site, len: usize) {
        // SAFETY: The caller vouches for the range.
        unsafe { call!(site, arch_wb_cache_pmem(self.0, len)) };
    }
}

/// Waits for the non-temporal stores and the flushes of this thread.
#[inline(always)]
pub(crate) fn fence(site: Site) {
    // SAFETY: A barrier has no precondition.
    unsafe { call!(site, pmem_wmb()) };
}
