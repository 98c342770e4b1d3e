//! The driver of the device under test.

use std::ffi::OsString;
use std::path::Path;

use crate::support::prelude::*;
use crate::support::process::eventually;
use crate::support::volume::DEVICE;

const DRIVER: &str = "/sys/bus/nd/drivers/nd_pmem";
const DISK: &str = "/sys/block/pmem0";

/// The memory behind [`DEVICE`], which is there with or without a driver.
pub struct Namespace(OsString);

impl Namespace {
    pub fn of_device() -> Outcome<Self> {
        let path = fs::canonicalize(format!("{DISK}/device"))?;
        Ok(Self(path.file_name().unwrap_or_default().to_owned()))
    }

    /// Returns once nothing uses the memory.
    pub fn unbind(&self) -> Outcome {
        self.tell("unbind")
    }

    /// Brings the device back with its content, and with no memory of poison.
    pub fn bind(&self) -> Outcome {
        self.tell("bind")?;
        assert!(eventually(|| Ok(Path::new(DEVICE).exists()))?);
        Ok(())
    }

    fn tell(&self, action: &str) -> Outcome {
        let name = self.0.as_encoded_bytes();
        Ok(fs::write(format!("{DRIVER}/{action}"), name)?)
    }
}

/// Adds bytes to the driver's list of bad blocks, as the firmware's scrub does.
pub fn list_as_bad(start: usize, len: usize) -> Outcome {
    let sectors = format!("{} {}\n", start / 512, len / 512);
    Ok(fs::write(format!("{DISK}/badblocks"), sectors)?)
}

/// Reports a memory failure at a byte of the device, which need not be mapped.
pub fn fail_memory(offset: usize) -> Outcome {
    let start = fs::read_to_string(format!("{DISK}/device/resource"))?;
    let address = usize::from_str_radix(start.trim().trim_start_matches("0x"), 16)? + offset;
    Ok(fs::write(
        "/sys/devices/system/memory/hard_offline_page",
        address.to_string(),
    )?)
}
