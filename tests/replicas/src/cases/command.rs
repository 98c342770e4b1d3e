//! The flags.

use std::fs;
use std::time::Instant;

use anyhow::{ensure, Context, Result};
use serde_json::json;

use super::tree::{rewrite_in_secret, RATES};
use crate::compare;
use crate::rig::{expect, mentions, wait_until, Rig};
use crate::trees::{noise, set_mode};

pub fn a_dry_run_changes_nothing(rig: &mut Rig) -> Result<()> {
    rig.fill(&["one", "new\nline"], 10)?;
    let report = rig.run("--dry-run --delete")?;
    expect(&report, "plan/batches/0/files/0", "new\\nline")?;
    ensure!(!rig.copy.exists(), "the copy was created");
    expect(&rig.mirror("--delete")?, "files", 2)?;

    fs::rename(rig.at("one"), rig.at("two"))?;
    let text = String::from_utf8(rig.command("--dry-run --delete").output()?.stdout)?;
    ensure!(
        text.contains("\n    two\ndelete one\nplanned; files: 1,"),
        "{text}"
    );
    ensure!(rig.copy.join("one").exists() && !rig.copy.join("two").exists());
    expect(&rig.mirror("--delete")?, "deleted", 1)
}

pub fn verify_finds_damage(rig: &mut Rig) -> Result<()> {
    rig.fill(&["sound", "content", "mode", "link"], 1000)?;
    fs::hard_link(rig.at("link"), rig.at("twin"))?;
    rig.mirror("--delete")?;
    rewrite_in_secret(&rig.copy.join("content"))?;
    set_mode(&rig.copy.join("mode"), 0o777)?;
    fs::remove_file(rig.copy.join("twin"))?;
    fs::copy(rig.at("twin"), rig.copy.join("twin"))?;
    noise(&rig.copy.join("stray"), 1)?;

    let report = rig.start("--delete --verify")?.report(2)?;
    let problems = report["problems"].as_object().context("no problems")?;
    ensure!(
        problems
            .keys()
            .eq([".", "content", "link", "mode", "stray"]),
        "{report}"
    );
    expect(&rig.mirror("--delete --verify")?, "files", 3)?;
    rewrite_in_secret(&rig.copy.join("content"))?;
    rig.mirror("--full").map(drop)
}

pub fn a_lost_copy_is_noticed(rig: &mut Rig) -> Result<()> {
    rig.fill(&["dir/one", "dir/two"], 10)?;
    rig.mirror("")?;
    fs::remove_dir_all(&rig.copy)?;
    mentions(&rig.mirror("")?, "full_comparison", "gone from the copy")?;
    fs::write(rig.spare.join("state/catalog"), [7; 10_000])?;
    rig.refuses("", 1, "remove it")?;
    fs::remove_file(rig.spare.join("state/catalog"))?;
    rewrite_in_secret(&rig.at("dir/one"))?;
    rig.mirror("--accept-source").map(drop)
}

pub fn runs_do_not_overlap(rig: &mut Rig) -> Result<()> {
    rig.fill(&["file"], 8 << 20)?;
    let _first = rig.start("--bwlimit 256K")?;
    rig.wait_for_transfer(0)?;
    rig.refuses("", 1, "another run is in progress")
}

pub fn bandwidth_is_limited(rig: &mut Rig) -> Result<()> {
    rig.fill(&["1", "2", "3", "4"], 512 << 10)?;
    rig.serve(2, "")?;
    let start = Instant::now();
    rig.mirror(&format!("{RATES} --bwlimit 1M"))?;
    ensure!(
        start.elapsed().as_secs_f64() > 1.7,
        "2 MiB took {:?}",
        start.elapsed()
    );
    Ok(())
}

pub fn every_keeps_up(rig: &mut Rig) -> Result<()> {
    rig.refuses("--every 1 --accept-source", 16, "cannot be used with")?;
    rig.fill(&["first"], 10)?;
    let _service = rig.start("--every 200ms --delete")?;
    let has_caught_up = || compare::equal(&rig.source, &rig.copy).is_ok();
    wait_until("the first file arrives", has_caught_up)?;
    fs::rename(rig.at("first"), rig.at("second"))?;
    wait_until("it is renamed", has_caught_up)
}

pub fn bad_input_is_refused(rig: &mut Rig) -> Result<()> {
    for flags in [
        "--workers 0",
        "--bwlimit fast",
        "--every 0",
        "--contention 101",
        "--without all",
    ] {
        rig.refuses(flags, 16, "invalid value")?;
    }
    rig.refuses("--fake-super", 16, "only over ssh")?;
    rig.refuses("--bwlimit 1K", 16, "--bwlimit 2K")?;
    rig.refuses(
        &format!("--staging {}", rig.source.display()),
        1,
        "lies inside",
    )?;
    rig.nodes = vec![rig.copy.join("no/parent").into()];
    rig.refuses("", 1, "No such file or directory")?;
    rig.nodes = vec![rig.at("inner").into()];
    rig.refuses("", 1, "overlap")?;
    rig.serve(1, "read only = yes")?;
    rig.refuses("", 1, "module is read only")?;
    fs::remove_dir(&rig.source)?;
    rig.refuses("", 1, "as the source")
}

pub fn the_probe_sets_the_threshold(rig: &mut Rig) -> Result<()> {
    rig.fill(&["file"], 10)?;
    rig.serve(2, "")?;
    let probed = rig.mirror("")?;
    expect(&probed, "notes", json!([]))?;
    let rate = probed["model"]["file_rate"].as_f64().context("no rate")?;
    ensure!(rate > 1e6 && rate < 1e12 && rate != 583.4e6, "{probed}");
    rig.fill(&["file"], 10)?;
    let remembered = rig.mirror("")?["model"]["file_rate"]
        .as_f64()
        .context("no rate")?;
    ensure!((remembered / rate - 1.0).abs() < 1e-9, "it probed again");
    let paper = "--dry-run --block-size 256000 --directory-rate 86740000 --file-rate 583400000";
    expect(&rig.run(paper)?, "model/large_file_size", 16_357_261)
}
