//! What a copy keeps, on any file system.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{ensure, Context, Result};

use crate::compare;
use crate::rig::{expect, mentions, Rig};
use crate::trees::{awkward, noise, posix_acl, set_mode, set_xattr, AWKWARD_NAMES};

/// Files of 57 KB or more are large for two nodes.
pub const RATES: &str = "--block-size 6K --directory-rate 1M --file-rate 1M";

/// Changes what a file holds, but not its size or time.
pub fn rewrite_in_secret(path: &Path) -> Result<()> {
    let status = fs::metadata(path)?;
    noise(path, status.len() as usize)?;
    Ok(File::open(path)?.set_modified(status.modified()?)?)
}

pub fn everything_is_kept(rig: &mut Rig) -> Result<()> {
    awkward(&rig.source)?;
    rig.serve(2, "")?;
    let flags = format!("{RATES} --delete");
    let report = rig.mirror(&format!("{flags} --verify"))?;
    let number = |field: &str| report[field].as_u64().context("no count");
    expect(
        &report,
        "verified",
        number("files")? + number("directories")?,
    )?;
    expect(&rig.run(&flags)?, "files", 0)?;
    for name in AWKWARD_NAMES.map(OsStr::from_bytes) {
        fs::remove_file(rig.source.join(name))?;
    }
    for (index, name) in AWKWARD_NAMES.map(OsStr::from_bytes).iter().enumerate() {
        let dir = rig.at("names").join(name);
        match index % 2 {
            0 => fs::remove_dir_all(dir)?,
            _ => fs::remove_file(dir.join(name))?,
        }
    }
    expect(&rig.mirror(&flags)?, "deleted", 2 * AWKWARD_NAMES.len())
}

pub fn changes_follow(rig: &mut Rig) -> Result<()> {
    let names = [
        "idle/file",
        "secret",
        "mode",
        "xattr",
        "acl",
        "old/deep/file",
        "gone",
        "a/one",
        "b/two",
    ];
    rig.fill(&names, 100)?;
    fs::hard_link(rig.at("b/two"), rig.at("twin"))?;
    rig.mirror("--delete")?;

    rewrite_in_secret(&rig.at("secret"))?;
    set_mode(&rig.at("mode"), 0o600)?;
    set_xattr(&rig.at("xattr"), "user.colour", b"red")?;
    set_xattr(&rig.at("acl"), "system.posix_acl_access", &posix_acl(7))?;
    fs::rename(rig.at("old"), rig.at("a/new"))?;
    fs::remove_file(rig.at("gone"))?;
    fs::hard_link(rig.at("a/one"), rig.at("b/one"))?;
    // The two names become separate files, and are otherwise unchanged.
    let modified = fs::metadata(rig.at("twin"))?.modified()?;
    fs::remove_file(rig.at("twin"))?;
    fs::copy(rig.at("b/two"), rig.at("twin"))?;
    File::open(rig.at("twin"))?.set_modified(modified)?;
    set_mode(&rig.source, 0o555)?;
    let report = rig.mirror("--delete")?;
    expect(&report, "files", 8)?;
    expect(&report, "full_comparison", ())
}

pub fn kinds_change(rig: &mut Rig) -> Result<()> {
    rig.fill(
        &[
            "to-file/inner",
            "to-link/inner",
            "to-directory",
            "target/inner",
        ],
        10,
    )?;
    symlink("target", rig.at("link"))?;
    rig.mirror("")?;
    for name in ["to-file", "to-link"] {
        fs::remove_dir_all(rig.at(name))?;
    }
    for name in ["to-directory", "link"] {
        fs::remove_file(rig.at(name))?;
    }
    rig.fill(&["to-file", "to-directory/inner", "link/inner"], 10)?;
    symlink("target", rig.at("to-link"))?;

    mentions(&rig.start("")?.report(2)?, "problems", "to-file")?;
    ensure!(
        rig.copy.join("to-file/inner").exists(),
        "it deleted without being told to"
    );
    rig.mirror("--delete")?;
    fs::remove_dir_all(rig.at("link"))?;
    symlink("target", rig.at("link"))?;
    rig.mirror("--delete").map(drop)
}

pub fn deleting_is_opt_in(rig: &mut Rig) -> Result<()> {
    rig.fill(&["stays", "dir/stays", "dir/goes", "goes/too"], 10)?;
    for name in AWKWARD_NAMES.map(OsStr::from_bytes) {
        noise(&rig.copy.join("dir").join(name), 10)?;
    }
    rig.run("")?;
    fs::remove_file(rig.at("dir/goes"))?;
    fs::remove_dir_all(rig.at("goes"))?;
    expect(&rig.run("")?, "deleted", 0)?;
    let kept = fs::read_dir(rig.copy.join("dir"))?.count();
    ensure!(kept == AWKWARD_NAMES.len() + 2 && rig.copy.join("goes/too").exists());
    let report = rig.mirror("--delete --accept-source")?;
    expect(&report, "deleted", AWKWARD_NAMES.len() + 2)
}

/// The daemons' logs are the evidence. The batches are so small that workers steal from each other.
pub fn a_directory_goes_to_one_node(rig: &mut Rig) -> Result<()> {
    for n in 0..24 {
        rig.fill(&[&format!("small{}/{n}", n % 3)], 30_000)?;
        rig.fill(&[&format!("large/{n}")], 100_000)?;
    }
    let log = rig.spare.join("log");
    rig.nodes.clear();
    for node in ["x", "y"] {
        let format = format!("transfer logging = yes\nlog format = node={node} %n");
        rig.add_daemon(&format!("{format}\nlog file = {}", log.display()))?;
    }
    rig.mirror(&format!("{RATES} --batch-size 100K"))?;
    let log = fs::read_to_string(log)?;
    for (dir, expected) in [("small0", 1), ("small1", 1), ("small2", 1), ("large", 2)] {
        let writes = |node: &&str| {
            let start = format!("node={node} {dir}/");
            log.lines()
                .any(|line| line.contains(&start) && !line.ends_with('/'))
        };
        let writers = ["x", "y"].into_iter().filter(writes).count();
        ensure!(
            writers == expected,
            "{writers} nodes wrote to {dir}:\n{log}"
        );
    }
    Ok(())
}

/// As the manual describes it.
pub fn the_copy_restores(rig: &mut Rig) -> Result<()> {
    awkward(&rig.source)?;
    rig.serve(1, "")?;
    rig.run("--delete")?;
    rig.source = restore(rig)?;
    rig.refuses("--delete", 1, "--accept-source")?;
    expect(
        &rig.run("--delete --accept-source --assume-copied")?,
        "files",
        0,
    )?;
    rig.fill(&["a/later"], 10)?;
    expect(&rig.mirror("--delete --verify")?, "files", 1)
}

/// Fetches the copy with the manual's commands, which must give the source again.
pub fn restore(rig: &Rig) -> Result<PathBuf> {
    const MANUAL: &str = include_str!("../../../../Documentation/replication.md");
    let restored = rig.source.with_file_name("restored");
    for line in MANUAL.lines().filter(|line| line.starts_with("    rsync ")) {
        let script = line.replace("backup:/srv/copy/ /mnt/pmem", r#""$1" "$2""#);
        ensure!(script != line, "the manual has other paths: {line}");
        let mut shell = Command::new("/bin/sh");
        shell
            .args(["-c", &script, "sh"])
            .arg(Path::new(&rig.nodes[0]).join(""));
        ensure!(shell.arg(&restored).status()?.success(), "rsync failed");
    }
    compare::equal(&rig.source, &restored)?;
    Ok(restored)
}
