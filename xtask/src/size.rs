//! Sizes in bytes.

pub use amfs_units::size as parse;

pub const MIB: u64 = 1 << 20;
pub const GIB: u64 = 1 << 30;
