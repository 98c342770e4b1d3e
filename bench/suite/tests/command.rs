//! Runs the benchmarks on the host's own file system.

use std::fs;
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

/// Runs on the directories `a` and `b`, and returns the report or the standard error.
fn bench(arguments: &str) -> Result<Value, String> {
    let top = TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let directories = ["a", "b"].map(|name| top.path().join(name));
    directories
        .iter()
        .for_each(|path| fs::create_dir(path).unwrap());
    let output = Command::new(env!("CARGO_BIN_EXE_amfs-bench"))
        .current_dir(&top)
        .args(["--quick", "--json=report"])
        .args(arguments.split(' '))
        .output()
        .unwrap();
    for path in directories {
        assert_eq!(fs::read_dir(path).unwrap().count(), 0, "files are left");
    }
    if output.status.success() {
        Ok(serde_json::from_slice(&fs::read(top.path().join("report")).unwrap()).unwrap())
    } else {
        Err(String::from_utf8(output.stderr).unwrap())
    }
}

#[test]
fn each_file_system_gets_its_rows() {
    let report = bench("names --only rename --rounds 3 --on one=a --on two=b").unwrap();
    let rows = report["benchmarks"][0]["rows"].as_array().unwrap();
    let rows = rows
        .iter()
        .map(|row| format!("{} {} {}", row["target"], row["label"], row["operations"]));
    assert_eq!(
        rows.collect::<Vec<_>>(),
        [r#""one" "rename" 1500"#, r#""two" "rename" 1500"#]
    );
}

#[test]
fn a_bad_target_is_named() {
    assert!(bench("map --on one=c")
        .unwrap_err()
        .contains("cannot use c"));
    let twice = bench("map --on one=a --on one=b");
    assert!(twice.unwrap_err().contains("two file systems"));
}
