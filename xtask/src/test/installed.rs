//! AMFS as its users get it: from packages, on their kernels and devices, with their old volumes.

use std::fs;
use std::path::Path;

use anyhow::Result;

use super::in_guest::{run, Suites};
use super::{on_host, Report, Tally};
use crate::build::kernel::Built;
use crate::dist;
use crate::guest::{Disk, Spec, Volume};
use crate::host::{self, Scratch};
use crate::size::MIB;

impl Suites<'_> {
    pub fn golden(&self) -> Result<Report> {
        let guest = self.bare().size(80 * MIB).cold(Disk::of(16 * MIB));
        run(guest, ". /opt/suites/golden.sh")
    }

    pub fn devices(&self) -> Result<Report> {
        run(
            self.bare().cold(Disk::of(32 * MIB)),
            ". /opt/suites/devices.sh",
        )
    }

    pub fn nvdimm(&self) -> Result<Report> {
        run(self.bare().nvdimm(512 * MIB), ". /opt/suites/nvdimm.sh")
    }

    pub fn flush_hints(&self) -> Result<Report> {
        run(self.bare().flush_hints(), ". /opt/suites/flush-hints.sh")
    }

    pub fn packages(&self) -> Result<Report> {
        self.install(self.pack()?.path())
    }

    /// Builds the module without xtask, and tries the packages with the one that DKMS has built.
    pub fn own_kernel(&self) -> Result<Report> {
        let (packages, kernel) = (self.pack()?, Built::prepare(&self.machine.toolchain)?);
        let mounts = [
            ("linux", &*kernel.source),
            ("kernel", &*kernel.objects),
            ("amfs", host::checkout()),
            ("packages", packages.path()),
        ];
        let mut script = self.machine.toolchain.command(&mounts, "bash");
        let mut report =
            on_host::check(script.args(["-e", "/mnt/amfs/tests/suites/own-kernel.sh"]))?;
        report.tally = Tally::of(&report.log);
        report.add(self.install(packages.path())?);
        Ok(report)
    }

    pub fn pack(&self) -> Result<Scratch> {
        let dir = Scratch::new()?;
        dist::build(self.machine.program("amfs"), dir.path())?;
        let example = host::checkout().join("lib/c/examples/transfer.c");
        fs::copy(example, dir.path().join("transfer.c"))?;
        Ok(dir)
    }

    fn install(&self, packages: &Path) -> Result<Report> {
        let guest = self.bare().cold(Disk::of(32 * MIB));
        run(
            guest.attach(packages, "/opt/packages"),
            ". /opt/suites/packages.sh",
        )
    }

    /// A small guest with nothing mounted.
    fn bare(&self) -> Spec<'_> {
        let guest = self.guest().size(32 * MIB).spare(32 * MIB);
        let released = host::checkout().join("tests/released");
        guest
            .attach(&released, "/opt/released")
            .volume(Volume::Untouched)
    }
}

/// Installs the tools from the last commit, with no checkout at hand.
pub fn cargo_install() -> Result<Report> {
    let dir = Scratch::new()?;
    let (prefix, image) = (dir.path(), dir.path().join("image"));
    let url = format!("file://{}", host::checkout().display());
    let mut cargo = host::cargo();
    cargo.current_dir("/").env_remove("CARGO_TARGET_DIR");
    host::output(
        cargo
            .args(["install", "--locked", "--git", &url, "amfs-tools", "--root"])
            .arg(prefix),
    )?;
    host::output(
        host::command(prefix.join("bin/amfs"))
            .args(["install", "--prefix"])
            .arg(prefix),
    )?;
    host::output(
        host::command(prefix.join("sbin/mkfs.amfs"))
            .arg(&image)
            .arg("16M"),
    )?;
    on_host::check(host::command(prefix.join("sbin/fsck.amfs")).arg(image))
}
