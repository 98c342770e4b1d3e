//! The `atomic` attribute, by which a file's first change opens a section that closing commits.

pub mod attribute;
pub mod commits;
pub mod deaths;
pub mod failures;
pub mod logs_and_databases;
pub mod run;

use amfs_abi::set_atomic;

use super::*;

/// Makes [`FILE`] atomic, with the old content and no writer.
fn atomic_file() -> io::Result<()> {
    old_file()?;
    set_atomic(File::open(FILE)?, true)
}

fn changed_writer() -> io::Result<File> {
    atomic_file()?;
    let writer = open(FILE)?;
    change(&writer).map(|()| writer)
}

/// Runs a script, and returns whether it succeeded.
fn shell(script: &str) -> io::Result<bool> {
    let status = std::process::Command::new("bash")
        .args(["-c", script])
        .status()?;
    Ok(status.success())
}
