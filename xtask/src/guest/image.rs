//! The bytes of a guest's `/dev/pmem0`, as a file that outlives the guest.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::process;

use anyhow::{Context, Result};
use rustix::fs::{flock, memfd_create, FlockOperation, MemfdFlags};

pub struct Image(File);

impl Image {
    /// A zeroed image in the host's memory. It goes away with this value, however xtask ends.
    pub fn temporary(size: u64) -> Result<Self> {
        let file = File::from(memfd_create("pmem", MemfdFlags::CLOEXEC)?);
        file.set_len(size)?;
        Ok(Self(file))
    }

    /// A new, zeroed image file.
    pub fn create(path: &Path, size: u64) -> Result<Self> {
        File::create_new(path)
            .and_then(|file| file.set_len(size))
            .with_context(|| format!("cannot create {}", path.display()))?;
        Self::open(path)
    }

    /// An existing image file. It is locked, since two guests would corrupt one volume.
    pub fn open(path: &Path) -> Result<Self> {
        let file = File::options().read(true).write(true).open(path);
        let file = file.with_context(|| format!("cannot open {}", path.display()))?;
        flock(&file, FlockOperation::NonBlockingLockExclusive)
            .with_context(|| format!("{} is in use by another guest", path.display()))?;
        Ok(Self(file))
    }

    /// A name under which other programs of the host can open the image.
    pub fn path(&self) -> PathBuf {
        format!("/proc/{}/fd/{}", process::id(), self.0.as_raw_fd()).into()
    }

    pub fn size(&self) -> Result<u64> {
        Ok(self.0.metadata()?.len())
    }
}
