//! `rename` and its flags.

use std::os::unix::fs::FileTypeExt;

use rustix::fs::{renameat_with, RenameFlags, CWD};

use crate::support::prelude::*;
use crate::support::process::alongside;

pub const TESTS: &[Test] = &[
    portable!(replaces_a_file_that_is_open),
    portable!(moves_a_directory),
    portable!(replaces_only_an_empty_directory),
    portable!(between_links_of_one_file),
    portable!(no_replace),
    portable!(exchange),
    portable!(whiteout),
    portable!(target_never_goes_missing),
];

fn rename(from: &str, to: &str, flags: RenameFlags) -> rustix::io::Result<()> {
    renameat_with(CWD, from, CWD, to, flags)
}

fn links(path: &str) -> Outcome<u64> {
    Ok(fs::metadata(path)?.nlink())
}

/// The inode number that a directory lists for `..`, which a path walk never asks it for.
fn listed_parent(path: &str) -> Outcome<u64> {
    let mut entries = rustix::fs::Dir::new(File::open(path)?)?.flatten();
    let parent = entries.find(|entry| entry.file_name() == c"..");
    Ok(parent.expect("every directory lists its parent").ino())
}

fn replaces_a_file_that_is_open(_: &Volume) -> Outcome {
    let replaced = create("a", b"old")?;
    create("b", b"new")?;
    fs::rename("b", "a")?;
    assert_eq!(names(".")?, ["a"]);
    assert_eq!(replaced.metadata()?.nlink(), 0);
    assert_eq!(get(&replaced, 0, 3)?, b"old");
    holds("a", b"new")
}

fn moves_a_directory(volume: &Volume) -> Outcome {
    fs::create_dir_all("from/moved")?;
    fs::create_dir("to")?;
    create("from/moved/file", b"inside")?;
    fails(fs::rename("from", "from/moved/loop"), Errno::INVAL);
    fs::rename("from/moved", "to/moved")?;
    volume.remount()?;
    assert_eq!((links("from")?, links("to")?), (2, 3));
    assert_eq!(listed_parent("to/moved")?, fs::metadata("to")?.ino());
    holds("to/moved/file", b"inside")
}

fn replaces_only_an_empty_directory(_: &Volume) -> Outcome {
    for path in ["parent/source", "parent/empty", "full/child"] {
        fs::create_dir_all(path)?;
    }
    create(FILE, b"")?;
    fails(fs::rename("parent/source", "full"), Errno::NOTEMPTY);
    fails(fs::rename("parent/source", FILE), Errno::NOTDIR);
    fails(fs::rename(FILE, "parent/empty"), Errno::ISDIR);
    fs::rename("parent/source", "parent/empty")?;
    assert_eq!(links("parent")?, 3);
    fs::rename("parent/empty", "full/child")?;
    assert_eq!((links("parent")?, links("full")?), (2, 3));
    Ok(())
}

fn between_links_of_one_file(_: &Volume) -> Outcome {
    create("a", b"")?;
    fs::hard_link("a", "b")?;
    fs::rename("a", "b")?;
    assert_eq!(names(".")?, ["a", "b"]);
    assert_eq!(links("a")?, 2);
    Ok(())
}

fn no_replace(_: &Volume) -> Outcome {
    create("a", b"a")?;
    create("b", b"b")?;
    fails(rename("a", "b", RenameFlags::NOREPLACE), Errno::EXIST);
    rename("a", "c", RenameFlags::NOREPLACE)?;
    assert_eq!(names(".")?, ["b", "c"]);
    holds("c", b"a")
}

fn exchange(volume: &Volume) -> Outcome {
    fs::create_dir_all("left/entry")?;
    fs::create_dir("right")?;
    create("right/entry", b"file")?;
    fails(rename("left", "none", RenameFlags::EXCHANGE), Errno::NOENT);
    rename("left/entry", "right/entry", RenameFlags::EXCHANGE)?;
    volume.remount()?;
    assert_eq!((links("left")?, links("right")?), (2, 3));
    assert_eq!(listed_parent("right/entry")?, fs::metadata("right")?.ino());
    assert!(fs::read_dir("left")?
        .next()
        .unwrap()?
        .file_type()?
        .is_file());
    holds("left/entry", b"file")
}

fn whiteout(volume: &Volume) -> Outcome {
    create("a", b"a")?;
    create("b", b"b")?;
    rename("a", "b", RenameFlags::WHITEOUT)?;
    volume.remount()?;
    let left = fs::metadata("a")?;
    assert!(left.file_type().is_char_device());
    assert_eq!(left.rdev(), 0);
    holds("b", b"a")
}

fn target_never_goes_missing(_: &Volume) -> Outcome {
    create(FILE, b"whole")?;
    fs::create_dir("staging")?;
    let replace = |_| {
        create("staging/next", b"whole")?;
        fs::rename("staging/next", FILE)
    };
    let replace_often = || Ok((0..300).try_for_each(replace)?);
    alongside(|| holds(FILE, b"whole"), replace_often)
}
