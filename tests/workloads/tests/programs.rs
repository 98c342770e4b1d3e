//! Runs the programs on the host's own file system, to show that their checks can fail.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::Command;

use tempfile::TempDir;

/// Not in the system's temporary directory, whose file system may refuse direct I/O.
fn directory() -> TempDir {
    TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap()
}

/// The program's standard output if it succeeds, and else its standard error.
fn run(program: &str, directory: &Path, arguments: &str) -> Result<String, String> {
    let mut command = Command::new(program);
    let output = command
        .current_dir(directory)
        .args(arguments.split(' '))
        .output()
        .unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    match output.status.success() {
        true => Ok(text(output.stdout)),
        false => Err(text(output.stderr)),
    }
}

#[test]
fn the_audit_notices_a_missing_dollar() {
    let directory = directory();
    let ledger = |arguments| {
        run(
            env!("CARGO_BIN_EXE_amfs-ledger"),
            directory.path(),
            arguments,
        )
    };
    ledger("create books").unwrap();
    assert!(ledger("audit books").unwrap().contains("the books balance"));

    let books = File::options()
        .write(true)
        .open(directory.path().join("books"))
        .unwrap();
    books.write_all_at(&999_999u64.to_ne_bytes(), 0).unwrap();
    assert!(ledger("audit books").unwrap_err().contains("off by $1\n"));
}

#[test]
fn the_crash_load_accepts_what_it_wrote_and_not_an_older_state() {
    let directory = directory();
    let load = |more: &str| {
        let arguments = format!(". --acks acks --not-amfs {more}");
        run(
            env!("CARGO_BIN_EXE_amfs-crashload"),
            directory.path(),
            &arguments,
        )
    };
    load("--seed 5 --create --changes 10").unwrap();
    let file = directory.path().join("load-2");
    let older = fs::read(&file).unwrap();
    load("--seed 5 --changes 300").unwrap();
    assert!(load("--seed 5 --changes 0")
        .unwrap()
        .starts_with("verified"));
    assert!(load("--seed 6 --changes 0")
        .unwrap_err()
        .contains("seed 5, not 6"));

    fs::write(directory.path().join("load-5/stray"), "").unwrap();
    assert!(load("--seed 5 --changes 0")
        .unwrap_err()
        .contains("stray should not exist"));

    fs::write(file, older).unwrap();
    assert!(load("--seed 5 --changes 0")
        .unwrap_err()
        .contains("load-2 fails"));
}
