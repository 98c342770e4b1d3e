//! An rsync that was built without something, or a daemon that refuses it.

use std::fs;
use std::os::unix::fs::{symlink, MetadataExt};

use anyhow::{ensure, Context, Result};
use serde_json::Value;

use crate::compare;
use crate::rig::{expect, mentions, Rig};
use crate::trees::{posix_acl, posix_acl_of, set_mode, set_xattr};

const ACL: &str = "system.posix_acl_access";

/// Makes the node a remote rsync that answers these flags as a build without them does.
fn built_without(rig: &mut Rig, flags: &[(char, &str)]) -> Result<String> {
    let refusals = flags.iter().map(|(letter, name)| {
        format!(
            "if [[ $* =~ \\ -[[:alpha:]]*{letter} ]]; then
                echo 'rsync: {name} are not supported on this server' >&2
                echo 'rsync error: syntax or usage error (code 1) at main.c(1896) [server=3.5.0]' >&2
                exit 1
            fi\n"
        )
    });
    rig.nodes = vec![format!("host:{}", rig.copy.display()).into()];
    rig.shell(&refusals.collect::<String>())
}

fn has_problems(report: &Value, expected: &[(&str, &str)]) -> Result<()> {
    let problems = report["problems"].as_object().context("no problems")?;
    ensure!(problems.len() == expected.len(), "{report}");
    let mut expected = expected.iter();
    expected.try_for_each(|(name, words)| mentions(report, &format!("problems/{name}"), words))
}

/// Makes files whose modes alone would grant more than their ACLs.
pub fn deny(rig: &Rig) -> Result<()> {
    rig.fill(&["dir/plain", "not for 7", "not for the group"], 10)?;
    for (name, acl) in [
        ("not for 7", posix_acl_of(7, [6, 0, 4, 4, 4])),
        ("not for the group", posix_acl_of(7, [6, 6, 4, 6, 4])),
        ("dir", posix_acl_of(7, [7, 1, 5, 5, 5])),
    ] {
        set_xattr(&rig.at(name), ACL, &acl)?;
    }
    Ok(())
}

pub fn still_denies(rig: &Rig) -> Result<()> {
    for (name, expected) in [
        ("not for 7", 0o600),
        ("not for the group", 0o644),
        ("dir", 0o711),
    ] {
        let mode = fs::metadata(rig.copy.join(name))?.mode() & 0o7777;
        ensure!(mode == expected, "{name} has the mode {mode:o}");
    }
    compare::same_content(&rig.source, &rig.copy)
}

pub fn lacks_each_acl(report: &Value, words: &str) -> Result<()> {
    has_problems(
        report,
        &["dir", "not for 7", "not for the group"].map(|name| (name, words)),
    )
}

pub fn only_files_with_acls_are_partial(rig: &mut Rig) -> Result<()> {
    let flags = format!(
        "--delete --verify {}",
        built_without(rig, &[('A', "ACLs")])?
    );
    rig.fill(&["dir/plain"], 10)?;
    set_xattr(&rig.at("dir/plain"), "user.colour", b"red")?;
    expect(&rig.mirror(&flags)?, "verified", 3)?;

    deny(rig)?;
    for _ in 0..2 {
        lacks_each_acl(&rig.start(&flags)?.report(2)?, "lacks its POSIX ACL, since")?;
        still_denies(rig)?;
    }
    // The ACLs follow once rsync has been replaced.
    rig.mirror(&rig.shell("")?).map(drop)
}

pub fn giving_acls_up_grants_nothing(rig: &mut Rig) -> Result<()> {
    deny(rig)?;
    rig.run("--without acls --verify")?;
    still_denies(rig)?;
    rig.mirror("").map(drop)
}

/// Of all that the node lacks, each file is blamed only for what it has.
fn each_loss_is_named(rig: &mut Rig, flags: &str) -> Result<()> {
    rig.fill(&["plain", "both", "coloured", "linked", "dir/plain"], 10)?;
    set_mode(&rig.at("plain"), 0o664)?;
    rig.mirror(&format!("--verify {flags}"))?;

    for name in ["both", "coloured"] {
        set_xattr(&rig.at(name), "user.colour", b"red")?;
    }
    set_xattr(&rig.at("both"), ACL, &posix_acl(7))?;
    set_xattr(&rig.at("dir"), "system.posix_acl_default", &posix_acl(7))?;
    fs::hard_link(rig.at("linked"), rig.at("twin"))?;
    symlink("plain", rig.at("link"))?;
    let expected = [
        (
            "both",
            "lacks its POSIX ACL and its extended attributes, since",
        ),
        ("coloured", "lacks its extended attributes, since"),
        ("dir", "--without acls\""),
        ("linked", "--without hard-links\""),
        ("link", "does not carry symlinks"),
    ];
    has_problems(&rig.start(flags)?.report(2)?, &expected)?;

    fs::remove_file(rig.at("link"))?;
    compare::same_content(&rig.source, &rig.copy)?;
    rig.run(&format!(
        "--without acls,xattrs,hard-links --verify {flags}"
    ))
    .map(drop)
}

pub fn a_build_lacks_everything(rig: &mut Rig) -> Result<()> {
    let all = [
        ('A', "ACLs"),
        ('X', "extended attributes"),
        ('l', "symlinks"),
        ('H', "hard links"),
    ];
    let flags = built_without(rig, &all)?;
    each_loss_is_named(rig, &flags)
}

pub fn a_daemon_refuses_everything(rig: &mut Rig) -> Result<()> {
    rig.serve(1, "refuse options = acls xattrs links hard-links")?;
    each_loss_is_named(rig, "")?;

    // No run can be made without this one.
    rig.fill(&["plain"], 10)?;
    rig.serve(1, "refuse options = perms")?;
    rig.start("--every 100ms")?.ends_with(3)
}
