//! `cargo xtask dist`: the Debian packages. `packaging/` has their control files.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use rustix::{fs::Mode, process::umask};
use walkdir::WalkDir;

use crate::build::{debian, library};
use crate::host::{self, Scratch};

pub const VERSION: &str = env!("CARGO_PKG_VERSION");
const LIBDIR: &str = "usr/lib/x86_64-linux-gnu";

#[derive(clap::Args)]
pub struct Args {
    /// Where to put the packages
    #[arg(long, value_name = "DIR", default_value = "dist")]
    output: PathBuf,
}

pub fn main(args: &Args) -> Result<()> {
    eprintln!("programs: building");
    host::output(host::cargo().args(["build", "--locked", "--release", "--package=amfs-tools"]))?;
    let amfs = host::command(host::products().join("release/amfs"));
    for package in build(amfs, &args.output)? {
        println!("{}", package.display());
    }
    Ok(())
}

/// Packs the program `amfs` and the rest into `output`.
pub fn build(amfs: Command, output: &Path) -> Result<Vec<PathBuf>> {
    debian::install_on_host(&[("dpkg-dev", "/usr/bin/dpkg-shlibdeps")])?;
    umask(Mode::from_raw_mode(0o022));
    fs::create_dir_all(output).with_context(|| format!("cannot create {}", output.display()))?;
    let stage = Scratch::new()?;
    let [tools, shared, development, source] =
        ["amfs-tools", "libamfs1", "libamfs-dev", "amfs-dkms"].map(|name| Package {
            name,
            root: stage.path().join(name),
        });

    Ok(vec![
        tools.seal(Some(&stage_tools(&tools, amfs)?), output)?,
        shared.seal(Some(&stage_library(&shared, &development)?), output)?,
        development.seal(None, output)?,
        stage_source(&source).and_then(|()| source.seal(None, output))?,
    ])
}

/// Returns the program.
fn stage_tools(tools: &Package, mut amfs: Command) -> Result<PathBuf> {
    host::output(
        amfs.args(["install", "--prefix=/usr", "--destdir"])
            .arg(&tools.root),
    )?;
    let share = tools.root.join("usr/share");
    // Debian's zsh looks in the usual place only below /usr/local.
    fs::rename(
        share.join("zsh/site-functions"),
        share.join("zsh/vendor-completions"),
    )?;
    host::output(host::command("gzip").arg("-9nr").arg(share.join("man")))?;
    for name in ["README.md", "Documentation"] {
        tools.copy(name, "usr/share/doc/amfs-tools")?;
    }
    Ok(tools.root.join("usr/bin/amfs"))
}

/// Returns the shared library.
fn stage_library(shared: &Package, development: &Package) -> Result<PathBuf> {
    let libdir = Path::new("/").join(LIBDIR);
    let settings = [
        ("DESTDIR", &*development.root),
        ("PREFIX", Path::new("/usr")),
        ("LIBDIR", &libdir),
    ];
    library::install(&settings, |make| host::output(make).map(drop))?;
    let [from, to] = [development, shared].map(|package| package.root.join(LIBDIR));
    host::output(
        host::command("strip")
            .arg("--strip-debug")
            .arg(from.join("libamfs.a")),
    )?;
    fs::create_dir_all(&to)?;
    fs::rename(from.join("libamfs.so.1"), to.join("libamfs.so.1"))?;
    Ok(to.join("libamfs.so.1"))
}

fn stage_source(source: &Package) -> Result<()> {
    let dir = format!("usr/src/amfs-{VERSION}");
    for name in ["COPYING", "Kbuild", "fs"] {
        source.copy(name, &dir)?;
    }
    let dir = source.root.join(dir);
    fs::remove_dir_all(dir.join("fs/core/tests"))?;
    fill_in("dkms", &dir, &[])
}

/// Copies the files of `packaging/<templates>` to `dir`, with the version and each of `values` in their place.
fn fill_in(templates: &str, dir: &Path, values: &[(&str, &str)]) -> Result<()> {
    for template in host::checkout()
        .join("packaging")
        .join(templates)
        .read_dir()?
    {
        let template = template?;
        let mut text = host::read(&template.path())?.replace("@VERSION@", VERSION);
        for (name, value) in values {
            text = text.replace(name, value);
        }
        let path = dir.join(template.file_name());
        write(&path, &text)?;
        if text.starts_with("#!") {
            fs::set_permissions(path, Permissions::from_mode(0o755))?;
        }
    }
    Ok(())
}

struct Package {
    name: &'static str,
    root: PathBuf,
}

impl Package {
    /// Copies a file or a tree of the checkout into `dir`, without what Kbuild has left there.
    fn copy(&self, name: &str, dir: &str) -> Result<()> {
        for entry in WalkDir::new(host::checkout().join(name)) {
            let entry = entry?;
            let name = entry.file_name().to_string_lossy();
            let is_built = [".o", ".cmd", ".rmeta", "generated.rs"].map(|end| name.ends_with(end));
            let to = (self.root.join(dir)).join(entry.path().strip_prefix(host::checkout())?);
            if entry.file_type().is_file() && !is_built.contains(&true) {
                write(&to, fs::read(entry.path())?)?;
            }
        }
        Ok(())
    }

    /// Strips the `binary`, adds the control files, and makes the archive.
    fn seal(&self, binary: Option<&Path>, output: &Path) -> Result<PathBuf> {
        let libraries = binary.map(strip_and_list_needs).transpose()?;
        let read = |name| host::read(&host::checkout().join(name));
        write(
            &self
                .root
                .join("usr/share/doc")
                .join(self.name)
                .join("copyright"),
            read("packaging/copyright")? + &read("lib/LICENSE-MIT")?,
        )?;

        let mut kib = 0;
        for entry in WalkDir::new(&self.root) {
            kib += entry?.metadata()?.len().div_ceil(1024);
        }
        let values = [
            ("@KIB@", &*kib.to_string()),
            ("@SHLIBS@", libraries.as_deref().unwrap_or_default()),
        ];
        fill_in(self.name, &self.root.join("DEBIAN"), &values)?;

        let control = host::read(&self.root.join("DEBIAN/control"))?;
        let architecture = control
            .lines()
            .find_map(|line| line.strip_prefix("Architecture: "));
        let architecture = architecture.context("the control file names no architecture")?;
        let archive = output.join(format!("{}_{VERSION}_{architecture}.deb", self.name));
        let mut dpkg = host::command("dpkg-deb");
        dpkg.args(["--root-owner-group", "-Zgzip", "--build"]);
        host::output(dpkg.arg(&self.root).arg(&archive))?;
        Ok(archive)
    }
}

/// Returns the packages that a program or a library depends on.
fn strip_and_list_needs(binary: &Path) -> Result<String> {
    host::output(host::command("strip").arg("--strip-unneeded").arg(binary))?;
    // dpkg-shlibdeps runs only in a source package.
    let source = Scratch::new()?;
    write(&source.path().join("debian/control"), "Source: amfs\n")?;
    let mut shlibdeps = host::command("dpkg-shlibdeps");
    let found = host::output(shlibdeps.current_dir(source.path()).arg("-O").arg(binary))?;
    let needs = found.trim().strip_prefix("shlibs:Depends=");
    Ok(needs.context("dpkg-shlibdeps found no library")?.to_owned())
}

fn write(path: &Path, content: impl AsRef<[u8]>) -> Result<()> {
    fs::create_dir_all(path.parent().context("a file has no directory")?)?;
    Ok(fs::write(path, content)?)
}
