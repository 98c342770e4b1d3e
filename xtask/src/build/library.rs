//! libamfs, installed as a user would install it, and the C and C++ programs that use it.

use std::env;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::Result;

use super::debian;
use super::step::{Key, Step};
use crate::host;

/// Returns the prefix of the installation, which has the programs at its top.
pub fn prepare() -> Result<PathBuf> {
    debian::install_on_host(&[
        ("g++", "/usr/bin/c++"),
        ("make", "/usr/bin/make"),
        ("pkgconf", "/usr/bin/pkg-config"),
    ])?;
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
        let make = |directory: &str, settings: &[(&str, &Path)], goal: &str| {
            let mut make = host::command("make");
            make.current_dir(host::checkout().join(directory));
            make.args(["--always-make", &format!("--jobs={}", host::cpus()), goal]);
            for (name, value) in settings {
                make.arg(OsString::from_iter([
                    name.as_ref(),
                    "=".as_ref(),
                    value.as_os_str(),
                ]));
            }
            step.run(&mut make)
        };
        let products = env::var_os("CARGO_TARGET_DIR").unwrap_or("target".into());
        let products = host::checkout().join(products);
        for goal in ["all", "install"] {
            make(
                "lib/c",
                &[("PREFIX", step.dir()), ("CARGO_TARGET_DIR", &products)],
                goal,
            )?;
        }
        make("tests/programs", &[("OUTPUT", step.dir())], "all")
    })
}
