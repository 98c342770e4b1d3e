//! libamfs, installed as a user would install it, and the C and C++ programs that use it.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use super::debian;
use super::step::{self, Key, Step};
use crate::host;

/// Returns the prefix of the installation, which has the programs at its top.
pub fn prepare() -> Result<PathBuf> {
    debian::install_on_host(&[("g++", "/usr/bin/c++"), ("pkgconf", "/usr/bin/pkg-config")])?;
    let mut sources = Key::default();
    for path in [
        "Cargo.lock",
        "fs/uapi",
        "lib",
        "tests/programs/c",
        "tests/programs/Makefile",
        "tools/abi",
    ] {
        sources = sources.files(&host::checkout().join(path))?;
    }
    let step = Step::new("library", &Key::default().path(host::checkout()))?;
    step.update(&sources, |step| {
        install(&[("PREFIX", step.dir())], |make| step.run(make))?;
        step.run(make("tests/programs", &[("OUTPUT", step.dir())]).arg("all"))
    })
}

/// Builds and installs the library, with `run` to run each `make`.
pub fn install(settings: &[(&str, &Path)], run: impl Fn(&mut Command) -> Result<()>) -> Result<()> {
    debian::install_on_host(&[("make", "/usr/bin/make")])?;
    let products = host::products();
    // Every installation is linked in the same place.
    let _lock = step::lock(&host::cache("steps")?.join("libamfs.lock"), "libamfs")?;
    let settings = [settings, &[("CARGO_TARGET_DIR", &*products)]].concat();
    ["all", "install"]
        .into_iter()
        .try_for_each(|goal| run(make("lib/c", &settings).arg(goal)))
}

fn make(directory: &str, settings: &[(&str, &Path)]) -> Command {
    let mut make = host::command("make");
    make.current_dir(host::checkout().join(directory));
    make.args(["--always-make", &format!("--jobs={}", host::cpus())]);
    for (name, value) in settings {
        make.arg(OsString::from_iter([
            name.as_ref(),
            "=".as_ref(),
            value.as_os_str(),
        ]));
    }
    make
}
