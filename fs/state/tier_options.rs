// SPDX-License-Identifier: GPL-2.0

//! The mount options of a volume with a cold device.

use super::volume::Core;
use amfs_core::{tier::Tier, BLOCK_BYTES};
use amfs_vfs::fs_context::Parameter;
use core::{
    ops::RangeInclusive,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};
use kernel::{
    prelude::*,
    seq_file::SeqFile,
    seq_print,
    sizes::{SZ_1G, SZ_2M},
    str::CString,
};

const DEFAULT_WATERMARK: u64 = 90;
const REGION_BYTES: RangeInclusive<u64> = SZ_2M as u64..=SZ_1G as u64;
/// By default, about so many regions fill persistent memory.
const FAST_REGIONS: u64 = 256;

/// Those that a mount or a remount names.
#[derive(Default)]
pub(crate) struct TierOptions {
    /// A remount passes it back, and cannot change it.
    pub(crate) cold: Option<CString>,
    /// Lets the mount do without a cold device that cannot serve. A remount cannot change it.
    pub(crate) degraded: bool,
    watermark: Option<u64>,
    region: Option<u64>,
}

impl TierOptions {
    /// Gives `None` for an option that is not one of these, and else what a bad value lacks.
    pub(crate) fn parse(&mut self, parameter: &Parameter<'_>) -> Option<Result<(), &'static str>> {
        Some(match parameter.key {
            b"cold" => {
                let path = parameter.string().filter(|path| !path.is_empty());
                self.cold = path.and_then(|path| path.try_into().ok());
                self.cold
                    .as_ref()
                    .map(drop)
                    .ok_or("cold needs the path of a block device")
            }
            b"degraded" if parameter.text().is_some() => Err("degraded takes no value"),
            b"degraded" => {
                self.degraded = true;
                Ok(())
            }
            b"watermark" => {
                self.watermark = parameter.size().filter(|&percent| percent <= 100);
                self.watermark
                    .map(drop)
                    .ok_or("watermark needs a percentage from 0 to 100")
            }
            b"region" => {
                let is_valid =
                    |bytes: &u64| bytes.is_power_of_two() && REGION_BYTES.contains(bytes);
                self.region = parameter.size().filter(is_valid);
                self.region
                    .map(drop)
                    .ok_or("region needs a power of two from 2M to 1G")
            }
            _ => return None,
        })
    }

    /// Whether they make no sense for a volume that has no cold device.
    pub(crate) fn need_device(&self) -> bool {
        self.cold.is_some() || self.watermark.is_some() || self.region.is_some()
    }
}

/// Their values on a volume.
pub(crate) struct TierSettings {
    watermark: AtomicU64,
    region: AtomicU64,
}

impl TierSettings {
    pub(crate) fn new(core: &Core) -> Self {
        let share = core.room(Tier::Fast).blocks * BLOCK_BYTES / FAST_REGIONS;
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
