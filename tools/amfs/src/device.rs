// SPDX-License-Identifier: GPL-2.0

//! Opens a block device or an image file for a tool.

use crate::{poison, signatures};
use amfs_core::format::{ColdHeader, Superblock, COLD_MAGIC, MAGIC};
use amfs_core::Volume;
use amfs_host::{Host, Image};
use anyhow::{bail, Context, Result};
use rustix::fs::{fadvise, Advice, OFlags};
use std::fs::{self, File, OpenOptions};
use std::io::{self, ErrorKind, Read, Seek};
use std::mem::offset_of;
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::Path;

/// File systems and partition tables start within this many bytes.
const SIGNATURE_AREA: u64 = 128 << 10;

const VOLUME: &str = "an AMFS volume";

/// Where the likeliest occupants of a device have their magic numbers.
const SIGNATURES: [(usize, &[u8], &str); 5] = [
    (offset_of!(Superblock, magic), &MAGIC, VOLUME),
    (
        offset_of!(ColdHeader, magic),
        &COLD_MAGIC,
        "the cold data of an AMFS volume",
    ),
    (0, b"XFSB", signatures::XFS),
    (1080, b"\x53\xef", signatures::EXT),
    (510, b"\x55\xaa", "a partition table or a boot sector"),
];

/// Opens `path`, and keeps a block device from being mounted while it is open.
pub fn open(path: &Path, write: bool) -> Result<File> {
    open_with(path, write, OFlags::EXCL)
}

/// Opens `path` to read it, even if it is mounted.
pub fn peek(path: &Path) -> Result<File> {
    open_with(path, false, OFlags::empty())
}

/// Opens `path` to write to it, even if it is mounted. Only what no volume uses may be written.
pub fn open_shared(path: &Path) -> Result<File> {
    open_with(path, true, OFlags::empty())
}

/// Opens the volume in `file` for changes in place, which avoid its known bad blocks.
pub fn editable(file: File) -> Result<Image> {
    let poisoned = poison::listed(&file).context("cannot read the list of bad blocks")?;
    let image = Image::shared(file)?;
    poisoned.into_iter().for_each(|block| image.poison(block));
    Ok(image)
}

/// The volume in `file` as the next mount would recover it. This writes nothing.
pub fn recovered(file: &File) -> Result<Volume<Host>> {
    Ok(Volume::open(Image::private(file.try_clone()?)?, true)?)
}

/// Makes an image file at least `size` bytes long.
pub fn extend(file: &File, size: Option<u64>) -> Result<()> {
    let metadata = file.metadata()?;
    let size = size.filter(|&size| metadata.is_file() && metadata.len() < size);
    let extended = size.map_or(Ok(()), |size| file.set_len(size));
    extended.context("the image file cannot be extended")
}

fn open_with(path: &Path, write: bool, flags: OFlags) -> Result<File> {
    let kind = fs::metadata(path)?.file_type();
    let mut options = OpenOptions::new();
    options.read(true).write(write);
    if kind.is_file() {
        return Ok(options.open(path)?);
    }
    if !kind.is_block_device() {
        bail!("it is neither a block device nor a regular file: name the volume's device, which findmnt shows");
    }
    let file = match options.custom_flags(flags.bits() as i32).open(path) {
        Err(error) if error.kind() == ErrorKind::ResourceBusy => {
            bail!("the device is mounted, or otherwise in use: unmount it first")
        }
        opened => opened?,
    };
    // Drop the device's cached pages, since a mounted volume changes the memory without updating
    // them.
    fadvise(&file, 0, None, Advice::DontNeed)?;
    // Metadata lies between file data, which reading ahead would copy for nothing.
    fadvise(&file, 0, None, Advice::Random)?;
    Ok(file)
}

/// Fails unless the start of the device is all zeros. Checking for known magic numbers would miss
/// some formats.
pub fn require_blank(file: &File) -> Result<()> {
    let start = read_start(file)?;
    if start.iter().all(|&byte| byte == 0) {
        return Ok(());
    }
    let name = occupant(&start).unwrap_or("data, perhaps of another file system");
    bail!("it holds {name}: use -f to overwrite that")
}

/// What the device starts with, if that is well known and not a volume.
pub fn other_occupant(file: &File) -> Option<&'static str> {
    occupant(&read_start(file).ok()?).filter(|&name| name != VOLUME)
}

fn read_start(mut file: &File) -> io::Result<Vec<u8>> {
    let mut start = Vec::new();
    file.rewind()?;
    file.take(SIGNATURE_AREA).read_to_end(&mut start)?;
    Ok(start)
}

fn occupant(start: &[u8]) -> Option<&'static str> {
    let known = SIGNATURES
        .into_iter()
        .find(|(at, magic, _)| start.get(*at..).is_some_and(|rest| rest.starts_with(magic)));
    known.map(|(_, _, name)| name)
}
