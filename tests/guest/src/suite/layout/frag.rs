//! `amfs frag`.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::symlink;

use amfs_abi::fragments;
use serde_json::{json, Value};

use super::{complaint, scattered};
use crate::support::prelude::*;

pub const TESTS: &[Test] = &[
    amfs!(reports_files_and_free_space),
    amfs!(names_what_it_cannot_use),
];

fn reports_files_and_free_space(volume: &Volume) -> Outcome {
    fs::create_dir("dir")?;
    // More extents than one request for them returns.
    let extents = fragments(scattered("dir/scattered", 1000)?.0)?;
    create(OsStr::from_bytes(b"dir/\n\xff"), b"one")?;
    symlink("scattered", "dir/link")?;

    let printed = run("amfs", &["frag", "--json", "dir"])?;
    let report: Value = serde_json::from_str(&printed)?;
    let files = json!([
        {"path": r"dir/\n\xff", "size": 3, "extents": 1},
        {"path": "dir/scattered", "size": 1000 * PAGE, "extents": extents},
    ]);
    assert_eq!(report["files"], files);
    assert_eq!(report["extent_count"], extents + 1);
    // Each rewritten page has left a gap, and some of those have been filled again.
    let classes = report["free"].as_array().expect("a list");
    assert_eq!(classes[0]["least"], PAGE);
    let free: u64 = classes.iter().filter_map(|c| c["bytes"].as_u64()).sum();
    let reserve = free as usize - volume.free_bytes()?;
    assert!((MIB..MIB + MIB / 8).contains(&reserve), "{reserve}");

    let printed = run("amfs", &["frag", "dir/link"])?;
    assert!(printed.contains(&format!("files: 1; extents: {extents},")));
    assert!(!run("amfs", &["frag", "-s", "dir"])?.contains("scattered"));
    Ok(())
}

fn names_what_it_cannot_use(_: &Volume) -> Outcome {
    for command in ["frag", "defrag"] {
        assert!(complaint(&[command, "/usr"])?.contains("/usr is not on AMFS"));
        assert!(complaint(&[command, "missing"])?.contains("missing: No such file"));
    }
    Ok(())
}
