// SPDX-License-Identifier: GPL-2.0

//! How large a window is, as a function of its file's size, and the text that names the function.

use crate::format::GROUP_BLOCKS;
use crate::units::BLOCK_BYTES;
use core::fmt::{self, Display, Formatter};
use core::num::{NonZeroU64, NonZeroU8};

/// A number of blocks, up to those of a group.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
struct Size(u16);

const KIB_64: Size = Size(16);
const MIB_16: Size = Size(4096);
const MIB_32: Size = Size(8192);

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
struct Slope {
    numerator: u8,
    denominator: NonZeroU8,
}

const DOUBLE: Slope = Slope {
    numerator: 2,
    denominator: NonZeroU8::MIN,
};

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
enum Curve {
    Off,
    Fixed(Size),
    /// The file's size times a slope, between a floor and a cap.
    Linear(Slope, Size, Size),
    /// 2 MiB × log2(size / 4 KiB), or the floor for a file that is smaller than the floor.
    Log(Size),
    /// The first size for a file that is smaller than it, and else the second.
    Step(Size, Size),
}

/// The value of the mount option `prealloc`.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Prealloc(Curve);

impl Default for Prealloc {
    fn default() -> Self {
        Self(Curve::Linear(DOUBLE, KIB_64, MIB_32))
    }
}

/// Why a text names no [`Prealloc`].
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum PreallocError {
    /// The name is unknown, or has too many parameters.
    Form,
    /// A size is malformed or too large.
    Size,
    /// The slope is malformed or out of range.
    Slope,
    /// Two sizes are in the wrong order.
    Order,
}

impl Display for PreallocError {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Form => {
                "use linear:SLOPE:FLOOR:CAP, log:FLOOR, step:SMALL:LARGE, fixed:SIZE or off"
            }
            Self::Size => "a size is at most 128M, and has the suffix K or M or none",
            Self::Slope => "a slope is N or N/M, with numbers from 1 to 255",
            Self::Order => "the first size must not exceed the second",
        })
    }
}

/// 512 × log2(`value`), rounded down.
fn scaled_log2(value: u64) -> u64 {
    let Some(whole) = value.checked_ilog2() else {
        return 0;
    };
    // In [1, 2), with 63 bits after the point. Squaring doubles its logarithm, which shifts one
    // more bit of that out.
    let mut mantissa = u128::from(value) << (63 - whole);
    (0..9).fold(whole.into(), |log, _| {
        mantissa = (mantissa * mantissa) >> 63;
        let bit = mantissa >> 64;
        mantissa >>= bit;
        log * 2 + bit as u64
    })
}

impl Prealloc {
    /// How many blocks the window of a file of `pages` has.
    pub fn window(self, pages: u64) -> u64 {
        let blocks = |size: Size| u64::from(size.0);
        match self.0 {
            Curve::Off => 0,
            Curve::Fixed(size) => blocks(size),
            Curve::Linear(slope, floor, cap) => {
                let scaled = pages.saturating_mul(slope.numerator.into());
                let scaled = scaled / NonZeroU64::from(slope.denominator);
                scaled.max(blocks(floor)).min(blocks(cap))
            }
            Curve::Log(small) | Curve::Step(small, _) if pages < blocks(small) => blocks(small),
            Curve::Log(floor) => scaled_log2(pages).max(blocks(floor)),
            Curve::Step(_, large) => blocks(large),
        }
    }

    /// Reads a name and its parameters, with colons between. Missing ones take their defaults.
    pub fn parse(text: &[u8]) -> Result<Self, PreallocError> {
        let mut fields = text.split(|&byte| byte == b':');
        let name = fields.next().unwrap_or_default();
        let slope = match name {
            b"linear" => fields.next().map_or(Ok(DOUBLE), Slope::parse)?,
            _ => DOUBLE,
        };
        let mut size = |default| fields.next().map_or(Ok(default), Size::parse);
        let curve = match name {
            b"off" => Curve::Off,
            b"fixed" => Curve::Fixed(size(KIB_64)?),
            b"linear" => Curve::Linear(slope, size(KIB_64)?, size(MIB_32)?),
            b"log" => Curve::Log(size(KIB_64)?),
            b"step" => Curve::Step(size(KIB_64)?, size(MIB_16)?),
            _ => return Err(PreallocError::Form),
        };
        match curve {
            _ if fields.next().is_some() => Err(PreallocError::Form),
            Curve::Linear(_, low, high) | Curve::Step(low, high) if low > high => {
                Err(PreallocError::Order)
            }
            _ => Ok(Self(curve)),
        }
    }

    /// As one word, which a remount can replace under running writers.
    pub(super) fn pack(self) -> u64 {
        let (tag, slope, low, high) = match self.0 {
            Curve::Off => (0, DOUBLE, Size(0), Size(0)),
            Curve::Fixed(size) => (1, DOUBLE, size, size),
            Curve::Linear(slope, floor, cap) => (2, slope, floor, cap),
            Curve::Log(floor) => (3, DOUBLE, floor, floor),
            Curve::Step(small, large) => (4, DOUBLE, small, large),
        };
        let ([a, b], [c, d]) = (low.0.to_le_bytes(), high.0.to_le_bytes());
        u64::from_le_bytes([tag, slope.numerator, slope.denominator.get(), a, b, c, d, 0])
    }

    pub(super) fn unpack(word: u64) -> Self {
        let [tag, numerator, denominator, a, b, c, d, _] = word.to_le_bytes();
        let [low, high] = [[a, b], [c, d]].map(|bytes| Size(u16::from_le_bytes(bytes)));
        let slope = Slope {
            numerator,
            denominator: NonZeroU8::new(denominator).unwrap_or(NonZeroU8::MIN),
        };
        Self(match tag {
            1 => Curve::Fixed(low),
            2 => Curve::Linear(slope, low, high),
            3 => Curve::Log(low),
            4 => Curve::Step(low, high),
            _ => Curve::Off,
        })
    }
}

impl Display for Prealloc {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self.0 {
            Curve::Off => f.write_str("off"),
            Curve::Fixed(size) => write!(f, "fixed:{size}"),
            Curve::Linear(slope, floor, cap) => write!(f, "linear:{slope}:{floor}:{cap}"),
            Curve::Log(floor) => write!(f, "log:{floor}"),
            Curve::Step(small, large) => write!(f, "step:{small}:{large}"),
        }
    }
}

fn number(digits: &[u8]) -> Option<u64> {
    let add = |sum: u64, &digit: &u8| {
        let value = digit.is_ascii_digit().then(|| digit - b'0')?;
        sum.checked_mul(10)?.checked_add(value.into())
    };
    digits
        .iter()
        .try_fold(0, add)
        .filter(|_| !digits.is_empty())
}

impl Size {
    /// Rounds down to blocks.
    fn parse(text: &[u8]) -> Result<Self, PreallocError> {
        let (digits, unit) = match text {
            [digits @ .., b'K' | b'k'] => (digits, 1 << 10),
            [digits @ .., b'M' | b'm'] => (digits, 1 << 20),
            digits => (digits, 1),
        };
        let bytes = number(digits).and_then(|count| count.checked_mul(unit));
        let blocks = bytes.map(|bytes| bytes / BLOCK_BYTES);
        let blocks = blocks.filter(|&blocks| blocks <= GROUP_BLOCKS);
        Ok(Self(blocks.ok_or(PreallocError::Size)? as u16))
    }
}

impl Display for Size {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match u64::from(self.0) * BLOCK_BYTES / 1024 {
            0 => f.write_str("0"),
            kib if kib % 1024 == 0 => write!(f, "{}M", kib / 1024),
            kib => write!(f, "{kib}K"),
        }
    }
}

impl Slope {
    fn parse(text: &[u8]) -> Result<Self, PreallocError> {
        let mut terms = text.splitn(2, |&byte| byte == b'/');
        let mut term = || {
            let value = terms.next().map_or(Some(1), number);
            let value = value.and_then(|value| NonZeroU8::new(value.try_into().ok()?));
            value.ok_or(PreallocError::Slope)
        };
        Ok(Self {
            numerator: term()?.get(),
            denominator: term()?,
        })
    }
}

impl Display for Slope {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self.denominator.get() {
            1 => write!(f, "{}", self.numerator),
            denominator => write!(f, "{}/{denominator}", self.numerator),
        }
    }
}
