// SPDX-License-Identifier: GPL-2.0

//! `mkfs.amfs`: writes an empty volume.

use crate::{cold::ColdDevice, device, signatures};
use amfs_core::format::{
    FEATURE_EXTENT_LEAVES, FEATURE_INLINE_POINTERS, LABEL_MAX, MAX_BLOCKS, MIN_BLOCKS,
};
use amfs_core::{Media, MkfsOptions, MountError, BLOCK_BYTES};
use amfs_host::{Host, Image};
use anyhow::{ensure, Context, Result};
use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Seek, SeekFrom, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::process::ExitCode;

/// Writes an empty AMFS volume to a device or an image file.
#[derive(clap::Parser)]
#[command(version, args_override_self = true)]
pub struct Options {
    /// Overwrite whatever the device holds. A mounted device is refused even so.
    #[arg(short, long, short_alias = 'F')]
    force: bool,
    /// Print nothing but errors.
    #[arg(short, long)]
    quiet: bool,
    /// Accepted for mkfs(8). The new volume is described unless -q is given.
    #[arg(short = 'v')]
    _verbose: bool,
    /// The volume's label, of at most 64 bytes.
    #[arg(short = 'L', long)]
    label: Option<OsString>,
    /// The volume's UUID [default: a random one]
    #[arg(short = 'U', long)]
    uuid: Option<uuid::Uuid>,
    /// A block device for the data that is seldom used. Mounts look for it under this name, so
    /// prefer one in /dev/disk.
    #[arg(long, value_name = "DEVICE")]
    cold: Option<PathBuf>,
    /// Features to turn on or, with ^, off.
    #[arg(short = 'O', long, value_name = "FEATURE", value_delimiter = ',')]
    features: Vec<Feature>,
    /// A block device or an image file.
    device: PathBuf,
    /// The size, with a suffix: B for bytes, or K, M, G or T for powers of 1024. An image file is
    /// made or extended to fit [default: the whole device]
    #[arg(value_parser = Size::parse)]
    size: Option<Size>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Feature {
    /// A file of up to 32 KiB needs no node. This is the default
    #[value(name = "inline_pointers")]
    InlinePointers,
    /// Leave it out
    #[value(name = "^inline_pointers")]
    NoInlinePointers,
    /// One pointer stands for 2 MiB of consecutive blocks. This is the default
    #[value(name = "extent_leaves")]
    ExtentLeaves,
    /// Leave it out. The first release mounts only volumes with neither feature
    #[value(name = "^extent_leaves")]
    NoExtentLeaves,
}

/// The features that a list leaves out. The last mention of each counts.
fn left_out(features: &[Feature]) -> u64 {
    features.iter().fold(0, |bits, feature| match feature {
        Feature::InlinePointers => bits & !FEATURE_INLINE_POINTERS,
        Feature::NoInlinePointers => bits | FEATURE_INLINE_POINTERS,
        Feature::ExtentLeaves => bits & !FEATURE_EXTENT_LEAVES,
        Feature::NoExtentLeaves => bits | FEATURE_EXTENT_LEAVES,
    })
}

#[derive(Clone, Copy)]
struct Size {
    bytes: u64,
    /// Whether the size had no suffix. mkfs(8) documents such a number as a count of blocks.
    is_bare: bool,
}

impl Size {
    /// The smallest block that another mkfs means by a bare number.
    const FOREIGN_BLOCK: u64 = 1024;

    fn parse(text: &str) -> Result<Self> {
        Ok(Self {
            bytes: amfs_units::size(text)?,
            is_bare: !text.contains(char::is_alphabetic),
        })
    }

    /// Accepts a number without a suffix as bytes only if that is unambiguous: it must be large
    /// enough for a volume, and too large to be a count of blocks on a device of `room` bytes.
    fn check_unit(self, room: u64) -> Result<()> {
        let Self {
            bytes: number,
            is_bare,
        } = self;
        ensure!(
            !is_bare || (number / BLOCK_BYTES >= MIN_BLOCKS && number.saturating_mul(Self::FOREIGN_BLOCK) > room),
            "the size {number} could mean bytes or blocks: add a unit, as in {number}B, {number}K or 512M"
        );
        Ok(())
    }
}

impl Options {
    fn bytes(&self) -> Option<u64> {
        self.size.map(|size| size.bytes)
    }
}

pub fn run(options: &Options) -> Result<ExitCode> {
    format(options).with_context(|| format!("cannot format {:?}", options.device))?;
    Ok(ExitCode::SUCCESS)
}

fn format(options: &Options) -> Result<()> {
    let label = options.label.as_deref().unwrap_or_default().as_bytes();
    ensure!(
        label.len() <= LABEL_MAX,
        "the label has {} bytes, and at most {LABEL_MAX} fit",
        label.len()
    );
    let claim = |path| ColdDevice::claim(path, &options.device, options.force);
    let cold = options.cold.as_deref().map(claim).transpose()?;
    let file = prepare_device(options)?;
    let image = Image::shared(file.try_clone()?)?;
    let (room, size) = (image.size(), options.bytes().unwrap_or(image.size()));
    ensure!(
        size <= room,
        "the device is too small: it has {room} bytes, not {size}. Leave the size out to use all of it"
    );
    check_size(size)?;

    let uuid = options.uuid.map_or_else(crate::random_uuid, Ok)?;
    let mkfs_options = MkfsOptions {
        bytes: options.bytes(),
        uuid: uuid.into_bytes(),
        hash_key: [getrandom::u64()?, getrandom::u64()?],
        label,
        now: crate::now()?,
        without_features: left_out(&options.features),
    };
    if let Some(cold) = &cold {
        // Try the format in memory first. If the cold device's bitmap did not fit, the real attempt
        // would fail after it had destroyed the old volume.
        let trial = Image::in_memory(room);
        amfs_core::mkfs::<Host>(&trial, &mkfs_options)?;
        amfs_core::offline::attach::<Host>(trial, (cold.bytes, [0; 16], b""), |_| true)?;
    }
    let wiped = signatures::Device::new(&file)?.wipe_all();
    wiped.context("cannot wipe the signatures of its old content")?;
    let formatted = amfs_core::mkfs::<Host>(&image, &mkfs_options);
    image.take_failure().context("writing failed")?;
    formatted?;
    let cold_uuid = cold.as_ref().map(|cold| cold.attach(&image)).transpose()?;

    if !options.quiet {
        let blocks = size / BLOCK_BYTES;
        writeln!(
            io::stdout(),
            "{:?}: AMFS volume of {} MiB ({blocks} blocks), label \"{}\", UUID {uuid}",
            options.device,
            (blocks * BLOCK_BYTES) >> 20,
            label.escape_ascii(),
        )?;
        if let Some((cold, uuid)) = cold.zip(cold_uuid) {
            let (path, size) = (cold.path, cold.bytes >> 20);
            writeln!(
                io::stdout(),
                "{path:?}: cold device of {size} MiB, UUID {uuid}"
            )?;
        }
    }
    Ok(())
}

fn check_size(size: u64) -> Result<()> {
    ensure!(size / BLOCK_BYTES >= MIN_BLOCKS, MountError::TooSmall(size));
    ensure!(size / BLOCK_BYTES <= MAX_BLOCKS, MountError::TooLarge(size));
    Ok(())
}

/// Opens the device, and changes nothing until it is sure to be formatted.
fn prepare_device(options: &Options) -> Result<File> {
    if let Some(size) = options.size {
        size.check_unit(0)?;
        check_size(size.bytes)?;
        if !options.device.try_exists()? {
            File::create_new(&options.device)?;
        }
    }
    let file = device::open(&options.device, true)?;
    if let Some(size) = options.size {
        size.check_unit((&file).seek(SeekFrom::End(0))?)?;
        // An image file can be extended, so the number would fit as bytes and as blocks.
        if size.is_bare && file.metadata()?.is_file() {
            eprintln!("mkfs.amfs: taking the size {0} as {0}B", size.bytes);
        }
    }
    if !options.force {
        device::require_blank(&file)?;
    }
    device::extend(&file, options.bytes())?;
    Ok(file)
}
