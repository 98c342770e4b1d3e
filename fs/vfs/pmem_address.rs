// SPDX-License-Identifier: GPL-2.0

//! An address in persistent memory, and the instructions that write to it.
//!
//! An [`Address`] does not give out a mutable pointer, so every store to persistent memory is a call
//! of a method here. That lets a test build record all of them, each with its [`Site`].

use crate::{bindings, site::Site};
use core::arch::asm;
use kernel::{page::PAGE_SIZE, prelude::*};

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

/// An instruction that reads persistent memory. The entry in the exception table is that of
/// `_ASM_EXTABLE_TYPE`: after a machine check, the kernel resumes at the label `3`.
macro_rules! guarded {
    ($($instruction:tt)*) => {
        concat!(
            "2: ", $($instruction)*, "\n",
            ".pushsection __ex_table, \"aM\", @progbits, 12\n",
            ".balign 4\n",
            ".long 2b - ., 3f - ., {kind}\n",
            ".popsection\n",
        )
    };
}

/// Counts up to `$count` lines from `$address` on, until the instructions for one leave bits in the
/// register `bits`. They find the line at `{address} + {offset}`. It gives `None` at poison.
macro_rules! count_lines {
    ($address:expr, $count:expr, [$($instructions:expr),*], $($operands:tt)*) => {{
        let (len, failed): (usize, u32);
        asm!(
            "jmp 5f",
            "4:",
            $($instructions,)*
            "jnz 6f",
            "add {offset}, 64",
            "5: cmp {offset}, {len}",
            "jb 4b",
            "6: xor {failed:e}, {failed:e}",
            "3:",
            address = in(reg) $address,
            len = in(reg) $count * CACHE_LINE,
            offset = inout(reg) 0usize => len,
            bits = out(reg) _,
            failed = inout(reg) 1 => failed,
            kind = const bindings::EX_TYPE_DEFAULT_MCE_SAFE,
            $($operands)*
            options(nostack),
        );
        (failed == 0).then_some(len / CACHE_LINE)
    }};
}

/// The size of a cache line.
pub(crate) const CACHE_LINE: usize = 64;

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
        // SAFETY: The caller vouches for the address.
        unsafe {
            asm!(
                guarded!("mov {value}, qword ptr [{address}]"),
                "xor {failed:e}, {failed:e}",
                "3:",
                address = in(reg) self.0,
                value = out(reg) value,
                failed = inout(reg) 1 => failed,
                kind = const bindings::EX_TYPE_DEFAULT_MCE_SAFE,
                options(nostack),
            )
        };
        (failed == 0).then_some(value)
    }

    /// As [`load_word`](Self::load_word), for eight words.
    ///
    /// # Safety
    ///
    /// The address must be aligned to a word, and valid for reading all eight.
    #[inline(always)]
    pub(crate) unsafe fn load_line(self) -> Option<[u64; 8]> {
        let mut line = [0u64; 8];
        let failed: u32;
        macro_rules! load {
            ($($index:literal)*) => {
                asm!(
                    $(guarded!("mov {", $index, "}, qword ptr [{address} + 8 * ", $index, "]"),)*
                    "xor {failed:e}, {failed:e}",
                    "3:",
                    $(out(reg) line[$index],)*
                    address = in(reg) self.0,
                    failed = inout(reg) 1 => failed,
                    kind = const bindings::EX_TYPE_DEFAULT_MCE_SAFE,
                    options(nostack),
                )
            };
        }
        // SAFETY: The caller vouches for the address.
        unsafe { load!(0 1 2 3 4 5 6 7) };
        (failed == 0).then_some(line)
    }

    /// How many of `count` lines come before the first that is not all zeros, unless one is poisoned.
    ///
    /// # Safety
    ///
    /// The address must be valid for reading the lines.
    #[inline(always)]
    pub(crate) unsafe fn zero_lines(self, count: usize) -> Option<usize> {
        macro_rules! scan {
            ($($at:literal)*) => {
                count_lines!(self.0, count, [
                    guarded!("mov {bits}, qword ptr [{address} + {offset}]"),
                    $(guarded!("or {bits}, qword ptr [{address} + {offset} + ", $at, "]")),*
                ],)
            };
        }
        // SAFETY: The caller vouches for the lines.
        unsafe { scan!(8 16 24 32 40 48 56) }
    }

    /// How many of `count` lines come before the first that differs from its counterpart at `other`,
    /// unless one is poisoned. Others may store to either meanwhile.
    ///
    /// # Safety
    ///
    /// Both addresses must be valid for reading the lines.
    #[inline(always)]
    pub(crate) unsafe fn equal_lines(self, other: *const c_void, count: usize) -> Option<usize> {
        macro_rules! compare {
            ($($at:literal)*) => {
                count_lines!(self.0, count, [
                    guarded!("mov {bits}, qword ptr [{address} + {offset}]"),
                    guarded!("xor {bits}, qword ptr [{other} + {offset}]"),
                    $(
                        guarded!("mov {word}, qword ptr [{address} + {offset} + ", $at, "]"),
                        guarded!("xor {word}, qword ptr [{other} + {offset} + ", $at, "]"),
                        "or {bits}, {word}"
                    ),*
                ], other = in(reg) other, word = out(reg) _,)
            };
        }
        // SAFETY: The caller vouches for the lines.
        unsafe { compare!(8 16 24 32 40 48 56) }
    }

    /// A bit for each line of a page that differs from its counterpart at `other`, unless one is poisoned.
    /// Others may store to either meanwhile.
    ///
    /// # Safety
    ///
    /// Both addresses must be the start of a page, and valid for reading it.
    #[inline(always)]
    pub(crate) unsafe fn changed_lines(self, other: *const c_void) -> Option<u64> {
        // SAFETY: The caller vouches for the pages.
        unsafe {
            if !bindings::try_begin_avx2() {
                return self.changed_lines_by_words(other);
            }
            let changed = self.changed_lines_by_vectors(other);
            bindings::kernel_fpu_end();
            changed
        }
    }

    /// # Safety
    ///
    /// As for [`changed_lines`](Self::changed_lines).
    #[cold]
    unsafe fn changed_lines_by_words(self, other: *const c_void) -> Option<u64> {
        (0..u64::BITS as usize).try_fold(0, |changed, line| {
            let at = line * CACHE_LINE;
            // SAFETY: The line lies in the pages.
            let equal = unsafe {
                self.wrapping_add(at)
                    .equal_lines(other.wrapping_byte_add(at), 1)?
            };
            Some(changed | (u64::from(equal == 0) << line))
        })
    }

    /// # Safety
    ///
    /// As for [`changed_lines`](Self::changed_lines), and the caller must own the AVX2 registers.
    #[inline(always)]
    unsafe fn changed_lines_by_vectors(self, other: *const c_void) -> Option<u64> {
        let (equal, failed): (u64, u32);
        // It goes backwards, so that the first line's bit is shifted in last. `vptest` sets the carry flag
        // if its second operand has no bit that its first lacks.
        macro_rules! compare {
            ($($at:literal)*) => {
                asm!(
                    "vpxor xmm2, xmm2, xmm2",
                    "4:",
                    $(
                        guarded!("vmovdqa ymm0, ymmword ptr [{address} + {offset} + ", $at, " + 32]"),
                        guarded!("vpxor ymm0, ymm0, ymmword ptr [{other} + {offset} + ", $at, " + 32]"),
                        guarded!("vmovdqa ymm1, ymmword ptr [{address} + {offset} + ", $at, "]"),
                        guarded!("vpxor ymm1, ymm1, ymmword ptr [{other} + {offset} + ", $at, "]"),
                        "vpor ymm0, ymm0, ymm1",
                        "vptest ymm2, ymm0",
                        "adc {equal}, {equal}",
                    )*
                    "sub {offset}, 512",
                    "jae 4b",
                    "xor {failed:e}, {failed:e}",
                    "3: vzeroupper",
                    address = in(reg) self.0,
                    other = in(reg) other,
                    offset = inout(reg) PAGE_SIZE - 512 => _,
                    equal = inout(reg) 0u64 => equal,
                    failed = inout(reg) 1 => failed,
                    kind = const bindings::EX_TYPE_DEFAULT_MCE_SAFE,
                    options(nostack),
                )
            };
        }
        // SAFETY: The caller vouches for the pages and the registers, which compiled code never uses.
        unsafe { compare!(448 384 320 256 192 128 64 0) };
        (failed == 0).then_some(!equal)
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

    /// Stores zeros in `count` lines with non-temporal instructions.
    ///
    /// # Safety
    ///
    /// The address must be the start of a line, and valid for writing all of them.
    #[inline(always)]
    pub(crate) unsafe fn stream_zeros(self, site: Site, count: usize) {
        // SAFETY: The caller vouches for the lines.
        unsafe { call!(site, stream_zero_lines(self.0, count)) };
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

/// The kernel has no routine that clears memory around the cache, and a copy of zeros takes three times
/// the instructions.
///
/// # Safety
///
/// As for [`Address::stream_zeros`].
#[inline(always)]
pub(crate) unsafe fn stream_zero_lines(target: *mut c_void, count: usize) {
    let (mut line, end) = (target, target.wrapping_byte_add(count * CACHE_LINE));
    while line < end {
        // SAFETY: The caller vouches for the line.
        unsafe {
            asm!(
                ".irp at, 0, 8, 16, 24, 32, 40, 48, 56",
                "movnti qword ptr [{line} + \\at], {zero}",
                ".endr",
                line = in(reg) line,
                zero = in(reg) 0u64,
                options(nostack, preserves_flags),
            )
        };
        line = line.wrapping_byte_add(CACHE_LINE);
    }
}

/// Waits for the non-temporal stores and the flushes of this thread.
#[inline(always)]
pub(crate) fn fence(site: Site) {
    // SAFETY: A barrier has no precondition.
    unsafe { call!(site, pmem_wmb()) };
}
