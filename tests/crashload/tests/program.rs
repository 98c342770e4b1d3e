//! Runs the load on the host's own file system, to show that its check can fail.

use std::fs;
use std::process::Command;

use tempfile::TempDir;

#[test]
fn the_load_accepts_what_it_wrote_and_not_an_older_state() {
    // The system's temporary directory may refuse direct I/O.
    let directory = TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let load = |arguments: &str| {
        let output = Command::new(env!("CARGO_BIN_EXE_amfs-crashload"))
            .current_dir(&directory)
            .args([".", "--acks", "acks", "--not-amfs"])
            .args(arguments.split(' '))
            .output()
            .unwrap();
        if !output.status.success() {
            return Err(String::from_utf8(output.stderr).unwrap());
        }
        Ok(String::from_utf8(output.stdout).unwrap())
    };
    let verify = || load("--seed 5 --changes 0");
    load("--seed 5 --create --changes 10").unwrap();
    let file = directory.path().join("load-2/file");
    let older = fs::read(&file).unwrap();
    // Each start makes the open files that have no name again.
    for _ in 0..10 {
        load("--seed 5 --changes 30").unwrap();
    }
    assert!(verify().unwrap().starts_with("verified"));
    let other_seed = load("--seed 6 --changes 0");
    assert!(other_seed.unwrap_err().contains("seed 5, not 6"));

    fs::write(directory.path().join("load-5/stray"), "").unwrap();
    assert!(verify().unwrap_err().contains("stray should not exist"));

    fs::write(file, older).unwrap();
    assert!(verify().unwrap_err().contains("load-2 fails"));
}
