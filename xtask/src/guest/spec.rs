//! What a guest is made of.

use std::env;
use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{ensure, Result};

use super::{nfit, Fs, Guest, Image, Machine, Outcome};
use crate::host;
use crate::size::{GIB, MIB};

/// What the guest does with `/dev/pmem0` before its script starts.
#[derive(Clone, Copy, PartialEq)]
pub enum Volume {
    /// Formats it and mounts it on `/mnt/amfs`.
    Format,
    /// Mounts what the image holds.
    Keep,
    /// Leaves it to the script.
    Untouched,
}

/// A directory of the host that the guest mounts.
#[derive(Clone)]
pub(super) struct Share {
    pub host: PathBuf,
    pub guest: PathBuf,
    pub writable: bool,
    cached: bool,
}

/// A virtio disk with a write cache.
#[derive(Clone, Copy)]
pub struct Disk<'a> {
    /// Its bytes, which start zeroed, unless it has an image.
    pub size: u64,
    pub image: Option<&'a Image>,
    /// The most requests, and the most bytes, that it serves in a second.
    pub limits: Option<(u64, u64)>,
}

impl Disk<'_> {
    pub fn of(size: u64) -> Self {
        Self {
            size,
            image: None,
            limits: None,
        }
    }
}

/// A whole system that runs systemd, in the place of the usual root and kernel.
#[derive(Clone, Copy)]
pub struct System<'a> {
    /// The content of `/dev/vda`, which keeps the guest's writes.
    pub disk: &'a Path,
    pub kernel: &'a Path,
    pub initrd: &'a Path,
    /// The kernel's arguments that name the root, and any others.
    pub arguments: &'a str,
}

#[derive(Clone)]
#[must_use]
pub struct Spec<'a> {
    pub(super) machine: &'a Machine,
    pub(super) system: Option<System<'a>>,
    pub(super) fs: Fs,
    pub(super) cpus: usize,
    pub(super) memory: u64,
    pub(super) size: u64,
    pub(super) spare: u64,
    pub(super) third: Option<u64>,
    pub(super) nvdimm: Option<u64>,
    /// Whether the memory of the third device is given to the NVDIMMs of [`nfit`] instead.
    pub(super) has_flush_hints: bool,
    pub(super) image: Option<&'a Image>,
    pub(super) spare_image: Option<&'a Image>,
    pub(super) volume: Volume,
    pub(super) shares: Vec<Share>,
    pub(super) disk: Option<PathBuf>,
    pub(super) colds: Vec<Disk<'a>>,
    /// Whether QEMU waits to be given a saved guest.
    pub(super) resumes: bool,
    pub(super) timing: bool,
    pub(super) takes_machine_checks: bool,
    pub(super) has_avx2: bool,
    pub(super) echo: bool,
    pub(super) interactive: bool,
    pub(super) deadline: Duration,
}

impl<'a> Spec<'a> {
    pub const DEFAULT_CPUS: usize = 2;

    pub(super) fn new(machine: &'a Machine) -> Self {
        let spec = Self {
            machine,
            system: None,
            fs: machine.fs,
            cpus: Self::DEFAULT_CPUS,
            memory: 2 * GIB,
            size: 2 * GIB,
            spare: 2 * GIB,
            third: None,
            nvdimm: None,
            has_flush_hints: false,
            image: None,
            spare_image: None,
            volume: Volume::Format,
            shares: Vec::new(),
            disk: None,
            colds: Vec::new(),
            resumes: false,
            timing: false,
            takes_machine_checks: false,
            has_avx2: true,
            echo: false,
            interactive: false,
            deadline: Duration::from_secs(600),
        };
        spec.attach(machine.payload(), "/opt/amfs")
    }

    /// The file system on `/mnt/amfs`, if it is not the machine's.
    pub fn fs(self, fs: Fs) -> Self {
        Self { fs, ..self }
    }

    /// Boots `system`. It has neither the workspace's programs nor the module, and mounts only what its fstab
    /// names.
    pub fn system(self, system: System<'a>) -> Self {
        let (system, shares) = (Some(system), Vec::new());
        Self {
            system,
            shares,
            ..self
        }
    }

    pub fn cpus(self, cpus: usize) -> Self {
        Self { cpus, ..self }
    }

    /// Bytes of DRAM.
    pub fn memory(self, memory: u64) -> Self {
        Self { memory, ..self }
    }

    /// Bytes of `/dev/pmem0`, unless there is an image.
    pub fn size(self, size: u64) -> Self {
        Self { size, ..self }
    }

    /// Bytes of `/dev/pmem1`, which starts zeroed, unless it has an image.
    pub fn spare(self, spare: u64) -> Self {
        Self { spare, ..self }
    }

    /// Adds `/dev/pmem2`, which starts zeroed. It may appear after the script has started.
    pub fn third(self, size: u64) -> Self {
        let third = Some(size);
        Self { third, ..self }
    }

    /// Adds an NVDIMM that ACPI describes, with room for labels. It may take any device's number.
    pub fn nvdimm(self, size: u64) -> Self {
        let nvdimm = Some(size);
        Self { nvdimm, ..self }
    }

    /// Adds the NVDIMMs that [`nfit::ssdt`] describes. They may take any device's number.
    pub fn flush_hints(self) -> Self {
        Self {
            has_flush_hints: true,
            ..self.third(nfit::BYTES)
        }
    }

    /// Makes `image` the content of `/dev/pmem0`.
    pub fn image(self, image: &'a Image) -> Self {
        let image = Some(image);
        Self { image, ..self }
    }

    /// Makes `image` the content of `/dev/pmem1`.
    pub fn spare_image(mut self, image: &'a Image) -> Self {
        self.spare_image = Some(image);
        self
    }

    pub fn volume(self, volume: Volume) -> Self {
        Self { volume, ..self }
    }

    /// Shows `dir` at `/host`. The host has each write when it returns.
    pub fn share(self, dir: &Path) -> Self {
        self.mount(dir, Path::new("/host"), true, false)
    }

    /// As [`Self::share`], but quicker: the host has a write once the file is closed. The host must
    /// not change `dir` while the guest runs.
    pub fn share_cached(self, dir: &Path) -> Self {
        self.mount(dir, Path::new("/host"), true, true)
    }

    /// Shows `dir` at `at`, read-only and cached. It must not change while the guest runs.
    pub fn attach(self, dir: &Path, at: impl AsRef<Path>) -> Self {
        self.mount(dir, at.as_ref(), false, true)
    }

    /// Makes the file `image` the content of `/dev/vdb`. The guest's writes are thrown away.
    pub fn disk(self, image: &Path) -> Self {
        let disk = Some(image.to_owned());
        Self { disk, ..self }
    }

    /// Adds `/dev/cold0`, and then `/dev/cold1`. `volume format` pairs each with the persistent
    /// device of its number.
    pub fn cold(mut self, disk: Disk<'a>) -> Self {
        self.colds.push(disk);
        self
    }

    /// Allocates all memory before booting, so that no measurement pays for a first touch.
    pub fn timing(mut self) -> Self {
        self.timing = true;
        self
    }

    pub fn without_avx2(mut self) -> Self {
        self.has_avx2 = false;
        self
    }

    /// Emulates a CPU whose machine checks the kernel acts on, even where KVM works.
    pub fn taking_machine_checks(mut self) -> Self {
        self.takes_machine_checks = true;
        self
    }

    /// Copies the script's output to xtask's as it comes.
    pub fn echo(self, echo: bool) -> Self {
        Self { echo, ..self }
    }

    /// How long the guest may live, from the start of its script.
    pub fn deadline(self, deadline: Duration) -> Self {
        Self { deadline, ..self }
    }

    /// Boots, and returns when `script` starts. It runs as root under `bash -e -o pipefail`, in
    /// `/mnt/amfs` if that is mounted, with the workspace's programs and `volume` in its `PATH`.
    pub fn boot(&self, script: &str) -> Result<Guest> {
        Guest::boot(self, script)
    }

    /// Boots, and waits for the end of `script`.
    pub fn run(&self, script: &str) -> Result<Outcome> {
        self.boot(script)?.wait()
    }

    /// Boots into a shell on xtask's terminal.
    pub fn shell(mut self) -> Result<Guest> {
        self.interactive = true;
        self.boot("")
    }

    fn mount(mut self, host: &Path, guest: &Path, writable: bool, cached: bool) -> Self {
        self.shares.push(Share {
            host: host.to_owned(),
            guest: guest.to_owned(),
            writable,
            cached,
        });
        self
    }

    /// The sizes of the first two persistent devices.
    pub(super) fn devices(&self) -> Result<[u64; 2]> {
        Ok([
            self.image.map_or(Ok(self.size), Image::size)?,
            self.spare_image.map_or(Ok(self.spare), Image::size)?,
        ])
    }

    pub(super) fn check(&self) -> Result<()> {
        ensure!((1..=8).contains(&self.cpus), "a guest has 1 to 8 CPUs");
        let [size, spare] = self.devices()?;
        for (what, bytes) in [("memory", self.memory), ("device", size), ("spare", spare)] {
            ensure!(
                bytes > 0 && bytes % (2 * MIB) == 0,
                "the {what} size, {bytes} bytes, is not a positive multiple of 2 MiB"
            );
        }
        // The kernel describes each page of persistent memory with 64 bytes of DRAM.
        let needed = 128 * MIB + (size + spare + self.third.unwrap_or(0)) / 64;
        ensure!(
            self.memory >= needed,
            "a guest with these devices needs {} MiB of memory",
            needed.div_ceil(2 * MIB) * 2
        );
        for Share { host, .. } in &self.shares {
            ensure!(host.is_dir(), "{} is not a directory", host.display());
        }
        Ok(())
    }

    /// Fills the directory that the guest's init starts from.
    pub(super) fn write_boot_files(&self, dir: &Path, script: &str) -> Result<()> {
        let volume = match self.volume {
            Volume::Format => "format",
            Volume::Keep => "keep",
            Volume::Untouched => "none",
        };
        let mut settings = format!("fs={} volume={volume}\n", self.fs);
        settings += &format!("colds={}\n", self.colds.len());
        for (index, share) in self.shares.iter().enumerate() {
            let access = if share.writable { "rw" } else { "ro" };
            let cache = if share.cached { "loose" } else { "none" };
            let options = format!("{access},cache={cache}");
            settings += &format!("shares+=(share{index} {} {options})\n", quote(&share.guest));
        }
        if self.interactive {
            let terminal = env::var_os("TERM").filter(|name| !name.is_empty());
            settings += &format!(
                "interactive={}\n",
                quote(terminal.unwrap_or("vt100".into()))
            );
        }
        fs::write(dir.join("settings"), settings)?;
        fs::write(dir.join("script"), script)?;
        for name in ["init", "fstab", "service"] {
            fs::copy(
                host::checkout().join("qemu/guest").join(name),
                dir.join(name),
            )?;
        }
        Ok(())
    }
}

/// Any bytes, as one word of a bash script.
pub fn quote(word: impl AsRef<OsStr>) -> String {
    format!("$'{}'", word.as_ref().as_bytes().escape_ascii())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bash_reads_a_quoted_word_back_unchanged() {
        let bytes: Vec<u8> = (1..=255).chain(*b"$(true) `x` \\n \x01ab").collect();
        let script = format!("printf %s {}", quote(OsStr::from_bytes(&bytes)));
        let output = host::command("bash").args(["-c", &script]).output();
        assert_eq!(output.unwrap().stdout, bytes);
    }
}
