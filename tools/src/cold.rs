// SPDX-License-Identifier: GPL-2.0

//! The cold device of a volume that is not mounted, and its two headers.

use crate::device;
use amfs_core::format::{COLD_PATH_MAX, MAX_BLOCKS, MIN_BLOCKS};
use amfs_core::reshape::{self, AttachError};
use amfs_core::tier::{Mismatch, Pairing};
use amfs_core::{BLOCK_BYTES, BLOCK_SIZE};
use amfs_host::{Host, Image};
use anyhow::{ensure, Context, Result};
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, Seek, SeekFrom};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{self, Path, PathBuf};
use zerocopy::IntoBytes;

pub struct ColdDevice {
    file: File,
    /// Absolute, and with its links kept: one in /dev/disk outlasts the name that it leads to.
    pub path: PathBuf,
    pub bytes: u64,
}

/// Where the volume's cold device was when it was added.
pub fn remembered(pairing: &Pairing) -> &Path {
    Path::new(OsStr::from_bytes(pairing.path().to_bytes()))
}

/// The offsets of the two headers.
fn places(pairing: &Pairing) -> [u64; 2] {
    [0, (pairing.blocks - 1) * BLOCK_BYTES]
}

impl ColdDevice {
    pub fn open(path: &Path, write: bool) -> Result<Self> {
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
            Some(match found.is_file() {
                true => (found.dev(), found.ino()),
                false => (found.rdev(), 0),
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
            let blank = vec![0; device::SIGNATURE_AREA as usize];
            labelled = (self.file.write_all_at(&blank, 0)).and_then(|()| self.label(pairing));
            labelled.is_ok()
        };
        let attached =
            reshape::attach::<Host>(image.clone(), (self.bytes, uuid.into_bytes(), path), label);
        labelled.with_context(|| format!("cannot write to {:?}", self.path))?;
        image.take_failure().context("writing failed")?;
        Ok(attached.map(|()| uuid)?)
    }

    /// Lets the volume on `image`, whose device this is, use all of it.
    pub fn extend(&self, image: &Image) -> Result<Pairing> {
        let mut labelled = Ok(());
        let label = |pairing: &Pairing| {
            labelled = self.label(pairing);
            labelled.is_ok()
        };
        let extended = reshape::extend::<Host>(image.clone(), self.bytes, label);
        labelled.with_context(|| format!("cannot write to {:?}", self.path))?;
        image.take_failure().context("writing failed")?;
        Ok(extended?)
    }

    /// What each of the two headers says.
    pub fn check(&self, pairing: &Pairing) -> [Result<(), Mismatch>; 2] {
        places(pairing).map(|at| {
            let mut block = [0; BLOCK_SIZE];
            match self.file.read_exact_at(&mut block, at) {
                Ok(()) => pairing.check::<Host>(&block, self.bytes),
                Err(_) if at < self.bytes => Err(Mismatch::BadHeader),
                Err(_) => Err(Mismatch::NotCold),
            }
        })
    }

    pub fn label(&self, pairing: &Pairing) -> io::Result<()> {
        self.write_headers(pairing, pairing.header::<Host>().as_bytes())
    }

    pub fn erase(&self, pairing: &Pairing) -> io::Result<()> {
        self.write_headers(pairing, &[])
    }

    fn write_headers(&self, pairing: &Pairing, header: &[u8]) -> io::Result<()> {
        let mut block = [0; BLOCK_SIZE];
        block[..header.len()].copy_from_slice(header);
        places(pairing).into_iter().try_for_each(|at| {
            self.file.write_all_at(&block, at)?;
            self.file.sync_data()
        })
    }
}
