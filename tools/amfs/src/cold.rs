// SPDX-License-Identifier: GPL-2.0

//! The cold device of a volume that is not mounted, and its two headers.

use crate::{device, signatures};
use amfs_core::format::{COLD_PATH_MAX, MAX_BLOCKS, MIN_BLOCKS};
use amfs_core::offline::{self, AttachError};
use amfs_core::tier::{Mismatch, Pairing};
use amfs_core::{Error, Volume, BLOCK_BYTES, BLOCK_SIZE};
use amfs_host::{Host, Image};
use anyhow::{bail, ensure, Context, Result};
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, Seek, SeekFrom};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{self, Path, PathBuf};

pub struct ColdDevice {
    pub file: File,
    /// An absolute path whose symbolic links are not resolved, since a link in /dev/disk is more
    /// stable than the device name that it points to.
    pub path: PathBuf,
    pub bytes: u64,
}

/// What the headers of a volume's own cold device say.
#[derive(Clone, Copy)]
pub enum Condition {
    Sound,
    /// One of the two headers is damaged, and can be restored from the other.
    HeaderLost,
    /// Either the cold device or the persistent memory is an older copy.
    OutOfStep(Mismatch),
}

impl Condition {
    /// Whether the generations match. If not, a later state of the volume may have data on the
    /// device, so nothing there may be wiped.
    pub fn is_current(self, pairing: &Pairing) -> bool {
        matches!(self, Self::Sound) && pairing.knows_generation()
    }
}

/// The offsets of the two headers.
fn places(pairing: &Pairing) -> [u64; 2] {
    [0, pairing.backup_offset()]
}

impl ColdDevice {
    /// Opens the cold device of a volume. Unless it is `named`, this tries what a mount tries: the
    /// path under which it was added, and then the link that udev makes.
    pub fn find(pairing: &Pairing, named: Option<&Path>, write: bool) -> Result<(Self, Condition)> {
        let open = |path: &Path| {
            let cold = Self::open(path, write)?;
            match cold.examine(pairing) {
                Ok(condition) => Ok((cold, condition)),
                Err(mismatch) => bail!("{path:?} is not its cold device: {mismatch}"),
            }
        };
        if let Some(path) = named {
            return open(path);
        }
        let remembered = open(Path::new(OsStr::from_bytes(pairing.path().to_bytes())));
        if matches!(
            remembered,
            Ok((_, Condition::Sound | Condition::HeaderLost))
        ) {
            return remembered;
        }
        let link = format!("/dev/disk/by-uuid/{}", uuid::Uuid::from_bytes(pairing.uuid));
        open(Path::new(&link)).or(remembered)
    }

    fn open(path: &Path, write: bool) -> Result<Self> {
        let open = || {
            let mut file = device::open(path, write)?;
            let bytes = file.seek(SeekFrom::End(0))?;
            let path = path::absolute(path)?;
            anyhow::Ok(Self { file, path, bytes })
        };
        open().with_context(|| format!("cannot use {path:?} as the cold device"))
    }

    /// Opens a device that is to become the cold one of `volume`, and writes nothing yet.
    pub fn claim(path: &Path, volume: &Path, force: bool) -> Result<Self> {
        let identity = |path| {
            let found = fs::metadata(path).ok()?;
            Some(if found.is_file() {
                (found.dev(), found.ino())
            } else {
                (found.rdev(), 0)
            })
        };
        ensure!(
            identity(path).is_none() || identity(path) != identity(volume),
            "the cold device must be another than the persistent one"
        );
        let cold = Self::open(path, true)?;
        let fits = (MIN_BLOCKS..=MAX_BLOCKS).contains(&(cold.bytes / BLOCK_BYTES));
        ensure!(fits, AttachError::Size(cold.bytes));
        ensure!(
            cold.path.as_os_str().len() <= COLD_PATH_MAX,
            AttachError::Path
        );
        if !force {
            device::require_blank(&cold.file)
                .with_context(|| format!("cannot use {path:?} as the cold device"))?;
        }
        Ok(cold)
    }

    /// Pairs it with the volume on `image`, and returns the UUID that it got.
    pub fn attach(&self, image: &Image) -> Result<uuid::Uuid> {
        let (uuid, path) = (crate::random_uuid()?, self.path.as_os_str().as_bytes());
        let mut labelled = Ok(());
        let label = |pairing: &Pairing| {
            labelled = signatures::Device::new(&self.file)
                .and_then(|device| device.wipe_all())
                .and_then(|()| self.label(pairing));
            labelled.is_ok()
        };
        let attached =
            offline::attach::<Host>(image.clone(), (self.bytes, uuid.into_bytes(), path), label);
        labelled.with_context(|| format!("cannot write to {:?}", self.path))?;
        image.take_failure().context("writing failed")?;
        Ok(attached.map(|()| uuid)?)
    }

    /// Lets `volume`, whose device this is, use all of it. Returns how many bytes it used before.
    pub fn extend(&self, volume: &Volume<Host>) -> Result<u64> {
        let mut labelled = Ok(());
        let extended = volume.grow_cold(self.bytes, |pairing| {
            labelled = self.label(pairing);
            labelled.as_ref().map(drop).map_err(|_| Error::ColdFailed)
        });
        labelled.with_context(|| format!("cannot write to {:?}", self.path))?;
        volume.media().take_failure().context("writing failed")?;
        Ok(extended?)
    }

    /// Fails unless one of its two headers shows that it belongs to the volume.
    fn examine(&self, pairing: &Pairing) -> Result<Condition, Mismatch> {
        let [first, last] = places(pairing).map(|at| {
            let mut block = [0; BLOCK_SIZE];
            match self.file.read_exact_at(&mut block, at) {
                Ok(()) => Ok(block),
                Err(_) if at < self.bytes => Err(Mismatch::BadHeader),
                Err(_) => Err(Mismatch::NotCold),
            }
        });
        let first = first.and_then(|block| pairing.check::<Host>(&block, self.bytes));
        let last = last.and_then(|block| pairing.check_backup::<Host>(&block, self.bytes));
        match (first, last) {
            (Ok(()), Ok(())) => Ok(Condition::Sound),
            (Ok(()), Err(_)) | (Err(Mismatch::NotCold | Mismatch::BadHeader), Ok(())) => {
                Ok(Condition::HeaderLost)
            }
            (Err(mismatch @ (Mismatch::Older | Mismatch::Newer)), _) => {
                Ok(Condition::OutOfStep(mismatch))
            }
            (Err(mismatch), _) => Err(mismatch),
        }
    }

    /// Writes both headers, with the generation that the volume expects.
    pub fn label(&self, pairing: &Pairing) -> io::Result<()> {
        let mut block = [0; BLOCK_SIZE];
        pairing.write_header::<Host>(&mut block);
        self.write_headers(pairing, &block)
    }

    pub fn erase(&self, pairing: &Pairing) -> io::Result<()> {
        self.write_headers(pairing, &[0; BLOCK_SIZE])
    }

    fn write_headers(&self, pairing: &Pairing, block: &[u8]) -> io::Result<()> {
        places(pairing).into_iter().try_for_each(|at| {
            self.file.write_all_at(block, at)?;
            self.file.sync_data()
        })
    }
}
