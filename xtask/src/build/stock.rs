//! Debian's own kernel, in a Debian system that has all that the package amfs-dkms needs.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use super::debian::{self, Root};
use super::step::{Key, Step};
use crate::host;

pub struct Stock {
    root: Root,
    /// What `uname -r` prints.
    pub release: String,
    /// Where `build-module` keeps the source that it has prepared.
    prepared: PathBuf,
    initrd: PathBuf,
    /// Changes whenever what is built against this kernel must be built again.
    pub version: String,
}

fn scripts() -> PathBuf {
    host::checkout().join("qemu/stock")
}

impl Stock {
    /// Installs the newest kernel of `series`.
    pub fn prepare(series: &str) -> Result<Self> {
        let (packages, customize) = recipe(series)?;
        let key = Key::default().bytes(packages.join(" ")).bytes(&customize);
        let root = Root(Step::new("stock", &key)?.once(|step| {
            let archive = step.dir().join("root.tar");
            debian::bootstrap(step, &packages, &customize, &archive)?;
            debian::extract(step)?;
            step.run(
                Root(step.dir().into())
                    .command(&[], "apt-get")
                    .args(APT_UPDATE),
            )?;
            Ok(fs::remove_file(archive)?)
        })?);

        let prepared = Step::new("stock-source", &key)?.once(|_| Ok(()))?;
        Ok(Self {
            release: host::read(&root.file("release"))?.trim().into(),
            initrd: make_initrd(&root)?,
            root,
            prepared,
            version: key.hex(),
        })
    }

    pub fn image(&self) -> PathBuf {
        (self.root).file(&format!("usr/lib/modules/{}/vmlinuz", self.release))
    }

    /// An initramfs that mounts `/dev/vda`, gives it the modules of `qemu/stock.modules`, and runs a shell there.
    pub fn initrd(&self) -> &Path {
        &self.initrd
    }

    /// The command with which the package builds the module. It sees `mounts`, and takes arguments for make.
    pub fn make(&self, mounts: &[(&str, &Path)]) -> Command {
        let own = [("kernel", &*self.prepared)];
        let mut make = (self.root).command(
            &[&own, mounts].concat(),
            "/mnt/amfs/packaging/dkms/build-module",
        );
        make.args([
            "-j",
            &host::cpus().to_string(),
            "-k",
            "/mnt/kernel",
            &self.release,
        ]);
        make.arg(format!("/usr/src/linux-headers-{}", self.release));
        make
    }
}

const APT_UPDATE: [&str; 3] = ["-o", "APT::Sandbox::User=root", "update"];

/// The packages of a root with the newest kernel of `series`, and the script that then installs that kernel.
pub fn recipe(series: &str) -> Result<(Vec<String>, String)> {
    let mut packages = debian::packages("stock.packages")?;
    packages.extend(module_dependencies()?);
    let script = host::read(&scripts().join("customize"))?;
    let backports = format!("{}-backports", debian::SUITE);
    Ok((
        packages,
        format!("series={series} backports={backports}\n{script}"),
    ))
}

fn module_dependencies() -> Result<Vec<String>> {
    let control = host::read(&host::checkout().join("packaging/amfs-dkms/control"))?;
    let line = control
        .lines()
        .find_map(|line| line.strip_prefix("Depends: "));
    let line = line.context("amfs-dkms depends on nothing")?;
    Ok(line.split(", ").map(String::from).collect())
}

fn make_initrd(root: &Root) -> Result<PathBuf> {
    let qemu = host::checkout().join("qemu");
    let mut key = Key::default().path(&root.0);
    for name in ["stock.modules", "stock/init", "stock/make-initrd"] {
        key = key.bytes(fs::read(qemu.join(name))?);
    }
    let dir = Step::new("stock-initrd", &key)?.once(|step| {
        let mounts = [("qemu", &*qemu), ("out", step.dir())];
        step.run(
            root.command(&mounts, "/mnt/qemu/stock/make-initrd")
                .arg("/mnt/out/initrd"),
        )
    })?;
    Ok(dir.join("initrd"))
}
