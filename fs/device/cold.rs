// SPDX-License-Identifier: GPL-2.0

//! Finds the cold device of a volume that is being mounted, and refuses any other.

use super::platform::Kernel;
use amfs_core::{
    tier::{Mismatch, Pairing},
    BLOCK_SIZE,
};
use amfs_vfs::{block_device::BlockDevice, fs_context::Log, log};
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

/// Why a device cannot serve.
enum Unfit {
    Unopened(Error),
    Unreadable(Error),
    Other(Mismatch),
}

impl Unfit {
    fn error(&self) -> Error {
        match *self {
            Self::Unopened(ENOENT | ENXIO) => ENODEV,
            Self::Unopened(error) | Self::Unreadable(error) => error,
            Self::Other(_) => EINVAL,
        }
    }
}

impl Display for Unfit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match *self {
            Self::Unopened(ENOENT | ENXIO | ENODEV) => "it is missing",
            Self::Unopened(ENOTBLK) => "it is no block device",
            Self::Unopened(EBUSY) => "it is in use",
            Self::Unopened(EINVAL) => "it is zoned, or its sectors are larger than 4 KiB",
            Self::Unopened(error) => return write!(f, "opening it gives {error:?}"),
            Self::Unreadable(_) => "it cannot be read",
            Self::Other(mismatch) => return mismatch.fmt(f),
        })
    }
}

impl Cold {
    /// Opens the device that is `named`. Without a name, it tries the path that the volume
    /// remembers, and then the link that udev makes.
    ///
    /// Returns `None` if no device can serve and the mount `may_degrade`.
    pub(crate) fn open(
        pairing: &Pairing,
        (named, may_degrade): (Option<&CStr>, bool),
        volume: &CStr,
        log: &Log,
    ) -> Result<Option<Self>> {
        let uuid = Uuid(pairing.uuid);
        let path = named.unwrap_or(pairing.path());
        let unfit = match Self::open_at(path, pairing) {
            Ok(cold) => return Ok(Some(cold)),
            Err(Unfit::Unopened(ENOMEM)) => return Err(ENOMEM),
            Err(unfit) => unfit,
        };
        if named.is_none() {
            let link = CString::try_from_fmt(format_args!("/dev/disk/by-uuid/{uuid}"))?;
            if let Ok(cold) = Self::open_at(&link, pairing) {
                return Ok(Some(cold));
            }
        }

        let [volume, path] = [volume, path].map(|name| name.to_bytes().escape_ascii());
        if may_degrade {
            log::error(format_args!(
                "{volume}: {path} cannot be its cold device: {unfit}. \
                 The volume is degraded: reading cold data fails"
            ));
            return Ok(None);
        }
        Err(log.fail(
            unfit.error(),
            format_args!(
                "{volume}: {path} cannot be its cold device: {unfit}. \
                 Mount with -o cold=DEVICE, the one with the UUID {uuid}, \
                 or with -o degraded to do without the cold data"
            ),
        ))
    }

    /// Whether both headers are still where the volume has put them.
    pub(crate) fn is_in_place(&self, pairing: &Pairing) -> Result<bool> {
        let (device, mut header) = (&self.device, KVec::from_elem(0, BLOCK_SIZE, GFP_KERNEL)?);
        device.read(0, &mut header)?;
        Ok(pairing.check::<Kernel>(&header, device.size()).is_ok()
            && has_backup_header(device, pairing, &mut header))
    }

    fn open_at(path: &CStr, pairing: &Pairing) -> Result<Self, Unfit> {
        let no_memory = |_| Unfit::Unopened(ENOMEM);
        let device = BlockDevice::open(path).map_err(Unfit::Unopened)?;
        let mut header = KVec::from_elem(0, BLOCK_SIZE, GFP_KERNEL).map_err(no_memory)?;
        device.read(0, &mut header).map_err(Unfit::Unreadable)?;
        match pairing.check::<Kernel>(&header, device.size()) {
            Ok(()) => {}
            Err(Mismatch::NotCold) if has_backup_header(&device, pairing, &mut header) => {
                return Err(Unfit::Other(Mismatch::BadHeader));
            }
            Err(mismatch) => return Err(Unfit::Other(mismatch)),
        }
        let path = path.try_into().map_err(no_memory)?;
        Ok(Self { device, path })
    }
}

/// Whether fsck could restore the device's first header from its last.
fn has_backup_header(device: &BlockDevice, pairing: &Pairing, buffer: &mut [u8]) -> bool {
    pairing.backup_offset() < device.size()
        && device.read(pairing.backup_offset(), buffer).is_ok()
        && (pairing.check_backup::<Kernel>(buffer, device.size())).is_ok()
}
