//! What stands between the command and a copy on another machine: a shell, or a daemon.

use std::ffi::{OsStr, OsString};
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::symlink;
use std::path::Path;

use anyhow::{ensure, Result};
use serde_json::json;

use crate::compare;
use crate::rig::{expect, Rig};
use crate::trees::{noise, set_xattr};

/// Each name, and one that it would match or be cut down to.
const PATHS: [(&[u8], &str); 6] = [
    (b"copy[1]", "copy1"),
    (b"a*?/inner", "abc/inner"),
    (br"back\[slash]\", "back[slash]"),
    (b"new\nline", "newline"),
    (b"x copy", "x"),
    (b"{a,b} `echo`$(echo);'\"\xff", "a"),
];

/// Copies to each of the [`PATHS`] below the rig's copy, which `base` is the address of.
fn copy_to_each_path(rig: &mut Rig, base: &OsStr, flags: &str) -> Result<()> {
    rig.fill(&["file"], 10)?;
    symlink("../outward", rig.at("link"))?;
    set_xattr(&rig.at("file"), "user.rsync.%stat", b"100644 0,0 1:1")?;
    for (name, decoy) in PATHS {
        let name = OsStr::from_bytes(name);
        let (copy, decoy) = (rig.copy.join(name), rig.copy.join(decoy));
        noise(&decoy.join("of another source"), 10)?;
        fs::create_dir_all(copy.with_file_name(""))?;
        let count = || Ok::<_, anyhow::Error>(fs::read_dir(copy.with_file_name(""))?.count());
        let before = count()?;

        rig.nodes = vec![Path::new(base).join(name).into()];
        rig.fill(&["goes"], 10)?;
        rig.run(&format!("--delete {flags}"))?;
        fs::remove_file(rig.at("goes"))?;
        rig.run(&format!("--delete --verify {flags}"))?;
        compare::equal(&rig.source, &copy)?;
        ensure!(
            fs::read_dir(&decoy)?.count() == 1 && count()? == before + 1,
            "{name:?} has led elsewhere too"
        );
        fs::remove_dir_all(rig.spare.join("state"))?;
    }
    Ok(())
}

pub fn a_path_is_text_for_a_shell(rig: &mut Rig) -> Result<()> {
    let flags = rig.shell("")?;
    let mut base = OsString::from("host:");
    base.push(&rig.copy);
    copy_to_each_path(rig, &base, &flags)
}

pub fn a_path_is_text_for_a_daemon(rig: &mut Rig) -> Result<()> {
    rig.serve(1, "")?;
    let base = rig.nodes[0].clone();
    copy_to_each_path(rig, &base, "")
}

pub fn a_banner_changes_nothing(rig: &mut Rig) -> Result<()> {
    const BANNER: &str = r"printf '%s\n' Notice 'No such file or directory' 'rsync: is logged' \
        'ERROR: is yours' 'For staff only.' >&2";
    rig.fill(&["file"], 10)?;
    rig.nodes = vec![format!("host:{}", rig.copy.join("no/parent").display()).into()];
    rig.refuses(&rig.shell(BANNER)?, 1, "mkdir")?;

    rig.nodes = vec![format!("host:{}", rig.copy.display()).into()];
    let denial = "echo 'me@host: Permission denied (publickey).' >&2; exit 255";
    let flags = rig.shell(&format!("{BANNER}; {denial}"))?;
    rig.refuses(&flags, 1, "Permission denied")?;
    rig.start(&format!("--every 100ms {flags}"))?.ends_with(3)?;

    let report = rig.mirror(&format!("--delete --verify {}", rig.shell(BANNER)?))?;
    expect(&report, "problems", json!({}))
}
