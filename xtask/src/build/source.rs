//! The kernel's source, from which xtask builds its own kernel and the kernel's selftests.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{ensure, Context, Result};

use super::step::{Key, Step};
use super::toolchain::Toolchain;
use crate::host;

pub const SERIES: &str = "7.3";

/// The Debian package with the source, unless the user supplies a tree or a tarball.
pub fn package() -> Option<String> {
    match host::env_path("AMFS_KERNEL") {
        Some(_) => None,
        None => Some(format!("linux-source-{SERIES}")),
    }
}

pub struct Source {
    pub tree: PathBuf,
    /// Changes whenever the tree does.
    pub key: Key,
}

impl Source {
    pub fn prepare(toolchain: &Toolchain) -> Result<Self> {
        let origin = host::env_path("AMFS_KERNEL")
            .unwrap_or_else(|| toolchain.file(&format!("usr/src/linux-source-{SERIES}.tar.xz")));
        let origin = fs::canonicalize(&origin)
            .with_context(|| format!("no kernel source at {}", origin.display()))?;
        let key = Key::default().files(&origin)?;
        let tree = if origin.is_dir() {
            origin
        } else {
            unpack(toolchain, &origin, &key)?
        };
        check_series(&tree)?;
        Ok(Self { tree, key })
    }

    /// A directory that has the headers of its user ABI in `usr/include`.
    pub fn headers(&self, toolchain: &Toolchain) -> Result<PathBuf> {
        Step::new("headers", &self.key)?.once(|step| {
            let mut make = toolchain.command(&[("linux", &self.tree), ("out", step.dir())], "make");
            make.arg(format!("--jobs={}", host::cpus()));
            step.run(make.args(["-C", "/mnt/linux", "O=/mnt/out", "headers"]))
        })
    }
}

fn unpack(toolchain: &Toolchain, tarball: &Path, key: &Key) -> Result<PathBuf> {
    Step::new("linux", key)?.once(|step| {
        let (dir, name) = tarball
            .parent()
            .zip(tarball.file_name())
            .context("the kernel tarball has no name")?;
        step.run(
            toolchain
                .command(&[("in", dir), ("out", step.dir())], "tar")
                .args(["--extract", "--no-same-owner", "--strip-components=1"])
                .args(["--directory=/mnt/out", "--file"])
                .arg(Path::new("/mnt/in").join(name)),
        )
    })
}

fn check_series(source: &Path) -> Result<()> {
    let makefile = host::read(&source.join("Makefile"))?;
    let field = |prefix| {
        let mut values = makefile
            .lines()
            .filter_map(|line| line.strip_prefix(prefix));
        values.next().unwrap_or("?")
    };
    let found = format!("{}.{}", field("VERSION = "), field("PATCHLEVEL = "));
    ensure!(
        found == SERIES,
        "{} is Linux {found}, and xtask builds {SERIES}",
        source.display()
    );
    Ok(())
}
