//! amfs.ko, built by Kbuild from the checkout.

use std::fs;
use std::path::PathBuf;

use anyhow::Result;

use super::kernel::Kernel;
use super::step::{self, Key, Step};
use super::toolchain::Toolchain;
use crate::host;

const LAST_GOOD: &str = "last-good/amfs.ko";

/// Makes a warning of clippy or of objtool fail the build.
const STRICT: [&str; 2] = ["CLIPPY=1", "CONFIG_OBJTOOL_WERROR=y"];

pub struct Module<'a> {
    pub toolchain: &'a Toolchain,
    pub kernel: &'a Kernel,
}

impl Module<'_> {
    /// Where the last module that built is kept.
    pub fn last_good(&self) -> Result<PathBuf> {
        Ok(self.step("module")?.dir().join(LAST_GOOD))
    }

    pub fn build(&self) -> Result<()> {
        self.publish("module", &[])
    }

    pub fn last_good_tracing(&self) -> Result<PathBuf> {
        Ok(self.step("module-trace")?.dir().join(LAST_GOOD))
    }

    /// Builds the test module that records its stores. Clippy compiles it, which saves a build.
    pub fn build_tracing(&self) -> Result<()> {
        self.publish(
            "module-trace",
            &[&STRICT[..], &["CONFIG_AMFS_TRACE=y"]].concat(),
        )
    }

    /// Builds under clippy, in a separate directory. Kbuild would otherwise rebuild every object on
    /// each switch between clippy and rustc.
    pub fn lint(&self) -> Result<()> {
        let step = self.step("module-clippy")?;
        step.update(&sources()?, |step| self.make(step, &STRICT))?;
        Ok(())
    }

    fn publish(&self, name: &'static str, options: &[&str]) -> Result<()> {
        self.step(name)?.update(&sources()?, |step| {
            self.make(step, options)?;
            let dir = step.dir();
            step::publish(&dir.join("objects/amfs.ko"), &dir.join(LAST_GOOD))
        })?;
        Ok(())
    }

    fn step(&self, name: &'static str) -> Result<Step> {
        let key = Key::default().bytes(self.kernel.version());
        Step::new(name, &key.path(host::checkout()))
    }

    fn make(&self, step: &Step, options: &[&str]) -> Result<()> {
        let objects = step.dir().join("objects");
        fs::create_dir_all(&objects)?;
        let mounts = [("amfs", host::checkout()), ("out", &objects)];
        step.run(
            self.kernel
                .make(self.toolchain, &mounts)
                .args(["M=/mnt/amfs", "MO=/mnt/out"])
                .args(options)
                .arg("modules"),
        )
    }
}

fn sources() -> Result<Key> {
    Key::default()
        .files(&host::checkout().join("Kbuild"))?
        .files(&host::checkout().join("fs"))
}
