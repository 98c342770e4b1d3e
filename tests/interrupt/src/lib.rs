//! Leaves a volume as a power cut does, with a record that is durable but has not been applied.

use std::fs::File;
use std::path::Path;

use amfs_core::format::LaneState;
use amfs_core::{Media, Volume};
use amfs_host::{Host, Image};
use anyhow::{ensure, Context, Result};

pub struct Crash<'a> {
    pub volume: Volume<Host>,
    image: Image,
    device: &'a Path,
}

fn open(device: &Path) -> Result<File> {
    let file = File::options().read(true).write(true).open(device);
    file.with_context(|| format!("cannot open {}", device.display()))
}

impl<'a> Crash<'a> {
    /// Opens a volume that is not mounted. Changes stay in memory until [`Self::during`].
    pub fn prepare(device: &'a Path) -> Result<Self> {
        let image = Image::private(open(device)?)?;
        let record = Volume::<Host>::open(image.snapshot(), false)?
            .journal_start()
            .addr()
            + size_of::<LaneState>() as u64;
        let cut_at_a_record = move |image: &Image| {
            if image.load(record) != Ok(0) {
                image.write_through(false);
            }
        };
        let image = image.with_observer(cut_at_a_record);
        let volume = Volume::open(image.clone(), false)?;
        volume.make_writable(1)?;
        Ok(Self {
            volume,
            image,
            device,
        })
    }

    /// Cuts the power at the first record of `change`. Returns a private copy that has recovered.
    pub fn during<T>(&self, change: impl FnOnce() -> amfs_core::Result<T>) -> Result<Volume<Host>> {
        self.image.write_through(true);
        change()?;
        self.image.take_failure()?;

        let left = Image::private(open(self.device)?)?;
        let is_clean = Volume::<Host>::open(left.clone(), false).is_ok();
        ensure!(!is_clean, "the crash left no record");
        Ok(Volume::open(left, true)?)
    }
}
