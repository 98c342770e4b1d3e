//! Where a file's blocks lie: windows for growing files, and the commands that report and repack.

mod defrag;
mod frag;
mod windows;

use crate::support::prelude::*;

pub const TOPICS: &[&[Test]] = &[windows::TESTS, frag::TESTS, defrag::TESTS];

/// Makes a file of which every fourth page has been rewritten, and so lies elsewhere.
fn scattered(path: impl AsRef<std::path::Path>, pages: usize) -> Outcome<(File, Vec<u8>)> {
    let content = noise(pages as u64, pages * PAGE);
    let file = create(path, &content)?;
    for at in (PAGE..content.len()).step_by(4 * PAGE) {
        put(&file, at, &content[at..][..PAGE])?;
    }
    assert!(amfs_abi::fragments(&file)? >= pages / 2);
    Ok((file, content))
}

/// Runs `amfs`, which must fail, and returns its complaint.
fn complaint(arguments: &[&str]) -> Outcome<String> {
    let output = std::process::Command::new("amfs")
        .args(arguments)
        .output()?;
    assert_eq!(output.status.code(), Some(1));
    Ok(String::from_utf8_lossy(&output.stderr).into_owned())
}
