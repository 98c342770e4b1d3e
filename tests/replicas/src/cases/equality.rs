//! Differences that rsync by itself passes over.

use std::fs::{self, File};
use std::os::unix::fs::symlink;
use std::path::Path;

use anyhow::Result;
use rustix::fs::{lremovexattr, mknodat, FileType, Mode, CWD};

use crate::rig::{expect, mentions, Rig};
use crate::trees::{set_mode, set_xattr};

/// The source is a backup that rsync has made with `--fake-super`.
pub fn the_xattrs_of_rsync_arrive(rig: &mut Rig) -> Result<()> {
    const STAT: &str = "user.rsync.%stat";
    rig.fill(&["dir/file", "plain"], 10)?;
    set_xattr(&rig.at("dir"), STAT, b"40755 0,0 1:1")?;
    set_xattr(&rig.at("dir/file"), STAT, b"100644 0,0 1:1")?;
    rig.serve(1, "")?;
    rig.mirror("--verify")?;
    lremovexattr(rig.copy.join("dir/file"), STAT)?;
    let report = rig.start("--verify")?.report(2)?;
    mentions(&report, "problems/dir~1file", "extended attributes")?;
    rig.mirror("")?;

    // Where rsync needs those names for itself, the run is not complete.
    let flags = format!("--fake-super {}", rig.shell("")?);
    rig.serve(1, "fake super = yes")?;
    let shell = format!("host:{}", rig.copy.display());
    for (node, flags) in [(rig.nodes[0].clone(), ""), (shell.into(), &flags)] {
        fs::remove_dir_all(&rig.copy)?;
        fs::create_dir(&rig.copy)?;
        rig.nodes = vec![node];
        let report = rig.start(flags)?.report(2)?;
        mentions(&report, "problems/dir", "user.rsync.*")?;
        mentions(&report, "problems/dir~1file", "user.rsync.*")?;
        expect(&report, "files", 2)?;
    }
    Ok(())
}

/// Makes a file, a symbolic link and a FIFO. Those of two calls differ only in their times.
fn one_of_each(dir: &Path) -> Result<()> {
    fs::create_dir(dir)?;
    fs::write(dir.join("file"), "same")?;
    symlink("file", dir.join("link"))?;
    Ok(mknodat(
        CWD,
        dir.join("pipe"),
        FileType::Fifo,
        Mode::RUSR,
        0,
    )?)
}

/// Makes the names in `b` hard links to those in `a`.
fn link_each(top: &Path) -> Result<()> {
    let (from, to) = (top.join("a"), top.join("b"));
    let modified = fs::metadata(&to)?.modified()?;
    for name in ["file", "link", "pipe"] {
        fs::remove_file(to.join(name))?;
        fs::hard_link(from.join(name), to.join(name))?;
    }
    Ok(File::open(to)?.set_modified(modified)?)
}

pub fn links_that_only_the_copy_has_are_parted(rig: &mut Rig) -> Result<()> {
    let part = |rig: &Rig| {
        fs::remove_dir_all(rig.at("b"))?;
        one_of_each(&rig.at("b"))?;
        set_mode(&rig.at("b/file"), 0o600)
    };
    one_of_each(&rig.at("a"))?;
    one_of_each(&rig.at("b"))?;
    for loses_state in [false, true] {
        link_each(&rig.source)?;
        rig.mirror("--verify")?;
        part(rig)?;
        if loses_state {
            fs::remove_dir_all(rig.spare.join("state"))?;
        }
        rig.mirror("")?;
    }

    rig.mirror("--verify")?;
    link_each(&rig.copy)?;
    let report = rig.start("--verify")?.report(2)?;
    for name in ["a~1file", "b~1link", "a~1pipe"] {
        mentions(&report, &format!("problems/{name}"), "hard link")?;
    }
    rig.mirror("")?;
    link_each(&rig.copy)?;
    rig.mirror("--full --verify").map(drop)
}
