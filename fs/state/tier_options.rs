// SPDX-License-Identifier: GPL-2.0

//! The mount options of a volume with a cold device.

use super::volume::Core;
use amfs_core::{tier::Tier, BLOCK_BYTES};
use core::{
    ops::RangeInclusive,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};
use kernel::{
    seq_file::SeqFile,
    seq_print,
    sizes::{SZ_1G, SZ_2M},
    str::CString,
};

const DEFAULT_WATERMARK: u64 = 90;
const REGION_BYTES: RangeInclusive<u64> = SZ_2M as u64..=SZ_1G as u64;
/// By default, about so many regions fill persistent memory.
const FAST_REGIONS: u64 = 256;

/// The tiering options that a mount or a remount names.
#[derive(Default)]
pub(crate) struct TierOptions {
    /// The path of the cold device. A remount accepts the option but cannot change the device.
    pub(crate) cold: Option<CString>,
    /// Lets the mount succeed if the cold device is unusable. A remount cannot change it.
    pub(crate) degraded: bool,
    pub(crate) watermark: Option<u64>,
    pub(crate) region: Option<u64>,
}

impl TierOptions {
    /// Whether `bytes` is a valid value for `region`.
    pub(crate) fn is_region_size(bytes: u64) -> bool {
        bytes.is_power_of_two() && REGION_BYTES.contains(&bytes)
    }

    /// Whether they make no sense for a volume that has no cold device.
    pub(crate) fn need_device(&self) -> bool {
        self.cold.is_some() || self.watermark.is_some() || self.region.is_some()
    }
}

/// The values of the tiering options on a volume.
pub(crate) struct TierSettings {
    watermark: AtomicU64,
    region: AtomicU64,
}

impl TierSettings {
    pub(crate) fn new(core: &Core) -> Self {
        let share = core.tier_usage(Tier::Fast).blocks * BLOCK_BYTES / FAST_REGIONS;
        let region = share.clamp(*REGION_BYTES.start(), *REGION_BYTES.end());
        Self {
            watermark: AtomicU64::new(DEFAULT_WATERMARK),
            region: AtomicU64::new(region.next_power_of_two()),
        }
    }

    /// The percentage of persistent memory that may be in use.
    pub(crate) fn watermark(&self) -> u64 {
        self.watermark.load(Relaxed)
    }

    /// A power of two.
    pub(crate) fn region_bytes(&self) -> u64 {
        self.region.load(Relaxed)
    }

    pub(crate) fn apply(&self, options: &TierOptions) {
        if let Some(percent) = options.watermark {
            self.watermark.store(percent, Relaxed);
        }
        if let Some(bytes) = options.region {
            self.region.store(bytes, Relaxed);
        }
    }

    pub(crate) fn show(&self, output: &SeqFile) {
        let (percent, mebibytes) = (self.watermark(), self.region_bytes() >> 20);
        seq_print!(output, ",watermark={},region={}M", percent, mebibytes);
    }
}
