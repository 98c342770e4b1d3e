// SPDX-License-Identifier: GPL-2.0

//! `mkfs.amfs`: writes an empty volume.

use crate::device;
use amfs_core::format::{Superblock, LABEL_MAX, MAGIC, MAX_BLOCKS, MIN_BLOCKS};
use amfs_core::{Blueprint, Media, MountError, BLOCK_BYTES};
use amfs_host::{Host, Image};
use anyhow::{bail, ensure, Context, Result};
use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Read, Write};
use std::mem::offset_of;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::process::ExitCode;

/// File systems and partition tables start within this many bytes. A new volume overwrites them.
const SIGNATURE_AREA: u64 = 128 << 10;

/// Where the likeliest occupants of persistent memory have their magic numbers.
const SIGNATURES: [(usize, &[u8], &str); 4] = [
    (offset_of!(Superblock, magic), &MAGIC, "an AMFS volume"),
    (0, b"XFSB", "an XFS file system"),
    (1080, b"\x53\xef", "an ext2, ext3 or ext4 file system"),
    (510, b"\x55\xaa", "a partition table or a boot sector"),
];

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
    /// The volume's label, of at most 64 bytes.
    #[arg(short = 'L', long)]
    label: Option<OsString>,
    /// A block device or an image file.
    device: PathBuf,
    /// The size in bytes, or with a suffix K, M, G or T for powers of 1024. An image file is made
    /// or extended to fit [default: the whole device]
    #[arg(value_parser = parse_size)]
    size: Option<u64>,
}

fn parse_size(text: &str) -> Result<u64, parse_size::Error> {
    parse_size::Config::new().with_binary().parse_size(text)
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
    let image = Image::shared(prepare_device(options)?)?;
    let (room, size) = (image.size(), options.size.unwrap_or(image.size()));
    ensure!(
        size <= room,
        "the device is too small: it has {room} bytes, not {size}"
    );

    let mut random = [0; 16];
    getrandom::fill(&mut random)?;
    let uuid = uuid::Builder::from_random_bytes(random).into_uuid();

    let blueprint = Blueprint {
        bytes: options.size,
        uuid: uuid.into_bytes(),
        hash_key: [getrandom::u64()?, getrandom::u64()?],
        label,
        now: crate::now()?,
    };
    let formatted = amfs_core::mkfs::<Host>(&image, &blueprint);
    image.take_failure().context("writing failed")?;
    formatted?;

    if !options.quiet {
        let blocks = size / BLOCK_BYTES;
        writeln!(
            io::stdout(),
            "{:?}: AMFS volume of {} MiB ({blocks} blocks), label \"{}\", UUID {uuid}",
            options.device,
            (blocks * BLOCK_BYTES) >> 20,
            label.escape_ascii(),
        )?;
    }
    Ok(())
}

/// Opens the device, and changes nothing until it is sure to be formatted.
fn prepare_device(options: &Options) -> Result<File> {
    if let Some(size) = options.size {
        ensure!(size / BLOCK_BYTES >= MIN_BLOCKS, MountError::TooSmall(size));
        ensure!(size / BLOCK_BYTES <= MAX_BLOCKS, MountError::TooLarge(size));
        if !options.device.try_exists()? {
            File::create_new(&options.device)?;
        }
    }
    let file = device::open(&options.device, true)?;
    if !options.force {
        if let Some(occupant) = occupant(&file)? {
            bail!("it holds {occupant}: use -f to overwrite that");
        }
    }
    let metadata = file.metadata()?;
    if let Some(size) = options
        .size
        .filter(|&size| metadata.is_file() && metadata.len() < size)
    {
        file.set_len(size)
            .context("the image file cannot be extended")?;
    }
    Ok(file)
}

/// What the device holds, unless it starts blank. No list of magic numbers would be complete.
fn occupant(file: &File) -> Result<Option<&'static str>> {
    let mut start = Vec::new();
    file.take(SIGNATURE_AREA).read_to_end(&mut start)?;
    let known = SIGNATURES
        .into_iter()
        .find(|(at, magic, _)| start.get(*at..).is_some_and(|rest| rest.starts_with(magic)));
    let name = known.map_or("data, perhaps of another file system", |(_, _, name)| name);
    Ok(start.iter().any(|&byte| byte != 0).then_some(name))
}
