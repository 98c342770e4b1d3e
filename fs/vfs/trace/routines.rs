// SPDX-License-Identifier: GPL-2.0

//! Recording versions of the kernel routines that `pmem_address.rs` calls. Each calls the routine
//! of the same name, and records the instructions that it runs and the bytes that they store.
//!
//! How a copy divides into instructions follows `arch/x86/lib/usercopy_64.c` and
//! `arch/x86/lib/copy_user_uncached_64.S`. Check it against them when moving to a new kernel.

use super::{Kind, Recorder, Routine};
use crate::{
    bindings,
    pmem_address::{self, IterSites, CACHE_LINE},
    site::Site,
};
use kernel::prelude::*;

/// A copy to `target`. Its `head` and its tail go through the cache, and the `body` around it.
struct Split {
    target: *mut c_void,
    len: usize,
    head: usize,
    body: usize,
}

impl Split {
    /// The body starts at a multiple of `alignment`. The narrowest `movnti` has four bytes.
    fn new(target: *mut c_void, len: usize, alignment: usize) -> Self {
        let head = gap(target, alignment).min(len);
        Self {
            target,
            len,
            head,
            body: (len - head) & !3,
        }
    }

    fn at(&self, offset: usize) -> *mut c_void {
        self.target.wrapping_byte_add(offset)
    }

    /// The kind, offset and length of each part.
    fn parts(&self) -> [(Kind, usize, usize); 3] {
        let tail = self.head + self.body;
        [
            (Kind::Store, 0, self.head),
            (Kind::NonTemporalStore, self.head, self.body),
            (Kind::Store, tail, self.len - tail),
        ]
    }
}

/// How far it is to the next multiple of `alignment`, a power of two.
fn gap(address: *mut c_void, alignment: usize) -> usize {
    address.addr().wrapping_neg() & (alignment - 1)
}

/// # Safety
///
/// As for its namesake.
pub(crate) unsafe fn write_volatile(site: Site, target: *mut u64, value: u64) {
    let mut recorder = Recorder::lock(site, Routine::Direct);
    // SAFETY: The caller vouches for the target.
    unsafe {
        target.write_volatile(value);
        recorder.add(Kind::Store, target.cast(), size_of::<u64>());
    }
}

/// # Safety
///
/// As for its namesake.
pub(crate) unsafe fn memcpy(site: Site, target: *mut c_void, source: *const c_void, len: usize) {
    let mut recorder = Recorder::lock(site, Routine::Direct);
    // SAFETY: The caller vouches for both ranges.
    unsafe {
        bindings::memcpy(target, source, len);
        recorder.add(Kind::Store, target, len);
    }
}

/// # Safety
///
/// As for its namesake.
pub(crate) unsafe fn arch_wb_cache_pmem(site: Site, start: *mut c_void, len: usize) {
    let mut recorder = Recorder::lock(site, Routine::Direct);
    // SAFETY: The caller vouches for the range.
    unsafe { bindings::arch_wb_cache_pmem(start, len) };
    recorder.flush(start, len);
}

/// # Safety
///
/// As for its namesake.
pub(crate) unsafe fn pmem_wmb(site: Site) {
    let mut recorder = Recorder::lock(site, Routine::Direct);
    // SAFETY: A barrier has no precondition.
    unsafe { bindings::pmem_wmb() };
    recorder.fence();
}

/// # Safety
///
/// As for its namesake.
pub(crate) unsafe fn __memcpy_flushcache(
    site: Site,
    target: *mut c_void,
    source: *const c_void,
    len: usize,
) {
    let mut recorder = Recorder::lock(site, Routine::MemcpyFlushcache);
    // SAFETY: The caller vouches for both ranges.
    unsafe {
        bindings::__memcpy_flushcache(target, source, len);
        recorder.kernel_copy(target, len);
    }
}

/// # Safety
///
/// As for its namesake.
pub(crate) unsafe fn stream_zero_lines(site: Site, target: *mut c_void, count: usize) {
    let mut recorder = Recorder::lock(site, Routine::Direct);
    // SAFETY: The caller vouches for the lines.
    unsafe {
        pmem_address::stream_zero_lines(target, count);
        recorder.add(Kind::NonTemporalStore, target, count * CACHE_LINE);
    }
}

/// The kernel copies each segment of `iter` by itself, with its own unaligned ends. So asking for
/// one segment at a time runs the same instructions.
///
/// # Safety
///
/// As for its namesake. A page fault must not store to a device.
pub(crate) unsafe fn _copy_from_iter_flushcache(
    sites: IterSites,
    target: *mut c_void,
    len: usize,
    iter: *mut bindings::iov_iter,
) -> usize {
    // SAFETY: The caller vouches for the iterator.
    let is_user = unsafe { bindings::user_backed_iter(iter) };
    let mut recorder = if is_user {
        Recorder::lock(sites.user, Routine::CopyUserFlushcache)
    } else {
        Recorder::lock(sites.kernel, Routine::MemcpyFlushcache)
    };
    let mut done = 0;
    loop {
        let target = target.wrapping_byte_add(done);
        // SAFETY: The caller vouches for the iterator, and for the rest of the target.
        unsafe {
            let segment = bindings::iov_iter_next_segment(iter, len - done);
            let copied = bindings::_copy_from_iter_flushcache(target, segment, iter);
            done += copied;
            if segment == 0 {
                return done;
            }
            if is_user {
                recorder.user_copy(target, segment, copied);
            } else {
                recorder.kernel_copy(target, copied);
            }
            if copied < segment {
                return done;
            }
        }
    }
}

impl Recorder {
    /// `__memcpy_flushcache` aligns to eight bytes, and flushes each end as it stores it.
    ///
    /// # Safety
    ///
    /// `target` must be valid for reading `len` bytes.
    unsafe fn kernel_copy(&mut self, target: *mut c_void, len: usize) {
        let split = Split::new(target, len, 8);
        for (kind, offset, len) in split.parts() {
            // SAFETY: The part lies within the range.
            unsafe { self.add(kind, split.at(offset), len) };
            if kind == Kind::Store {
                self.flush(split.at(offset), len);
            }
        }
    }

    /// `copy_user_flushcache` aligns to four bytes, and fences before its tail. Then it flushes the
    /// ends of the `len` bytes that it was asked for, even if a fault stopped it after `copied`.
    ///
    /// # Safety
    ///
    /// `target` must be valid for reading `copied` bytes.
    unsafe fn user_copy(&mut self, target: *mut c_void, len: usize, copied: usize) {
        let split = Split::new(target, len, 4);
        for (index, (kind, offset, part)) in split.parts().into_iter().enumerate() {
            // Some faults pass a fence too. Leaving that out only adds crash states.
            if index == 2 && copied == len && len >= gap(target, 4) {
                self.fence();
            }
            let part = part.min(copied.saturating_sub(offset));
            // SAFETY: The part lies within what was copied.
            unsafe { self.add(kind, split.at(offset), part) };
        }

        if len < 8 {
            if split.body != len {
                self.flush(target, len);
            }
            return;
        }
        let flushes_head = gap(target, 8) > 0;
        if flushes_head {
            self.flush(target, 1);
        }
        let ends_in_flushed_line = flushes_head && len <= gap(target, CACHE_LINE);
        if gap(split.at(len), 8) > 0 && !ends_in_flushed_line {
            self.flush(split.at(len - 1), 1);
        }
    }
}
