//! The layout of a heap file. `Documentation/format.md` describes it.
//!
//! Every field is a little-endian 64-bit word. The structs only give their offsets.

use std::mem::size_of;

pub const PAGE: u64 = 4096;
pub const MAGIC: u64 = u64::from_le_bytes(*b"AMFSheap");
pub const VERSION: u64 = 1;

/// The most bytes that a heap can span.
pub const MAX_CAPACITY: u64 = 1 << 45;
/// What every allocation is aligned to, and the unit of a chunk's size.
pub const GRAIN: u64 = 16;

/// Below this size, each chunk size has its own class. Above it, each power of two has eight.
const EXACT_SIZES: u64 = 256;
pub const CLASSES: usize = class_of(MAX_CAPACITY) + 1;

/// The free list for a chunk of `size` bytes.
pub const fn class_of(size: u64) -> usize {
    if size < EXACT_SIZES {
        return (size / GRAIN) as usize;
    }
    let doublings = (size.ilog2() - EXACT_SIZES.ilog2()) as u64;
    (EXACT_SIZES / GRAIN + 8 * doublings + (size >> (size.ilog2() - 3) & 7)) as usize
}

/// The start of the file.
#[repr(C)]
pub struct Header {
    pub magic: u64,
    pub version: u64,
    /// Where the file is mapped.
    pub address: u64,
    /// The size that the file may grow to.
    pub capacity: u64,
    /// Where the last chunk ends.
    pub top: u64,
    /// The first [`Root`], or 0.
    pub roots: u64,
    pub reserved: [u64; 10],
    /// A bit for each free list that has a chunk.
    pub occupied: [u64; CLASSES.div_ceil(64)],
    /// The first chunk of each free list, or 0.
    pub lists: [u64; CLASSES],
}

/// The header takes less than a page, so that the first roots share its page, which most commits
/// change anyway.
const HEADER_SPACE: u64 = 3072;
const _: () = assert!(size_of::<Header>() <= HEADER_SPACE as usize);

/// Where the first chunk starts, so that what follows its tag is aligned.
pub const FIRST_CHUNK: u64 = HEADER_SPACE + TAG;
/// The bytes of a chunk before its allocation.
pub const TAG: u64 = 8;

/// The start of a free chunk. The chunk's last word repeats its size. No two free chunks are
/// adjacent.
#[repr(C)]
pub struct FreeChunk {
    pub tag: u64,
    pub next: u64,
    pub previous: u64,
}

pub const MIN_CHUNK: u64 = size_of::<FreeChunk>() as u64 + 8;

/// The bits of a chunk's tag that are not its size.
pub const IN_USE: u64 = 1;
pub const FOLLOWS_FREE: u64 = 2;
pub const SEAL: u64 = u64::MAX << 48;

/// The [`SEAL`] bits for a chunk at `at`, which tell a tag from other bytes. They are never zero.
pub const fn seal(at: u64) -> u64 {
    (at.wrapping_mul(0x9e37_79b9_7f4a_7c15) | 1 << 63) & SEAL
}

/// The record of a root, which gives a name to an allocation. The name and then the layout follow
/// it.
#[repr(C)]
pub struct Root {
    pub next: u64,
    pub value: u64,
    pub size: u64,
    pub name_len: u64,
    pub layout_len: u64,
}

/// The offset of a field.
macro_rules! field {
    ($struct:ident . $field:ident) => {
        std::mem::offset_of!($crate::heap::format::$struct, $field) as u64
    };
}
pub(super) use field;
