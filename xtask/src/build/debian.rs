//! Debian roots, made by mmdebstrap from the mirror that the host's apt uses.

use std::env;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{ensure, Context, Result};

use super::step::{self, Step};
use crate::host;

pub const SUITE: &str = "trixie";

/// The host's apt settings that decide whether a mirror can be reached and is trusted.
const INHERITED_APT_OPTIONS: [&str; 5] = [
    "Acquire::Check-Valid-Until ",
    "Acquire::Check-Date ",
    "Acquire::Retries ",
    "Acquire::http::",
    "Acquire::https::",
];

/// The packages named in `qemu/<list>`, sorted.
pub fn packages(list: &str) -> Result<Vec<String>> {
    let lines = host::read_list(&host::checkout().join("qemu").join(list))?;
    let mut names: Vec<String> = lines
        .iter()
        .flat_map(|line| line.split_whitespace().map(String::from))
        .collect();
    names.sort();
    Ok(names)
}

/// Writes a root with `packages` to the tar file `archive`, after running the shell script
/// `customize` inside it.
pub fn bootstrap(step: &Step, packages: &[String], customize: &str, archive: &Path) -> Result<()> {
    install_on_host(&[
        ("mmdebstrap", "/usr/bin/mmdebstrap"),
        ("uidmap", "/usr/bin/newuidmap"),
        (
            "debian-archive-keyring",
            "/usr/share/keyrings/debian-archive-keyring.gpg",
        ),
    ])?;
    host::output(namespace().arg("true"))
        .context("cannot create namespaces: allow unprivileged user namespaces, or run as root")?;
    let mode = if host::is_root() { "root" } else { "unshare" };
    let mut mmdebstrap = host::command("mmdebstrap");
    mmdebstrap
        .args(["--variant=apt", "--architectures=amd64", "--format=tar"])
        .arg(format!("--mode={mode}"))
        .arg(format!("--include={}", packages.join(",")))
        .args([
            "--dpkgopt=force-unsafe-io",
            "--dpkgopt=path-exclude=/usr/share/doc/*",
            "--dpkgopt=path-exclude=/usr/share/locale/*",
        ])
        // Backports come from whichever mirror serves the suite.
        .arg(format!(
            "--setup-hook=sed -n 's/ {SUITE} main/ {SUITE}-backports main/p' \
             \"$1/etc/apt/sources.list\" > \"$1/etc/apt/sources.list.d/backports.list\""
        ))
        .arg(r#"--customize-hook=chroot "$1" sh -euc "$AMFS_CUSTOMIZE""#)
        .env("AMFS_CUSTOMIZE", customize);
    for option in host::output(Command::new("apt-config").arg("dump"))?.lines() {
        if INHERITED_APT_OPTIONS.iter().any(|o| option.starts_with(o)) {
            mmdebstrap.arg(format!("--aptopt={option}"));
        }
    }
    File::create(archive)?;
    step.run(mmdebstrap.arg(SUITE).arg(archive).args(mirror()?))
}

/// Unpacks `root.tar` in the step's directory. The files belong to the user, who can then delete the cache.
pub fn extract(step: &Step) -> Result<()> {
    step.run(
        host::command("tar")
            .args(["--extract", "--no-same-owner", "--no-same-permissions"])
            .args(["--exclude=./dev/*", "--file=root.tar"])
            .current_dir(step.dir()),
    )
}

/// A root that has been [extracted](extract).
pub struct Root(pub PathBuf);

impl Root {
    /// Where the host finds the root's file `path`, given without its leading slash.
    pub fn file(&self, path: &str) -> PathBuf {
        self.0.join(path)
    }

    /// Runs `program` inside the root, with each `(name, directory)` of `mounts` at `/mnt/name`.
    pub fn command(&self, mounts: &[(&str, &Path)], program: &str) -> Command {
        let mut command = namespace();
        command.arg(host::checkout().join("qemu/enter"));
        command.arg(&self.0);
        for (name, dir) in mounts {
            command.arg(name).arg(dir);
        }
        command.args(["--", program]);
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

/// The Debian mirror to use. A host that knows none, such as Ubuntu, gets mmdebstrap's default.
fn mirror() -> Result<Option<String>> {
    if let Ok(mirror) = env::var("AMFS_MIRROR") {
        return Ok(Some(mirror));
    }
    let format = "$(LABEL) $(REPO_URI)";
    let targets = host::output(Command::new("apt-get").args(["indextargets", "--format", format]))?;
    Ok(targets
        .lines()
        .filter_map(|target| target.strip_prefix("Debian "))
        .find(|uri| uri.starts_with("http"))
        .map(String::from))
}

/// Installs each of the `(package, file)` pairs whose file the host lacks. Nothing else in xtask
/// needs privilege.
pub fn install_on_host(packages: &[(&str, &str)]) -> Result<()> {
    // apt fails if another apt is running, so take turns.
    let _lock = step::lock(&host::cache("steps")?.join("apt.lock"), "apt")?;
    let missing = packages
        .iter()
        .filter(|(_, file)| !Path::new(file).exists());
    let missing: Vec<&str> = missing.map(|&(package, _)| package).collect();
    if missing.is_empty() {
        return Ok(());
    }

    let advice = format!("install these packages first: {}", missing.join(" "));
    eprintln!("installing on the host: {}", missing.join(" "));
    let install = [&["install", "--yes"], &missing[..]].concat();
    for arguments in [&["update"], &install[..]] {
        let mut apt = Command::new(if host::is_root() { "env" } else { "sudo" });
        let status = apt.arg("apt-get").args(arguments).status();
        // One unreachable repository fails `update`, yet the install may not need it.
        let tolerated = arguments == ["update"];
        ensure!(
            status.context(advice.clone())?.success() || tolerated,
            "{advice}"
        );
    }
    Ok(())
}
