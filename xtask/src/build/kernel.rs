//! The guest's kernel: unpatched Linux, which is either Debian's or configured from `qemu/kernel.config`.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;

use anyhow::{ensure, Result};
use clap::ValueEnum;

use super::source::{Source, SERIES};
use super::step::{Key, Step};
use super::stock::Stock;
use super::toolchain::Toolchain;
use crate::host;

/// Which kernel is booted.
#[derive(Clone, Copy, Default, PartialEq, ValueEnum)]
pub enum Flavour {
    /// A small one that xtask builds
    #[default]
    Plain,
    /// The same with lockdep, KASAN, kmemleak and fault injection
    Debug,
    /// Debian's Linux 7.3
    Stock,
    /// Debian's Linux 7.2
    #[value(name = "stock-7.2")]
    OlderStock,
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
        if self == Self::Debug {
            8
        } else {
            1
        }
    }
}

pub enum Kernel {
    Built(Built),
    Stock(Stock),
}

impl Kernel {
    pub fn prepare(toolchain: &Toolchain, flavour: Flavour) -> Result<Self> {
        match flavour {
            Flavour::Plain | Flavour::Debug => Built::prepare(toolchain).map(Self::Built),
            Flavour::Stock => Stock::prepare(SERIES).map(Self::Stock),
            Flavour::OlderStock => Stock::prepare("7.2").map(Self::Stock),
        }
    }

    /// Changes whenever what is built against this kernel must be built again.
    pub fn version(&self) -> &str {
        match self {
            Self::Built(built) => &built.version,
            Self::Stock(stock) => &stock.version,
        }
    }

    pub fn image(&self) -> PathBuf {
        match self {
            Self::Built(built) => built.objects.join("arch/x86/boot/bzImage"),
            Self::Stock(stock) => stock.image(),
        }
    }

    /// A parallel `make` of modules for this kernel, which sees `mounts`.
    pub fn make(&self, toolchain: &Toolchain, mounts: &[(&str, &Path)]) -> Command {
        match self {
            Self::Built(built) => {
                let mut make = built.make(toolchain, mounts);
                make.args(["-C", "/mnt/kernel"]);
                make
            }
            Self::Stock(stock) => stock.make(mounts),
        }
    }
}

/// A kernel that xtask has built.
pub struct Built {
    pub source: PathBuf,
    /// Kbuild's output directory.
    pub objects: PathBuf,
    version: String,
}

impl Built {
    pub fn prepare(toolchain: &Toolchain) -> Result<Self> {
        let Source {
            tree: source,
            key: origin_key,
        } = Source::prepare(toolchain)?;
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

    /// A parallel `make` that sees the source at `/mnt/linux`, the objects at `/mnt/kernel`, and
    /// `mounts`.
    fn make(&self, toolchain: &Toolchain, mounts: &[(&str, &Path)]) -> Command {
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
        kbuild(&["bzImage", "modules"])
    }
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
