//! A copy that is better than its source stays as it is, and a person hears of it.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::PathBuf;

use anyhow::{ensure, Result};

use super::tree::rewrite_in_secret;
use crate::compare;
use crate::rig::{mentions, wait_until, Rig};
use crate::trees::{awkward, noise, set_mode};

/// Puts an empty directory in the source's place, and returns where the source went.
fn replace_source(rig: &Rig) -> Result<PathBuf> {
    let before = rig.source.with_file_name("before");
    fs::rename(&rig.source, &before)?;
    fs::create_dir(&rig.source)?;
    Ok(before)
}

fn lose_state(rig: &Rig) -> Result<()> {
    Ok(fs::remove_dir_all(rig.spare.join("state"))?)
}

pub fn another_source_changes_nothing(rig: &mut Rig) -> Result<()> {
    rig.fill(&["precious", "both"], 10)?;
    rig.mirror("")?;
    let before = replace_source(rig)?;
    rig.fill(&["both"], 10)?;
    for flags in ["", "--delete", "--full", "--assume-copied"] {
        rig.refuses(flags, 1, "another volume or directory")?;
    }
    rig.run("--accept-source --delete --dry-run")?;
    rig.refuses("", 1, "--accept-source")?;
    compare::equal(&before, &rig.copy)?;

    let report = rig.mirror("--delete --accept-source")?;
    mentions(&report, "full_comparison", "another volume")?;
    rig.mirror("--delete").map(drop)
}

/// The machine has died with its state, and its successor starts with an empty volume.
pub fn a_new_machine_overwrites_nothing(rig: &mut Rig) -> Result<()> {
    rig.fill(&["dir/database", "log"], 10)?;
    rig.mirror("")?;
    let before = replace_source(rig)?;
    lose_state(rig)?;
    rig.refuses("--delete", 1, "the source is empty")?;
    rig.fill(&["log"], 10)?;
    rig.refuses("", 1, "would replace log")?;
    fs::remove_file(rig.at("log"))?;
    symlink("elsewhere", rig.at("log"))?;
    rig.refuses("", 1, "would replace log")?;
    fs::remove_file(rig.at("log"))?;
    rig.fill(&["log/inner"], 10)?;
    rig.refuses("", 1, "would replace log")?;
    compare::equal(&before, &rig.copy)?;

    // A harmless run must not lift the protection for a later run that would overwrite files.
    fs::remove_dir_all(rig.at("log"))?;
    rig.fill(&["dir/harmless"], 10)?;
    rig.run("")?;
    rig.refuses("--delete", 1, "would delete")?;
    rig.fill(&["dir/database"], 10)?;
    rig.refuses("", 1, "would replace dir/database")?;
    fs::remove_file(rig.copy.join("dir/harmless"))?;
    compare::same_content(&before, &rig.copy)?;
    rig.mirror("--delete --accept-source").map(drop)
}

pub fn a_lost_state_needs_nobody_if_nothing_differs(rig: &mut Rig) -> Result<()> {
    awkward(&rig.source)?;
    rig.mirror("")?;
    lose_state(rig)?;
    noise(&rig.copy.join(".amfs-replicate-0/0/left"), 10)?;
    fs::create_dir(rig.copy.join("lost+found"))?;
    rig.fill(&["new"], 10)?;
    set_mode(&rig.at("a/plain"), 0o600)?;
    rig.mirror("--delete")?;

    // Only the second name of a file differs, and not in its size or time.
    lose_state(rig)?;
    fs::remove_file(rig.copy.join("b/twin"))?;
    fs::copy(rig.at("b/twin"), rig.copy.join("b/twin"))?;
    rewrite_in_secret(&rig.copy.join("b/twin"))?;
    rig.refuses("", 1, "would replace b/twin")
}

pub fn a_write_only_copy_is_not_overwritten(rig: &mut Rig) -> Result<()> {
    rig.fill(&["file"], 10)?;
    rig.serve(1, "write only = yes")?;
    mentions(&rig.mirror("")?, "notes", "write-only")?;
    lose_state(rig)?;
    rig.fill(&["file"], 10)?;
    rig.refuses("", 1, "would replace file")
}

/// An empty source may be a mount point whose volume is mounted later.
pub fn an_empty_first_source_binds_nothing(rig: &mut Rig) -> Result<()> {
    rig.run("--delete")?;
    replace_source(rig)?;
    rig.fill(&["file"], 10)?;
    rig.mirror("--delete").map(drop)
}

pub fn a_service_stops_only_for_a_person(rig: &mut Rig) -> Result<()> {
    rig.fill(&["first"], 10)?;
    rig.mirror("")?;
    let before = replace_source(rig)?;
    fs::remove_dir(&rig.source)?;
    let mut service = rig.start("--every 100ms")?;
    service.wait_for_error("as the source")?;
    fs::rename(&before, &rig.source)?;
    rig.fill(&["second"], 10)?;
    wait_until("it has resumed", || {
        compare::equal(&rig.source, &rig.copy).is_ok()
    })?;
    replace_source(rig)?;
    service.wait_for_error("another volume or directory")?;
    service.ends_with(3)?;

    fs::write(rig.spare.join("state/catalog"), [7; 10_000])?;
    rig.start("--every 100ms")?.ends_with(3)?;
    lose_state(rig)?;
    rig.serve(1, "hosts deny = *")?;
    rig.start("--every 100ms")?.ends_with(3)?;
    ensure!(rig.copy.join("first").exists());
    Ok(())
}
