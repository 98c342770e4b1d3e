//! Rich ACLs. The source is on AMFS with `acl=rich`, and the caller is root.

use std::fs::{self, File};
use std::os::unix::fs::{chown, OpenOptionsExt};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use anyhow::{ensure, Result};
use rustix::fs::{getxattr, removexattr};
use serde_json::json;
use walkdir::WalkDir;

use super::tree::restore;
use crate::compare;
use crate::rig::{expect, mentions, Rig};
use crate::trees::{posix_acl, set_mode, set_xattr};

const OWNER: u32 = 1001;
/// The entries let the first in, and keep the second out.
const USERS: [u32; 2] = [1002, 1003];
const TEAM: &str = "D:fd:1003:rwax,A::OWNER@:RWX,A:fd:1002:RWX,A:fd:GROUP@:RX,A:fd:EVERYONE@:RX";
const REPORT: &str = "D::1003:rwa,A::OWNER@:RW,A::1002:RW,A::GROUP@:R,A::EVERYONE@:R";

fn set_acl(path: &Path, entries: &str) -> Result<()> {
    let mut command = Command::new("nfs4_setfacl");
    ensure!(command.args(["-s", entries]).arg(path).status()?.success());
    Ok(())
}

/// Files and directories with ACLs that were set, inherited, and limited by `chmod`, and some
/// without any in a directory that passes its own on.
fn plant(rig: &Rig) -> Result<()> {
    rig.fill(
        &[
            "set",
            "limited",
            "team/plain",
            "team/posix",
            "team/bare/file",
            "closed/file",
        ],
        10,
    )?;
    set_xattr(
        &rig.at("team/posix"),
        "system.posix_acl_access",
        &posix_acl(7),
    )?;
    for (name, entries) in [
        ("set", REPORT),
        ("limited", REPORT),
        ("team", TEAM),
        ("closed", TEAM),
        ("", TEAM),
    ] {
        set_acl(&rig.at(name), entries)?;
    }
    rig.fill(
        &["team/inherited", "team/sub/file", "team/read-only/file"],
        10,
    )?;
    File::options()
        .write(true)
        .create_new(true)
        .mode(0o600)
        .open(rig.at("team/private"))?;
    fs::hard_link(rig.at("limited"), rig.at("team/twin"))?;
    for (name, mode) in [
        ("limited", 0o640),
        ("closed", 0o2750),
        ("team/read-only", 0o555),
    ] {
        set_mode(&rig.at(name), mode)?;
    }
    for entry in WalkDir::new(&rig.source) {
        chown(entry?.path(), Some(OWNER), Some(OWNER))?;
    }
    Ok(())
}

/// Each way from one kind of ACL to another. Directories are changed in place in the copy.
fn change(rig: &Rig) -> Result<()> {
    for (name, mode) in [
        ("set", 0o600),
        ("limited", 0o664),
        ("closed", 0o775),
        ("team/sub", 0o700),
    ] {
        set_mode(&rig.at(name), mode)?;
    }
    set_acl(&rig.at("team/bare"), TEAM)?;
    set_acl(&rig.at("team"), &format!("A:fd:1004:RX,{TEAM}"))?;
    for name in ["team/inherited", "team/read-only"] {
        removexattr(rig.at(name), "system.nfs4_acl")?;
    }
    // In the copy, this inherits what the original never had.
    rig.fill(&["team/read-only/moved/file"], 10)?;
    fs::rename(rig.at("team/read-only/moved"), rig.at("team/moved"))?;
    set_xattr(
        &rig.at("team/moved"),
        "system.posix_acl_default",
        &posix_acl(7),
    )
}

/// Fails if a user may do something in the copy that the source denies.
fn grants_no_more(rig: &Rig) -> Result<()> {
    let rights = |top: &Path, user: u32| -> Result<String> {
        let script = "for name; do for right in r w x; do
            if test -$right \"$name\"; then echo \"$right $name\"; fi; done; done";
        let mut names = Vec::new();
        for entry in WalkDir::new(&rig.source) {
            names.push(top.join(entry?.path().strip_prefix(&rig.source)?));
        }
        let mut shell = Command::new("sh");
        let output = shell
            .args(["-c", script, "sh"])
            .args(names)
            .uid(user)
            .gid(user)
            .output()?;
        ensure!(output.status.success(), "{output:?}");
        Ok(String::from_utf8(output.stdout)?.replace(&*top.to_string_lossy(), ""))
    };
    ensure!(rights(&rig.source, USERS[0])?.contains("r /limited\n"));
    for user in USERS {
        let (source, copy) = (rights(&rig.source, user)?, rights(&rig.copy, user)?);
        let gained = copy
            .lines()
            .find(|line| !source.lines().any(|other| other == *line));
        ensure!(gained.is_none(), "user {user} has gained {gained:?}");
    }
    Ok(())
}

fn round_trip(rig: &mut Rig, flags: &str) -> Result<()> {
    for step in [plant, change] {
        step(rig)?;
        expect(
            &rig.mirror(&format!("--verify {flags}"))?,
            "notes",
            json!([]),
        )?;
        let again = rig.mirror(flags)?;
        expect(&again, "files", 0)?;
        expect(&again, "directories", 0)?;
        grants_no_more(rig)?;
        fs::remove_dir_all(restore(rig)?)?;
    }
    Ok(())
}

pub fn held_through_any_stage(rig: &mut Rig) -> Result<()> {
    round_trip(rig, "")
}

pub fn held_through_a_stage_on_amfs(rig: &mut Rig) -> Result<()> {
    let staging = rig.source.with_file_name("staging");
    fs::create_dir(&staging)?;
    set_acl(&staging, "A::OWNER@:RWX,A:fd:1003:RWX")?;
    round_trip(rig, &format!("--staging {}", staging.display()))
}

/// Linux ignores the POSIX ACL of a file whose group has no bit.
pub fn held_with_an_empty_mask(rig: &mut Rig) -> Result<()> {
    plant(rig)?;
    for (name, mode) in [("set", 0o604), ("team/inherited", 0o606), ("closed", 0o705)] {
        set_mode(&rig.at(name), mode)?;
    }
    rig.run("--verify")?;
    grants_no_more(rig)?;

    // The mode that the original has brings back all of its ACL.
    let restored = rig.source.with_file_name("restored");
    let mut rsync = Command::new("rsync");
    rsync.arg("-aAX").arg(rig.copy.join("set")).arg(&restored);
    ensure!(rsync.status()?.success());
    set_mode(&restored, 0o604)?;
    let stored = |path: &Path| -> Result<Vec<u8>> {
        let mut value = vec![0; 4096];
        let len = getxattr(path, "trusted.amfs.acl", &mut value[..])?;
        Ok(value[..len].to_vec())
    };
    ensure!(stored(&rig.at("set"))? == stored(&restored)?);
    Ok(())
}

/// The copy must be on AMFS without `acl=rich`.
pub fn refused_by_the_volume(rig: &mut Rig) -> Result<()> {
    plant(rig)?;
    let report = rig.start("")?.report(2)?;
    for name in ["set", "team", "team~1inherited"] {
        mentions(&report, &format!("problems/{name}"), "acl=rich")?;
    }
    compare::same_content(&rig.source, &rig.copy)?;
    grants_no_more(rig)?;
    for flags in [
        "--without xattrs --verify",
        "--without acls --full --verify",
    ] {
        rig.run(flags)?;
        grants_no_more(rig)?;
        fs::remove_dir_all(&rig.copy)?;
    }
    Ok(())
}

pub fn refused_by_rsync(rig: &mut Rig) -> Result<()> {
    plant(rig)?;
    for (refused, words) in [
        ("acls", "lacks its POSIX ACL,"),
        ("xattrs", "lacks its rich ACL,"),
    ] {
        rig.serve(1, &format!("refuse options = {refused}"))?;
        mentions(&rig.start("")?.report(2)?, "problems/set", words)?;
        grants_no_more(rig)?;
    }
    rig.serve(1, "")?;
    rig.mirror("--verify").map(drop)
}
