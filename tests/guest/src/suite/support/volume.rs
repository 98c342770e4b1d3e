//! The volume under test, whose root is the working directory while it is mounted.

use std::env::set_current_dir;
use std::ffi::CString;
use std::fs::File;
use std::io;

use amfs_abi::{Shutdown, PAGE};
use rustix::mount::{self, MountFlags, UnmountFlags};

use super::outcome::Outcome;
use super::process::{eventually, run};
use super::snapshot::Snapshot;

pub const DEVICE: &str = "/dev/pmem0";
pub const SPARE_DEVICE: &str = "/dev/pmem1";
pub const COLD_DEVICE: &str = "/dev/cold0";
pub const MOUNT_POINT: &str = "/mnt/amfs";

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum FileSystem {
    Amfs,
    Ext4,
}

impl FileSystem {
    /// Formats the start of a device, or all of it.
    #[track_caller]
    pub fn format(self, device: &str, mebibytes: Option<usize>) -> Outcome {
        let (program, mut arguments) = match self {
            Self::Amfs => ("mkfs.amfs", vec!["-f"]),
            Self::Ext4 => ("mkfs.ext4", vec!["-F", "-b4096", "-Enodiscard"]),
        };
        let size = mebibytes.map(|size| format!("{size}M"));
        arguments.extend(["-q", device]);
        arguments.extend(size.as_deref());
        run(program, &arguments).map(drop)
    }

    /// Fails unless fsck finds the volume on a device clean.
    #[track_caller]
    pub fn check(self, device: &str) -> Outcome {
        match self {
            Self::Amfs => run("fsck.amfs", &["-n", device]).map(drop),
            Self::Ext4 => run("fsck.ext4", &["-fn", device]).map(drop),
        }
    }
}

pub struct Volume {
    pub fs: FileSystem,
}

impl Volume {
    pub fn create(fs: FileSystem, mebibytes: Option<usize>, is_tiered: bool) -> Outcome<Self> {
        fs.format(DEVICE, mebibytes)?;
        if is_tiered {
            run("amfs", &["tier", "add", "-f", DEVICE, COLD_DEVICE])?;
        }
        let volume = Self { fs };
        volume.mount()?;
        Ok(volume)
    }

    pub fn mount(&self) -> io::Result<()> {
        self.mount_with(DEVICE, MountFlags::empty(), "")
    }

    pub fn mount_with(&self, device: &str, flags: MountFlags, options: &str) -> io::Result<()> {
        let (name, options) = match self.fs {
            FileSystem::Amfs => ("amfs", CString::new(options)?),
            FileSystem::Ext4 => ("ext4", CString::new(format!("dax=always,{options}"))?),
        };
        mount::mount(device, MOUNT_POINT, name, flags, options.as_c_str())?;
        set_current_dir(MOUNT_POINT)
    }

    pub fn unmount(&self) -> io::Result<()> {
        set_current_dir("/")?;
        Ok(mount::unmount(MOUNT_POINT, UnmountFlags::empty())?)
    }

    /// Unmounts and mounts, so that whatever is read next comes from the media.
    pub fn remount(&self) -> io::Result<()> {
        // io_uring and AIO may let go of a file only after they have reported its completion.
        let mut unmounted = Ok(());
        let _ = eventually(|| {
            unmounted = self.unmount();
            Ok(!matches!(&unmounted, Err(error) if error.kind() == io::ErrorKind::ResourceBusy))
        });
        unmounted?;
        self.mount()
    }

    /// Changes the flags of the mount in place, as `mount -o remount` does.
    pub fn reconfigure(&self, flags: MountFlags) -> io::Result<()> {
        Ok(mount::mount_remount(MOUNT_POINT, flags, "")?)
    }

    pub fn shut_down(&self, how: Shutdown) -> io::Result<()> {
        amfs_abi::shutdown(File::open(MOUNT_POINT)?, how)
    }

    /// Stops all writing while the files and mappings in `open` still exist, then recovers.
    pub fn cut_power<T>(&self, open: T) -> io::Result<()> {
        self.shut_down(Shutdown::NoLogFlush)?;
        drop(open);
        self.remount()
    }

    pub fn sync(&self) -> io::Result<()> {
        Ok(rustix::fs::syncfs(File::open(MOUNT_POINT)?)?)
    }

    pub fn free_bytes(&self) -> io::Result<usize> {
        Ok(rustix::fs::statfs(MOUNT_POINT)?.f_bfree as usize * PAGE)
    }

    /// The line in one of its files in sysfs.
    pub fn shows(&self, name: &str) -> io::Result<String> {
        let text = std::fs::read_to_string(format!("/sys/fs/amfs/pmem0/{name}"))?;
        Ok(text.trim_end_matches('\n').to_owned())
    }

    /// Asserts that the free space returns to an earlier reading.
    #[track_caller]
    pub fn regains(&self, free: usize) -> Outcome {
        let regained = eventually(|| Ok(self.free_bytes()? >= free))?;
        let now = self.free_bytes()?;
        assert!(regained, "{now} bytes are free, expected {free}");
        Ok(())
    }

    /// Checks that what the kernel holds in DRAM is what the media holds, and that it is sound.
    pub fn audit(&self) -> Outcome {
        self.sync()?;
        let before = self.snapshot()?;
        self.remount()?;
        before.assert_same(&self.snapshot()?);
        self.unmount()?;
        self.fs.check(DEVICE)
    }

    /// Records every file. From here on the mount leaves access times alone.
    pub fn snapshot(&self) -> Outcome<Snapshot> {
        self.reconfigure(MountFlags::BIND | MountFlags::NOATIME)?;
        Snapshot::take(MOUNT_POINT)
    }
}
