//! The packages on a whole Debian system, with its own kernel, systemd and no checkout.
//!
//! Each boot runs one stage of `tests/suites/system.sh`.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{ensure, Result};

use super::in_guest::{report, Suites};
use super::Report;
use crate::build::step::{Key, Step};
use crate::build::{root, suites};
use crate::guest::{Disk, Image, Spec, System};
use crate::host::{self, Scratch};
use crate::size::{GIB, MIB};

/// Under emulation, DKMS takes most of an hour.
const DEADLINE: Duration = Duration::from_secs(3 * 3600);

const ON_DISK: &str = "root=/dev/vda ro selinux=0";

/// A system's disk, and the kernel that is installed on it.
struct Installation<'a> {
    suites: &'a Suites<'a>,
    dir: &'a Path,
    packages: &'a Path,
    disk: PathBuf,
    kernel: PathBuf,
    release: String,
}

pub fn run(suites: &Suites) -> Result<Report> {
    let (packages, dir) = (suites.pack()?, Scratch::new()?);
    let ledger = suites.machine.program("amfs-ledger");
    fs::copy(ledger.get_program(), packages.path().join("amfs-ledger"))?;
    let (installed, mut found) = install_module(suites, packages.path())?;
    let system = Installation::copy(suites, &installed, dir.path(), packages.path())?;

    let (volume, root) = (Image::temporary(128 * MIB)?, Image::temporary(3 * GIB)?);
    let colds = [Image::temporary(64 * MIB)?, Image::temporary(GIB)?];
    let boot = |stage: &str, initrd: &str, arguments: &str| {
        let initrd = system.initrd(initrd)?;
        let mut guest = system
            .guest(&initrd, arguments)
            .image(&volume)
            .spare_image(&root);
        for image in &colds {
            guest = guest.cold(Disk {
                image: Some(image),
                ..Disk::of(0)
            });
        }
        guest.boot(&format!(". /opt/suites/system.sh {stage}"))
    };

    found.add(report(&boot("configure", "initrd.img", ON_DISK)?.wait()?));
    let mut guest = boot("work", "initrd.img", ON_DISK)?;
    guest.wait_for("# paying")?;
    std::thread::sleep(Duration::from_secs(1));
    found.add(report(&guest.power_cut()?));
    for (stage, initrd, arguments) in [
        ("recover", "initrd.img", ON_DISK),
        ("root", "initrd.img", "root=LABEL=root ro selinux=0"),
        (
            "root",
            "dracut.img",
            "root=LABEL=root rootfstype=amfs ro selinux=0",
        ),
        (
            "labels",
            "initrd.img",
            "root=/dev/vda ro security=selinux enforcing=0 audit=0",
        ),
    ] {
        found.add(report(&boot(stage, initrd, arguments)?.wait()?));
    }
    Ok(found)
}

/// Has a guest install amfs-dkms, unless one has with the same source. Returns the directory of its disk.
fn install_module(suites: &Suites, packages: &Path) -> Result<(PathBuf, Report)> {
    let blank = root::system(&suites.machine.toolchain)?;
    let mut key = Key::default().path(&blank);
    for name in ["Kbuild", "fs", "packaging/dkms", "packaging/amfs-dkms"] {
        key = key.contents(&host::checkout().join(name))?;
    }
    let dir = Step::new("system-with-module", &key)?.once(|step| {
        let system = Installation::copy(suites, &blank, step.dir(), packages)?;
        let initrd = system.initrd("initrd.img")?;
        let guest = system.guest(&initrd, ON_DISK).memory(4 * GIB);
        let found = report(&guest.run(". /opt/suites/system.sh install")?);
        ensure!(found.verdict().failed == 0, "{}", found.log);
        Ok(fs::write(step.dir().join("report"), found.log)?)
    })?;
    let log = host::read(&dir.join("report"))?;
    let (tally, failure) = (super::Tally::of(&log), None);
    Ok((
        dir,
        Report {
            tally,
            failure,
            log,
        },
    ))
}

impl<'a> Installation<'a> {
    /// Copies the disk in the directory `from` to `dir`.
    fn copy(suites: &'a Suites, from: &Path, dir: &'a Path, packages: &'a Path) -> Result<Self> {
        let (toolchain, disk) = (&suites.machine.toolchain, dir.join(root::IMAGE));
        host::output(
            host::command("cp")
                .arg("--sparse=always")
                .arg(from.join(root::IMAGE))
                .arg(&disk),
        )?;
        let release = host::read(&root::extract(toolchain, dir, "/release", "release")?)?;
        let release = release.trim().to_owned();
        let kernel = format!("/usr/lib/modules/{release}/vmlinuz");
        let kernel = root::extract(toolchain, dir, &kernel, "vmlinuz")?;
        Ok(Self {
            suites,
            dir,
            packages,
            disk,
            kernel,
            release,
        })
    }

    /// Does the boot loader's work, for the initramfs whose name starts with `prefix`.
    fn initrd(&self, prefix: &str) -> Result<PathBuf> {
        let path = format!("/boot/{prefix}-{}", self.release);
        root::extract(&self.suites.machine.toolchain, self.dir, &path, "initrd")
    }

    fn guest<'b>(&'b self, initrd: &'b Path, arguments: &'b str) -> Spec<'b> {
        let (disk, kernel) = (&self.disk, &self.kernel);
        let guest = self.suites.guest().system(System {
            disk,
            kernel,
            initrd,
            arguments,
        });
        let guest = guest.attach(&suites::scripts(), "/opt/suites");
        guest
            .attach(self.packages, "/opt/packages")
            .deadline(DEADLINE)
    }
}
