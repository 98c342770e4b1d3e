//! The guest's kernel: unpatched Linux, configured from `qemu/kernel.config`.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;

use anyhow::{ensure, Context, Result};

use super::step::{Key, Step};
use super::toolchain::Toolchain;
use crate::host;

const SERIES: &str = "7.3";

/// Which of the two kernels is built and booted.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Flavour {
    #[default]
    Plain,
    /// With the checkers and the fault injection of `qemu/debug.config`.
    Debug,
}

static FLAVOUR: OnceLock<Flavour> = OnceLock::new();

impl Flavour {
    /// Makes this the flavour of the whole process. The first call decides.
    pub fn choose(self) {
        FLAVOUR.get_or_init(|| self);
    }

    pub fn chosen() -> Self {
        FLAVOUR.get().copied().unwrap_or_default()
    }

    /// By how much the deadlines of its guests are stretched.
    pub fn slowdown(self) -> u32 {
        match self {
            Self::Plain => 1,
            Self::Debug => 8,
        }
    }
}

/// The Debian package with the source, unless the user supplies a tree or a tarball.
pub fn source_package() -> Option<String> {
    match host::env_path("AMFS_KERNEL") {
        Some(_) => None,
        None => Some(format!("linux-source-{SERIES}")),
    }
}

/// The tarball or tree that the kernel's source comes from.
pub fn origin(toolchain: &Toolchain) -> Result<PathBuf> {
    let origin = host::env_path("AMFS_KERNEL")
        .unwrap_or_else(|| toolchain.file(&format!("usr/src/linux-source-{SERIES}.tar.xz")));
    fs::canonicalize(&origin).with_context(|| format!("no kernel source at {}", origin.display()))
}

pub struct Kernel {
    pub source: PathBuf,
    /// Kbuild's output directory.
    pub objects: PathBuf,
    /// Changes whenever what is built against this kernel must be built again.
    pub version: String,
}

impl Kernel {
    pub fn prepare(toolchain: &Toolchain) -> Result<Self> {
        let origin = origin(toolchain)?;
        let origin_key = Key::default().files(&origin)?;
        let source = if origin.is_dir() {
            origin
        } else {
            unpack(toolchain, &origin, &origin_key)?
        };
        check_series(&source)?;

        let options = requested_options()?;
        let key = Key::default()
            .bytes(toolchain.compilers()?)
            .path(source.strip_prefix(host::cache("")?).unwrap_or(&source))
            .bytes(options.join("\n"));
        let step = Step::new("kernel", &key)?;
        let kernel = Self {
            source,
            objects: step.dir().to_owned(),
            version: key.bytes(origin_key.hex()).hex(),
        };
        step.update(&origin_key, |step| kernel.build(toolchain, step, &options))?;
        Ok(kernel)
    }

    pub fn image(&self) -> PathBuf {
        self.objects.join("arch/x86/boot/bzImage")
    }

    /// A parallel `make` that sees the source at `/mnt/linux`, the objects at `/mnt/kernel`, and
    /// `mounts`.
    pub fn make(&self, toolchain: &Toolchain, mounts: &[(&str, &Path)]) -> Command {
        let own = [("linux", &*self.source), ("kernel", &*self.objects)];
        let mut make = toolchain.command(&[&own, mounts].concat(), "make");
        make.arg("--no-print-directory");
        make.arg(format!("--jobs={}", host::cpus()));
        if Flavour::chosen() == Flavour::Debug {
            make.arg("CC=clang");
        }
        make
    }

    fn build(&self, toolchain: &Toolchain, step: &Step, options: &[String]) -> Result<()> {
        let kbuild = |goals: &[&str]| {
            let mut make = self.make(toolchain, &[]);
            step.run(make.args(["-C", "/mnt/linux", "O=/mnt/kernel"]).args(goals))
        };
        fs::write(self.objects.join("requested"), options.join("\n") + "\n")?;
        kbuild(&["KCONFIG_ALLCONFIG=/mnt/kernel/requested", "allnoconfig"])?;
        let dropped = dropped_options(options, &host::read(&self.objects.join(".config"))?);
        ensure!(
            dropped.is_empty(),
            "these options are unknown or lack a dependency: {}",
            dropped.join(" ")
        );
        // `headers` gives the selftests this kernel's user ABI instead of the C library's.
        kbuild(&["bzImage", "modules", "headers"])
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
        "{} is Linux {found}, and AMFS needs {SERIES}",
        source.display()
    );
    Ok(())
}

fn requested_options() -> Result<Vec<String>> {
    let mut options = host::read_list(&host::checkout().join("qemu/kernel.config"))?;
    let debug = Flavour::chosen() == Flavour::Debug;
    let debug = debug.then(|| host::checkout().join("qemu/debug.config"));
    for fragment in debug
        .into_iter()
        .chain(host::env_path("AMFS_KERNEL_CONFIG"))
    {
        for option in host::read_list(&fragment)? {
            options.retain(|old| old.split('=').next() != option.split('=').next());
            options.push(option);
        }
    }
    options.sort();
    Ok(options)
}

/// The options that Kconfig silently left out of `config`.
fn dropped_options<'a>(options: &'a [String], config: &str) -> Vec<&'a str> {
    let holds = |option: &str| match option.strip_suffix("=n") {
        Some(name) => !config.contains(&format!("\n{name}=")),
        None => config.lines().any(|line| line == option),
    };
    let options = options.iter().map(String::as_str);
    options.filter(|option| !holds(option)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn options_that_kconfig_ignored_are_found() {
        let config = "#\nCONFIG_A=y\n# CONFIG_B is not set\nCONFIG_C=8\nCONFIG_D=y\n";
        let options = ["A=y", "B=y", "B=n", "C=4", "D=n"].map(|o| format!("CONFIG_{o}"));
        assert_eq!(
            dropped_options(&options, config),
            ["CONFIG_B=y", "CONFIG_C=4", "CONFIG_D=n"]
        );
    }
}
