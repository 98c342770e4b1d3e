//! The guest's root image. It holds only Debian packages, so editing AMFS never rebuilds it.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{ensure, Result};

use super::step::{Key, Step};
use super::toolchain::Toolchain;
use super::{debian, source, stock};
use crate::host;

/// An image is sparse, and the rest is room for what a guest writes.
const SIZE: &str = "8G";
pub const IMAGE: &str = "root.img";

pub fn prepare(toolchain: &Toolchain) -> Result<PathBuf> {
    let packages = debian::packages("guest.packages")?;
    let customize = host::read(&host::checkout().join("qemu/customize"))?;
    Ok(bootstrap(toolchain, "root", &packages, &customize)?.join(IMAGE))
}

/// A directory with the [image](IMAGE) of a Debian system that has its own kernel and systemd.
pub fn system(toolchain: &Toolchain) -> Result<PathBuf> {
    let (mut packages, mut customize) = stock::recipe(source::SERIES)?;
    packages.extend(debian::packages("system.packages")?);
    customize += &host::read(&host::checkout().join("qemu/stock/customize-system"))?;
    bootstrap(toolchain, "system", &packages, &customize)
}

fn bootstrap(
    toolchain: &Toolchain,
    name: &'static str,
    packages: &[String],
    customize: &str,
) -> Result<PathBuf> {
    let key = Key::default()
        .bytes(debian::SUITE)
        .bytes(packages.join(" "))
        .bytes(customize);
    Step::new(name, &key)?.once(|step| {
        let archive = step.dir().join("root.tar");
        debian::bootstrap(step, packages, customize, &archive)?;
        // Reading from the archive preserves the files' owners, and needs no privilege.
        make_image(toolchain, step, step.dir(), "root.tar")?;
        Ok(fs::remove_file(archive)?)
    })
}

/// Copies the file `path` of a disk image to `name` beside the image, and returns the copy.
pub fn extract(toolchain: &Toolchain, dir: &Path, path: &str, name: &str) -> Result<PathBuf> {
    let mut debugfs = toolchain.command(&[("dir", dir)], "debugfs");
    debugfs.args([
        "-R",
        &format!("dump {path} /mnt/dir/{name}"),
        &format!("/mnt/dir/{IMAGE}"),
    ]);
    host::output(&mut debugfs)?;
    // debugfs never fails.
    let copy = dir.join(name);
    ensure!(
        fs::metadata(&copy).is_ok_and(|file| file.len() > 0),
        "the image lacks {path}"
    );
    Ok(copy)
}

/// A disk image of the directory `tree`. Guests read many small files from one faster than from a
/// share.
pub fn disk(toolchain: &Toolchain, tree: &Path) -> Result<PathBuf> {
    let step = Step::new("disk", &Key::default().path(tree))?;
    let dir = step.update(&Key::default().files(tree)?, |step| {
        make_image(toolchain, step, tree, "")
    })?;
    Ok(dir.join(IMAGE))
}

/// Fills the step's image from `name` in `dir`, which is a directory or a tar archive.
fn make_image(toolchain: &Toolchain, step: &Step, dir: &Path, name: &str) -> Result<()> {
    step.run(
        toolchain
            .command(&[("in", dir), ("out", step.dir())], "mke2fs")
            .args([
                "-t",
                "ext4",
                "-b",
                "4096",
                "-O",
                "^has_journal,^metadata_csum",
            ])
            .args(["-d", &format!("/mnt/in/{name}"), "/mnt/out/new.img", SIZE]),
    )?;
    // A running guest keeps the image that it opened.
    Ok(fs::rename(
        step.dir().join("new.img"),
        step.dir().join(IMAGE),
    )?)
}
