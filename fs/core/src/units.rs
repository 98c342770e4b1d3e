// SPDX-License-Identifier: GPL-2.0

//! The quantities that must not be mistaken for each other.

use core::ops::{Add, Range};

/// The size of a block, and of a file page.
pub const BLOCK_SIZE: usize = 4096;
/// [`BLOCK_SIZE`], for arithmetic on offsets.
pub const BLOCK_BYTES: u64 = BLOCK_SIZE as u64;

macro_rules! unit {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, Eq, Hash, Ord, PartialEq, PartialOrd)]
        pub struct $name(pub u64);

        impl Add<u64> for $name {
            type Output = Self;

            #[inline]
            fn add(self, count: u64) -> Self {
                Self(self.0 + count)
            }
        }
    };
}

unit! {
    /// A byte offset into the device.
    Addr
}
unit! {
    /// The number of a block: of the persistent device, or from [`Block::COLD`] on of the cold one.
    Block
}
unit! {
    /// The number of a page of a file.
    Page
}
unit! {
    /// An inode number, which also says where the inode lies.
    Ino
}

impl Block {
    /// The first block of the cold device. No address of [`Media`](crate::Media) is so high.
    pub const COLD: Self = Self(1 << 40);

    /// Whether it lies on the cold device.
    #[inline]
    pub const fn is_cold(self) -> bool {
        self.0 >= Self::COLD.0
    }

    /// Its number on its own device.
    #[inline]
    pub const fn on_device(self) -> u64 {
        self.0 % Self::COLD.0
    }

    /// Where the block starts.
    #[inline]
    pub const fn addr(self) -> Addr {
        Addr(self.0 * BLOCK_BYTES)
    }

    /// The blocks from this one to just before `end`.
    #[inline]
    pub(crate) fn until(self, end: Self) -> Extent {
        Extent {
            start: self,
            len: end.0.saturating_sub(self.0),
        }
    }
}

impl Page {
    /// The page that holds the byte at `position`.
    #[inline]
    pub const fn holding(position: u64) -> Self {
        Self(position / BLOCK_BYTES)
    }

    /// The first page that starts at or after `position`.
    #[inline]
    pub const fn after(position: u64) -> Self {
        Self(position.div_ceil(BLOCK_BYTES))
    }

    /// The pages that hold any of `bytes`.
    #[inline]
    pub const fn covering(bytes: &Range<u64>) -> Range<Self> {
        Self::holding(bytes.start)..Self::after(bytes.end)
    }

    /// The position of the page's first byte.
    #[inline]
    pub const fn start(self) -> u64 {
        self.0 * BLOCK_BYTES
    }
}

/// The smallest range that holds both.
#[inline]
pub(crate) fn hull(a: Range<Page>, b: Range<Page>) -> Range<Page> {
    if a.is_empty() {
        b
    } else if b.is_empty() {
        a
    } else {
        a.start.min(b.start)..a.end.max(b.end)
    }
}

/// Consecutive blocks.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub struct Extent {
    /// The first.
    pub start: Block,
    /// How many.
    pub len: u64,
}

impl Extent {
    #[inline]
    pub(crate) const fn one(start: Block) -> Self {
        Self { start, len: 1 }
    }

    #[inline]
    pub(crate) fn end(self) -> Block {
        self.start + self.len
    }

    /// Its first `len` blocks at most, and the rest.
    #[inline]
    pub(crate) fn split(self, len: u64) -> (Self, Self) {
        let head = Self {
            len: self.len.min(len),
            ..self
        };
        let (start, len) = (head.end(), self.len - head.len);
        (head, Self { start, len })
    }

    #[inline]
    pub(crate) fn contains(self, block: Block) -> bool {
        block.0.wrapping_sub(self.start.0) < self.len
    }
}

/// A moment, counted from the Unix epoch.
#[derive(Clone, Copy, Debug, Default, Eq, Ord, PartialEq, PartialOrd)]
pub struct Time {
    /// Whole seconds.
    pub seconds: i64,
    /// Less than one more second.
    pub nanoseconds: u32,
}
