//! Nodes, workers and the command that die, and destinations that cannot hold something.

use std::fs;
use std::os::unix::fs::{chown, symlink, MetadataExt};

use anyhow::{ensure, Context, Result};
use procfs::process::all_processes;
use rustix::process::{kill_process, Pid, Signal};

use super::tree::{restore, RATES};
use crate::compare;
use crate::rig::{expect, mentions, wait_until, Rig, Running, NOBODY};
use crate::trees::{awkward, set_mode};

const FILES: [&str; 4] = ["a/1", "a/2", "b/3", "b/4"];
const SIZE: usize = 600_000;

/// Starts a run in which each file takes a batch and a second, and waits until it is under way.
fn start_slowly(rig: &mut Rig, nodes: usize, more: &str) -> Result<Running> {
    rig.fill(&FILES, SIZE)?;
    rig.serve(nodes, "")?;
    let limit = nodes * SIZE;
    let running = rig.start(&format!(
        "{RATES} --workers 1 --batch-size {SIZE} --bwlimit {limit} {more}"
    ))?;
    rig.wait_for_transfer(0)?;
    Ok(running)
}

/// Counts the files in the copy, and fails if one of them is incomplete.
fn count_whole_files(rig: &Rig) -> Result<usize> {
    let mut count = 0;
    for name in FILES {
        if let Ok(content) = fs::read(rig.copy.join(name)) {
            ensure!(content == fs::read(rig.at(name))?, "{name} is torn");
            count += 1;
        }
    }
    Ok(count)
}

fn wait_for_third_file(rig: &Rig) -> Result<()> {
    wait_until("two files have arrived", || {
        matches!(count_whole_files(rig), Ok(2..))
    })?;
    rig.wait_for_transfer(0)
}

pub fn a_daemon_is_killed(rig: &mut Rig) -> Result<()> {
    let running = start_slowly(rig, 2, "")?;
    rig.daemons.remove(0);
    let report = running.report(0)?;
    mentions(&report, "nodes/0/failure", "Connection refused")?;
    compare::equal(&rig.source, &rig.copy)
}

pub fn the_only_daemon_is_killed(rig: &mut Rig) -> Result<()> {
    let running = start_slowly(rig, 1, "")?;
    wait_for_third_file(rig)?;
    rig.daemons.clear();
    expect(&running.report(2)?, "outcome", "partial")?;
    ensure!(
        count_whole_files(rig)? < FILES.len(),
        "the kill came too late"
    );
    rig.refuses("", 1, "cannot reach the copy")?;
    rig.serve(1, "")?;
    rig.mirror("").map(drop)
}

pub fn a_daemon_hangs(rig: &mut Rig) -> Result<()> {
    let running = start_slowly(rig, 2, "--timeout 2")?;
    rig.daemons[0].signal(Signal::STOP);
    mentions(&running.report(0)?, "nodes/0/failure", "time")?;
    // When the stopped daemon resumes, it must not overwrite a file with an old version.
    rig.fill(&FILES, 10)?;
    rig.nodes.rotate_left(1);
    rig.nodes.pop();
    rig.mirror("")?;
    rig.daemons[0].signal(Signal::CONT);
    std::thread::sleep(std::time::Duration::from_millis(500));
    compare::equal(&rig.source, &rig.copy)
}

pub fn a_worker_is_killed(rig: &mut Rig) -> Result<()> {
    let running = start_slowly(rig, 1, "")?;
    let mut processes = all_processes()?.filter_map(|process| process.ok()?.stat().ok());
    let worker = processes.find(|process| process.ppid as u32 == running.id());
    let worker = worker.and_then(|process| Pid::from_raw(process.pid));
    kill_process(worker.context("no rsync runs")?, Signal::KILL)?;
    expect(&running.report(0)?, "nodes/0/failure", ())?;
    compare::equal(&rig.source, &rig.copy)
}

pub fn the_command_is_killed(rig: &mut Rig) -> Result<()> {
    let running = start_slowly(rig, 1, "")?;
    wait_for_third_file(rig)?;
    drop(running);
    let arrived = count_whole_files(rig)?;
    ensure!(arrived < FILES.len(), "the kill came too late");
    expect(&rig.mirror("")?, "files", FILES.len() - arrived)?;
    let left = fs::read_dir(rig.spare.join("state"))?.count();
    ensure!(left == 2, "the state is more than a catalog and a lock");
    Ok(())
}

pub fn a_node_shows_another_tree(rig: &mut Rig) -> Result<()> {
    rig.fill(&FILES, 100_000)?;
    let other = rig.copy.with_file_name("other");
    fs::create_dir(&other)?;
    rig.nodes.push(other.clone().into());
    mentions(&rig.mirror(RATES)?, "nodes/1/failure", "the same tree")?;
    Ok(fs::remove_dir(other)?)
}

/// Only that file stays due, and what it may have been renamed from is not deleted meanwhile.
pub fn a_file_is_refused(rig: &mut Rig) -> Result<()> {
    rig.fill(&["old"], 10)?;
    rig.serve(1, "exclude = forbidden")?;
    rig.mirror("--delete")?;
    fs::rename(rig.at("old"), rig.at("forbidden"))?;
    rig.fill(&["allowed"], 10)?;
    for files in [1, 0] {
        let report = rig.start("--delete --workers 1")?.report(2)?;
        expect(&report, "files", files)?;
        mentions(&report, "problems", "forbidden")?;
        mentions(&report, "notes", "daemon refused")?;
    }
    ensure!(rig.copy.join("old").exists(), "the only copy was deleted");
    fs::rename(rig.at("forbidden"), rig.at("new"))?;
    rig.mirror("--delete").map(drop)
}

pub fn a_daemon_rewrites_links(rig: &mut Rig) -> Result<()> {
    symlink("/etc", rig.at("link"))?;
    rig.serve(1, "use chroot = no")?;
    mentions(
        &rig.start("")?.report(2)?,
        "problems/link",
        "munge symlinks",
    )?;
    rig.serve(1, "use chroot = no\nmunge symlinks = yes")?;
    rig.run("--verify")?;
    restore(rig).map(drop)
}

fn serve_as_nobody(rig: &mut Rig, settings: &str) -> Result<()> {
    rig.serve(1, &format!("uid = {NOBODY}\ngid = {NOBODY}\n{settings}"))?;
    Ok(chown(&rig.copy, Some(NOBODY), Some(NOBODY))?)
}

pub fn as_root_owners_cannot_be_held(rig: &mut Rig) -> Result<()> {
    rig.fill(&["locked/file", "program"], 10)?;
    chown(rig.at("program"), Some(1234), None)?;
    set_mode(&rig.at("program"), 0o4755)?;
    set_mode(&rig.at("locked"), 0o555)?;
    set_mode(&rig.source, 0o555)?;
    serve_as_nobody(rig, "")?;
    mentions(
        &rig.start("")?.report(2)?,
        "problems/program",
        "--without owners",
    )?;
    compare::same_content(&rig.source, &rig.copy)?;

    rig.run("--without owners --delete")?;
    let mode = fs::metadata(rig.copy.join("program"))?.mode();
    ensure!(
        mode & 0o7777 == 0o755,
        "another user's program has the mode {mode:o}"
    );
    fs::rename(rig.at("locked"), rig.at("moved"))?;
    rig.run("--without owners --delete --verify")?;
    compare::same_content(&rig.source, &rig.copy)
}

pub fn as_root_fake_super_holds_them(rig: &mut Rig) -> Result<()> {
    awkward(&rig.source)?;
    serve_as_nobody(rig, "fake super = yes")?;
    rig.run("--verify --compress")?;
    restore(rig)?;

    let other = rig.copy.with_file_name("other");
    rig.nodes = vec![format!("host:{}", other.display()).into()];
    rig.run(&format!("--verify --fake-super {}", rig.shell("")?))?;
    ensure!(
        fs::metadata(other.join("a/null"))?.is_file(),
        "a real device was made"
    );
    Ok(())
}
