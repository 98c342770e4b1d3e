//! One consistent build of all that guests need.

use std::fmt;
use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;

use anyhow::{ensure, Result};
use clap::ValueEnum;

use super::Spec;
use crate::build::kernel::{Flavour, Kernel};
use crate::build::module::Module;
use crate::build::toolchain::Toolchain;
use crate::build::{programs, root};
use crate::host::{self, Scratch};

/// AMFS, or a peer that is mounted with `dax=always`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Fs {
    Amfs,
    Ext4,
    Xfs,
}

impl fmt::Display for Fs {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(match self {
            Self::Amfs => "amfs",
            Self::Ext4 => "ext4",
            Self::Xfs => "xfs",
        })
    }
}

/// When the module and the programs are built.
#[derive(Clone, Copy, Default, PartialEq, ValueEnum)]
pub enum Rebuild {
    /// Build what changed, and stop if that fails
    #[default]
    Always,
    /// Build what changed, and use the last good build of whatever fails
    Try,
    /// Use the last good build
    Never,
}

static REBUILD: OnceLock<Rebuild> = OnceLock::new();

impl Rebuild {
    /// Makes this the policy of the whole process. The first call decides.
    pub fn choose(self) {
        REBUILD.get_or_init(|| self);
    }

    /// Runs `build` if the policy wants that.
    pub fn apply(build: impl FnOnce() -> Result<()>) -> Result<()> {
        match REBUILD.get().copied().unwrap_or_default() {
            Self::Always => return build(),
            Self::Try => {
                if let Err(error) = build() {
                    eprintln!("{error:#}\nwarning: using the last good build instead");
                }
            }
            Self::Never => {}
        }
        Ok(())
    }
}

pub struct Machine {
    pub fs: Fs,
    pub toolchain: Toolchain,
    pub kernel: Kernel,
    /// Whether its guests have one CPU, and a clock that counts instructions as nanoseconds.
    pub counts_instructions: bool,
    pub(super) root: PathBuf,
    /// The guests' `/opt/amfs`. Later builds do not change it.
    payload: Scratch,
}

impl Machine {
    /// Builds what guests on `fs` need. A machine for AMFS can run the peers too.
    pub fn prepare(fs: Fs) -> Result<Self> {
        Self::with_kernel(fs, Flavour::chosen())
    }

    /// As [`Self::prepare`], with another kernel than the command line has chosen.
    pub fn with_kernel(fs: Fs, flavour: Flavour) -> Result<Self> {
        let toolchain = Toolchain::prepare()?;
        let machine = Self {
            fs,
            root: root::prepare(&toolchain)?,
            kernel: Kernel::prepare(&toolchain, flavour)?,
            toolchain,
            counts_instructions: false,
            payload: Scratch::new()?,
        };
        machine.add_programs()?;
        if fs == Fs::Amfs {
            machine.add_module()?;
        }
        Ok(machine)
    }

    /// Starts to describe a guest.
    pub fn guest(&self) -> Spec<'_> {
        Spec::new(self)
    }

    /// Runs one of the guests' programs, such as `fsck.amfs`, on the host.
    pub fn program(&self, name: &str) -> Command {
        host::command(self.payload().join("bin").join(name))
    }

    pub(super) fn payload(&self) -> &Path {
        self.payload.path()
    }

    fn add_programs(&self) -> Result<()> {
        Rebuild::apply(|| programs::build(self.fs == Fs::Amfs))?;
        let bin = self.payload().join("bin");
        fs::create_dir(&bin)?;
        for program in programs::last_good()?.read_dir()? {
            let program = program?;
            if !program.file_name().as_encoded_bytes().starts_with(b".") {
                fs::hard_link(program.path(), bin.join(program.file_name()))?;
            }
        }
        for name in ["mkfs.amfs", "fsck.amfs"] {
            symlink("amfs", bin.join(name))?;
        }
        let volume = host::checkout().join("qemu/guest/volume");
        fs::copy(volume, bin.join("volume"))?;
        Ok(())
    }

    fn add_module(&self) -> Result<()> {
        let module = Module {
            toolchain: &self.toolchain,
            kernel: &self.kernel,
        };
        Rebuild::apply(|| module.build())?;
        let built = module.last_good()?;
        ensure!(built.exists(), "the module has never been built");
        Ok(fs::hard_link(built, self.payload().join("amfs.ko"))?)
    }
}
