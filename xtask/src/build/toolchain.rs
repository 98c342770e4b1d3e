//! The toolchain root: the compilers that build the kernel and the module, and QEMU.

use std::fs;
use std::ops::Deref;
use std::process::Command;

use anyhow::Result;

use super::debian::{self, Root};
use super::source;
use super::step::{Key, Step};
use crate::host;

/// Records the versions that compiled code depends on.
const RECORD_COMPILERS: &str = "dpkg-query --show gcc binutils rustc bindgen > /compilers";

pub struct Toolchain(Root);

impl Deref for Toolchain {
    type Target = Root;

    fn deref(&self) -> &Root {
        &self.0
    }
}

impl Toolchain {
    pub fn prepare() -> Result<Self> {
        let mut packages = debian::packages("toolchain.packages")?;
        packages.extend(source::package());
        let key = Key::default()
            .bytes(debian::SUITE)
            .bytes(packages.join(" "));
        let root = Step::new("toolchain", &key)?.once(|step| {
            let archive = step.dir().join("root.tar");
            debian::bootstrap(step, &packages, RECORD_COMPILERS, &archive)?;
            debian::extract(step)?;
            Ok(fs::remove_file(archive)?)
        })?;
        Ok(Self(Root(root)))
    }

    /// The compilers' versions. Adding another package to the root leaves them the same.
    pub fn compilers(&self) -> Result<String> {
        host::read(&self.file("compilers"))
    }

    /// Runs the root's `/usr/bin/<program>` as a plain host process, on the root's own libraries.
    /// It sees the host's paths and devices, and a signal reaches it directly.
    pub fn host_command(&self, program: &str) -> Command {
        let libraries = self.file("usr/lib/x86_64-linux-gnu");
        let mut command = host::command(libraries.join("ld-linux-x86-64.so.2"));
        command.arg("--library-path").arg(libraries);
        command.arg(self.file("usr/bin").join(program));
        command
    }
}
