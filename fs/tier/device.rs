// SPDX-License-Identifier: GPL-2.0

//! Finds the cold device of a volume that is being mounted, and refuses any other.

use super::Options;
use crate::platform::Kernel;
use amfs_core::{tier::Pairing, BLOCK_SIZE};
use amfs_vfs::{block_device::BlockDevice, fs_context::Log};
use core::fmt::{self, Display};
use kernel::{prelude::*, str::CString};

/// The cold device of a mounted volume.
pub(crate) struct Cold {
    pub(crate) device: BlockDevice,
    /// Where it was found.
    pub(crate) path: CString,
}

struct Uuid([u8; 16]);

impl Display for Uuid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (0..).zip(self.0).try_for_each(|(index, byte)| match index {
            4 | 6 | 8 | 10 => write!(f, "-{byte:02x}"),
            _ => write!(f, "{byte:02x}"),
        })
    }
}

impl Cold {
    /// Opens the device that the options name, or else the one that the volume remembers.
    pub(crate) fn open(
        pairing: &Pairing,
        options: &Options,
        volume: &CStr,
        log: &Log,
    ) -> Result<Self> {
        let path = options.cold.as_deref().unwrap_or(pairing.path());
        let refuse = |error, cause: &dyn Display| {
            let (uuid, path) = (Uuid(pairing.uuid), path.to_bytes().escape_ascii());
            let volume = volume.to_bytes().escape_ascii();
            log.fail(
                error,
                format_args!(
                    "{volume}: {path} cannot be its cold device: {cause}. \
                     Mount with -o cold=DEVICE, the one with the UUID {uuid}"
                ),
            )
        };
        let device = BlockDevice::open(path).map_err(|error| match error {
            ENOENT | ENXIO | ENODEV => refuse(ENODEV, &"it is missing"),
            ENOTBLK => refuse(error, &"it is no block device"),
            EBUSY => refuse(error, &"it is in use"),
            EINVAL => refuse(error, &"it is zoned, or its sectors are larger than 4 KiB"),
            _ => refuse(error, &format_args!("opening it gives {error:?}")),
        })?;
        let mut header = KVec::from_elem(0, BLOCK_SIZE, GFP_KERNEL)?;
        let read = device.read(0, &mut header);
        read.map_err(|error| refuse(error, &"it cannot be read"))?;
        let checked = pairing.check::<Kernel>(&header, device.size());
        checked.map_err(|mismatch| refuse(EINVAL, &mismatch))?;
        let path = path.try_into()?;
        Ok(Self { device, path })
    }
}
