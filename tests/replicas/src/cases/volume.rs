//! What only a source on AMFS has: sections, and the list of changes.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::process::Command;
use std::time::{Duration, Instant};

use amfs_abi::{fabort, fbegin, fbegin_repeat, PAGE};
use amfs_mapping::Mapping;
use anyhow::{ensure, Result};
use serde_json::json;

use crate::rig::{expect, mentions, Rig};
use crate::trees::{set_mode, set_xattr};

fn open(rig: &Rig, name: &str) -> Result<File> {
    Ok(File::options().read(true).write(true).open(rig.at(name))?)
}

fn holds(rig: &Rig, name: &str, content: &[u8]) -> Result<()> {
    let found = fs::read(rig.copy.join(name))?;
    ensure!(
        found == content,
        "the copy of {name} is \"{}\"",
        found[..found.len().min(40)].escape_ascii()
    );
    Ok(())
}

pub fn only_commits_are_sent(rig: &mut Rig) -> Result<()> {
    for name in ["once", "repeating"] {
        fs::write(rig.at(name), "first")?;
    }
    let (once, repeating) = (open(rig, "once")?, open(rig, "repeating")?);
    fbegin(&once)?;
    once.write_all_at(b"never committed", 0)?;
    // What another process leaves in a section makes `syncfs` fail.
    let mut other = Command::new("truncate");
    ensure!(other.arg("-s99").arg(rig.at("once")).status()?.success());
    fbegin_repeat(&repeating)?;
    repeating.write_all_at(b"second", 0)?;
    repeating.sync_all()?;
    repeating.write_all_at(b"the third", 0)?;
    expect(&rig.run("")?, "method", "changes")?;
    holds(rig, "once", b"first")?;
    holds(rig, "repeating", b"second")?;

    fabort(&once)?;
    repeating.sync_all()?;
    rig.mirror("")?;
    holds(rig, "repeating", b"the third")
}

/// `syncfs` tells the whole login session of writes that an abort has discarded.
pub fn lost_writes_stop_no_run(rig: &mut Rig) -> Result<()> {
    fs::write(rig.at("file"), "first")?;
    let file = open(rig, "file")?;
    fbegin(&file)?;
    let mut other = Command::new("truncate");
    ensure!(other.arg("-s99").arg(rig.at("file")).status()?.success());
    fabort(&file)?;
    mentions(&rig.mirror("--verify")?, "notes", "writes were lost")?;
    holds(rig, "file", b"first")?;
    expect(&rig.run("")?, "notes", json!([]))
}

/// Changes that leave `stat` as it was, beside those of `tree::changes_follow`.
pub fn nothing_is_missed(rig: &mut Rig) -> Result<()> {
    rig.fill(&["mapped", "rich/listed", "rich/plain", "idle"], PAGE)?;
    let file = open(rig, "mapped")?;
    let mapping = Mapping::shared(&file, PAGE)?;
    mapping.store(0, 1);
    rig.mirror("")?;

    mapping.store(0, 2);
    // One entry that lets user 7 read, in XDR. New files inherit that of the directory.
    for (name, flags) in [("rich/listed", 0u32), ("rich", 3)] {
        let words = [1, 0, flags, 1, 1, u32::from_be_bytes(*b"7\0\0\0")];
        set_xattr(
            &rig.at(name),
            "system.nfs4_acl",
            &words.map(u32::to_be_bytes).concat(),
        )?;
    }
    set_mode(&rig.at("rich/plain"), 0o640)?;
    let report = rig.mirror("")?;
    expect(&report, "files", 3)?;
    expect(&report, "full_comparison", ())
}

/// A file that is rewritten in each commit arrives as one version, and no commit waits for rsync.
pub fn a_writer_goes_on(rig: &mut Rig) -> Result<()> {
    const SIZE: usize = 1 << 20;
    fs::write(rig.at("file"), vec![1; SIZE])?;
    let file = open(rig, "file")?;
    fbegin_repeat(&file)?;
    let running = rig.start("--bwlimit 256K")?;
    let (mut commits, mut longest) = (0, Duration::ZERO);
    std::thread::scope(|scope| {
        let ended = scope.spawn(|| running.report(0));
        while !ended.is_finished() {
            let start = Instant::now();
            for offset in (0..SIZE).step_by(SIZE / 8) {
                file.write_all_at(&[(commits % 250 + 2) as u8; SIZE / 8], offset as u64)?;
            }
            file.sync_all()?;
            (commits, longest) = (commits + 1, longest.max(start.elapsed()));
        }
        ended
            .join()
            .map_err(|_| anyhow::anyhow!("a thread panicked"))?
    })?;
    ensure!(
        longest < Duration::from_secs(2),
        "of {commits} commits, one took {longest:?}"
    );
    let first = fs::read(rig.copy.join("file"))?[0];
    holds(rig, "file", &vec![first; SIZE])
}

pub fn an_ordinary_user_walks(rig: &mut Rig) -> Result<()> {
    rig.fill(&["locked/idle"], 10)?;
    fs::write(rig.at("file"), "first")?;
    set_mode(&rig.at("locked"), 0o500)?;
    rig.drop_privileges()?;
    let file = open(rig, "file")?;
    fbegin(&file)?;
    file.write_all_at(b"later", 0)?;
    let report = rig.run("")?;
    expect(&report, "method", "walk")?;
    mentions(&report, "notes", "CAP_SYS_ADMIN")?;
    holds(rig, "file", b"first")?;

    file.sync_all()?;
    rig.fill(&["foreign"], 10)?;
    let report = rig.start("")?.report(2)?;
    expect(&report, "files", 1)?;
    mentions(&report, "problems/foreign", "its owner or root")?;
    holds(rig, "file", b"later")
}
