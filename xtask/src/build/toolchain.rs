//! The toolchain root: the compilers that build the kernel and the module, and QEMU.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use super::step::{Key, Step};
use super::{debian, kernel};
use crate::host;

/// Records the versions that compiled code depends on.
const RECORD_COMPILERS: &str = "dpkg-query --show gcc binutils rustc bindgen > /compilers";

pub struct Toolchain {
    root: PathBuf,
}

impl Toolchain {
    pub fn prepare() -> Result<Self> {
        let mut packages = debian::packages("toolchain.packages")?;
        packages.extend(kernel::source_package());
        let key = Key::default()
            .bytes(debian::SUITE)
            .bytes(packages.join(" "));
        let root = Step::new("toolchain", &key)?.once(|step| {
            host::output(namespace().arg("true")).context(
                "cannot create namespaces: allow unprivileged user namespaces, or run as root",
            )?;
            let archive = step.dir().join("root.tar");
            debian::bootstrap(step, &packages, RECORD_COMPILERS, &archive)?;
            // The files belong to the user, who can then delete the cache.
            step.run(
                host::command("tar")
                    .args(["--extract", "--no-same-owner", "--no-same-permissions"])
                    .args(["--exclude=./dev/*", "--file=root.tar"])
                    .current_dir(step.dir()),
            )?;
            Ok(fs::remove_file(archive)?)
        })?;
        Ok(Self { root })
    }

    /// Where the host finds the root's file `path`, given without its leading slash.
    pub fn file(&self, path: &str) -> PathBuf {
        self.root.join(path)
    }

    /// The compilers' versions. Adding another package to the root leaves them the same.
    pub fn compilers(&self) -> Result<String> {
        host::read(&self.file("compilers"))
    }

    /// Runs `program` inside the root, with each `(name, directory)` of `mounts` at `/mnt/name`.
    pub fn command(&self, mounts: &[(&str, &Path)], program: &str) -> Command {
        let mut command = namespace();
        command.arg(host::checkout().join("qemu/enter"));
        command.arg(&self.root);
        for (name, dir) in mounts {
            command.arg(name).arg(dir);
        }
        command.args(["--", program]);
        command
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

/// New mount and PID namespaces, so that mounts and processes all end with the command.
fn namespace() -> Command {
    let mut unshare = host::command("unshare");
    if !host::is_root() {
        unshare.arg("--map-root-user");
    }
    unshare.args(["--mount", "--pid", "--kill-child"]);
    unshare
}
