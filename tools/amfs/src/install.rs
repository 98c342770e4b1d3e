// SPDX-License-Identifier: GPL-2.0

//! `amfs install`: puts the program and what belongs to it where the system looks for them. Cargo
//! installs one file, and cannot give it a name with a dot.

use crate::{fsck, mkfs, Command};
use anyhow::{ensure, Context, Result};
use clap::CommandFactory;
use clap_complete::Shell;
use std::fs::{self, Permissions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{symlink, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

/// Each file that is installed as text, with its place below the prefix.
const TEXTS: [(&str, &str); 9] = [
    (
        "lib/udev/rules.d/61-amfs.rules",
        include_str!("../share/61-amfs.rules"),
    ),
    (
        "lib/systemd/system/amfs-wait@.service",
        include_str!("../share/amfs-wait@.service"),
    ),
    (
        "lib/systemd/system/amfs-tier@.service",
        include_str!("../../tier/amfs-tier@.service"),
    ),
    (
        "lib/systemd/system/amfs-replicate@.service",
        include_str!("../../replicate/amfs-replicate@.service"),
    ),
    (
        "lib/dracut/modules.d/90amfs/module-setup.sh",
        include_str!("../share/dracut/module-setup.sh"),
    ),
    (
        "share/initramfs-tools/hooks/amfs",
        include_str!("../share/initramfs-tools/hook"),
    ),
    (
        "share/initramfs-tools/scripts/local-premount/amfs",
        include_str!("../share/initramfs-tools/local-premount"),
    ),
    (
        "share/selinux/packages/amfs.cil",
        include_str!("../share/amfs.cil"),
    ),
    ("share/man/man5/amfs.5", include_str!("../share/amfs.5")),
];

/// Installs this program with mkfs.amfs, fsck.amfs, the manual pages, the shell completions, and
/// the files for udev, systemd, the initramfs and SELinux.
#[derive(clap::Parser)]
pub struct Options {
    /// Where the files go.
    #[arg(long, value_name = "DIR", default_value = "/usr/local")]
    prefix: String,
    /// Put the prefix below this directory, to make a package.
    #[arg(long, value_name = "DIR", default_value = "/")]
    destdir: PathBuf,
    /// Remove those files instead.
    #[arg(long)]
    uninstall: bool,
}

enum Content {
    Program,
    /// A symbolic link with this target.
    Link(&'static str),
    Text(Vec<u8>),
}

pub fn run(options: &Options) -> Result<ExitCode> {
    // The udev rule and the systemd units contain the program's path, and quote differently. So
    // allow only characters that need no quoting.
    let is_plain = |letter: char| letter.is_alphanumeric() || "/._-+".contains(letter);
    let prefix = &options.prefix;
    ensure!(
        prefix.starts_with('/') && prefix.chars().all(is_plain),
        "the prefix must start with a slash, and have only letters, digits and /._-+"
    );
    let top = options.destdir.join(prefix.trim_start_matches('/'));
    for (name, content) in files(&format!("{}/bin/amfs", prefix.trim_end_matches('/')))? {
        let path = top.join(name);
        if options.uninstall {
            remove(&path).with_context(|| format!("cannot remove {path:?}"))?;
        } else {
            place(&path, &content).with_context(|| format!("cannot install {path:?}"))?;
        }
    }
    let done = if options.uninstall {
        "Removed from"
    } else {
        "Installed in"
    };
    writeln!(
        io::stdout(),
        "{done} {top:?}. To update /dev/disk, run: udevadm trigger --subsystem-match=block"
    )?;
    Ok(ExitCode::SUCCESS)
}

fn files(program: &str) -> io::Result<Vec<(String, Content)>> {
    // Where sbin is itself a link to bin, these links still lead to the program.
    let mut files = vec![
        ("bin/amfs".into(), Content::Program),
        ("sbin/mkfs.amfs".into(), Content::Link("../bin/amfs")),
        ("sbin/fsck.amfs".into(), Content::Link("../bin/amfs")),
        (
            "lib/systemd/system-generators/amfs-generator".into(),
            Content::Link("../../../bin/amfs"),
        ),
    ];
    for (name, text) in TEXTS {
        files.push((
            name.into(),
            Content::Text(text.replace("@AMFS@", program).into()),
        ));
    }
    for command in [
        Command::command(),
        mkfs::Options::command().name("mkfs.amfs"),
        fsck::Options::command().name("fsck.amfs"),
    ] {
        let mut command = command.disable_help_subcommand(true);
        command.build();
        add_pages(&mut files, &command)?;
        add_completions(&mut files, &mut command);
    }
    Ok(files)
}

fn add_pages(files: &mut Vec<(String, Content)>, command: &clap::Command) -> io::Result<()> {
    let source = concat!("AMFS ", env!("CARGO_PKG_VERSION"));
    let page = clap_mangen::Man::new(command.clone())
        .section("8")
        .source(source);
    let mut text = Vec::new();
    page.render(&mut text)?;
    text.extend(b".SH SEE ALSO\n.BR amfs (5)\n");
    files.push((
        format!("share/man/man8/{}", page.get_filename()),
        Content::Text(text),
    ));
    (command.get_subcommands()).try_for_each(|command| add_pages(files, command))
}

fn add_completions(files: &mut Vec<(String, Content)>, command: &mut clap::Command) {
    let name = command.get_name().to_owned();
    for (shell, path) in [
        (
            Shell::Bash,
            format!("share/bash-completion/completions/{name}"),
        ),
        (
            Shell::Fish,
            format!("share/fish/vendor_completions.d/{name}.fish"),
        ),
        (Shell::Zsh, format!("share/zsh/site-functions/_{name}")),
    ] {
        let mut text = Vec::new();
        clap_complete::generate(shell, command, &name, &mut text);
        files.push((path, Content::Text(text)));
    }
}

/// Replaces the file in one step, as it may be the running program.
fn place(path: &Path, content: &Content) -> io::Result<()> {
    let dir = path.parent().ok_or(ErrorKind::InvalidInput)?;
    fs::create_dir_all(dir)?;
    let write = |new: &Path, bytes: &[u8], mode| {
        fs::File::create_new(new)?.write_all(bytes)?;
        fs::set_permissions(new, Permissions::from_mode(mode))
    };
    let new = tempfile::Builder::new().make_in(dir, |new| match content {
        Content::Program => write(new, &fs::read("/proc/self/exe")?, 0o755),
        Content::Link(target) => symlink(target, new),
        Content::Text(text) if text.starts_with(b"#!") => write(new, text, 0o755),
        Content::Text(text) => write(new, text, 0o644),
    })?;
    Ok(new.persist(path)?)
}

fn remove(path: &Path) -> io::Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        removed => removed,
    }
}
