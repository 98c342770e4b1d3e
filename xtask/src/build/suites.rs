//! The programs of the test suites that cargo does not build with the workspace.

use std::path::{Path, PathBuf};

use anyhow::Result;

use super::debian;
use super::source::Source;
use super::step::{Key, Step};
use super::toolchain::Toolchain;
use crate::host;

/// The directory of the scripts, lists and settings that drive the suites.
pub fn scripts() -> PathBuf {
    host::checkout().join("tests/suites")
}

pub fn fsx() -> Result<PathBuf> {
    install_crate("fsx", "0.3.2", "release")
}

pub fn pjdfstest() -> Result<PathBuf> {
    debian::install_on_host(&[("libacl1-dev", "/usr/include/sys/acl.h")])?;
    // Use the dev profile, since optimising pjdfstest would take longer than running it.
    install_crate("pjdfstest", "0.2.2", "dev")
}

pub fn cargo_fuzz() -> Result<PathBuf> {
    install_crate("cargo-fuzz", "0.13.2", "dev")
}

/// Returns a directory that has the crate's program in `bin`.
fn install_crate(name: &'static str, version: &str, profile: &str) -> Result<PathBuf> {
    Step::new(name, &Key::default().bytes(version).bytes(profile))?.once(|step| {
        step.run(
            host::cargo()
                .env_remove("CARGO_TARGET_DIR")
                .args(["install", "--locked", name, "--version", version])
                .args(["--profile", profile, "--config=profile.dev.debug=false"])
                .arg("--root")
                .arg(step.dir()),
        )
    })
}

/// The kernel's own selftests that exercise a file system.
pub fn kernel_selftests(toolchain: &Toolchain) -> Result<PathBuf> {
    let source = Source::prepare(toolchain)?;
    let makefile = host::read(&scripts().join("kselftests.mk"))?;
    let key = Key::default().bytes(source.key.hex()).bytes(makefile);
    Step::new("kselftests", &key)?.once(|step| {
        let arguments = [
            "-C",
            "/mnt/out",
            "-f",
            "/mnt/amfs/tests/suites/kselftests.mk",
        ];
        make(toolchain, &source, step, &arguments)
    })
}

/// The selftests of AMFS's user ABI.
pub fn abi_selftests(toolchain: &Toolchain) -> Result<PathBuf> {
    let source = Source::prepare(toolchain)?;
    let key = Key::default()
        .bytes(source.key.hex())
        .files(&host::checkout().join("tests/selftests"))?
        .files(&host::checkout().join("fs/uapi"))?;
    Step::new("selftests", &key)?.once(|step| {
        let arguments = ["-C", "/mnt/amfs/tests/selftests", "OUTPUT=/mnt/out"];
        make(toolchain, &source, step, &arguments)
    })
}

fn make(toolchain: &Toolchain, source: &Source, step: &Step, arguments: &[&str]) -> Result<()> {
    // The selftests get the user ABI of this source instead of the C library's.
    let headers = source.headers(toolchain)?;
    let mounts: [(&str, &Path); 4] = [
        ("linux", &source.tree),
        ("kernel", &headers),
        ("amfs", host::checkout()),
        ("out", step.dir()),
    ];
    step.run(
        toolchain
            .command(&mounts, "make")
            .arg(format!("--jobs={}", host::cpus()))
            .args(["KERNEL_SRC=/mnt/linux", "KERNEL_OBJECTS=/mnt/kernel"])
            .args(arguments),
    )
}

/// A directory that holds the kernel's source as `linux.tar`. The guest is spared decompression.
pub fn kernel_archive(toolchain: &Toolchain) -> Result<PathBuf> {
    let source = Source::prepare(toolchain)?;
    Step::new("linux-archive", &Key::default().bytes(source.key.hex()))?.once(|step| {
        step.run(
            toolchain
                .command(&[("linux", &source.tree), ("out", step.dir())], "tar")
                .args(["--create", "--exclude=.git", "--file=/mnt/out/linux.tar"])
                .args(["--directory=/mnt", "linux"]),
        )
    })
}
