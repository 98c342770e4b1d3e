//! `amfs atomic run`, and the enclosing section that it is built on.

use std::process::Command;

use super::*;
use crate::support::process::{as_user, eventually, USER};

pub const TESTS: &[Test] = &[
    amfs!(success_commits_the_files_together),
    amfs!(any_failure_keeps_the_old_content),
    amfs!(a_power_cut_meanwhile_keeps_the_old_content),
    amfs!(a_command_that_outlives_it_publishes_nothing),
    amfs!(it_takes_over_the_shells_truncation_of_an_atomic_file),
    amfs!(the_command_cannot_escape_by_replacing_a_file),
    amfs!(outsiders_are_not_told_that_their_writes_are_durable),
    amfs!(bad_operands_are_named_and_run_nothing),
];

/// The exit status of `amfs atomic run` with a script.
fn status(files: &[&str], script: &str) -> io::Result<Option<i32>> {
    let mut command = Command::new("amfs");
    command.args(["atomic", "run"]).args(files);
    Ok(command.args(["--", "sh", "-c", script]).status()?.code())
}

fn success_commits_the_files_together(volume: &Volume) -> Outcome {
    chmod(".", 0o777)?;
    let before = counters(File::open(".")?)?;
    as_user(USER, || {
        fs::write(FILE, old())?;
        let script = "echo one >file && sync file && echo two | dd of=new oflag=sync status=none";
        assert_eq!(status(&[FILE, "new", "./file"], script)?, Some(0));
        Ok(())
    })?;
    assert_eq!(counters(File::open(".")?)?.since(&before).commits, 2);
    survives(volume, (), b"one\n")?;
    holds("new", b"two\n")
}

fn any_failure_keeps_the_old_content(_: &Volume) -> Outcome {
    for is_atomic in [false, true] {
        set_atomic(old_file()?, is_atomic)?;
        for (script, expected) in [
            ("nosuchcommand >file", 127),
            ("echo half >file; echo half >new; sync file new; exit 3", 3),
            ("echo half >file; kill $$", 128 + libc::SIGTERM),
        ] {
            assert_eq!(status(&[FILE, "new"], script)?, Some(expected));
            holds(FILE, &old())?;
            assert_eq!(names(".")?, [FILE]);
        }
    }
    Ok(())
}

fn a_power_cut_meanwhile_keeps_the_old_content(volume: &Volume) -> Outcome {
    old_file()?;
    let mut command = Command::new("amfs");
    command.args([
        "atomic",
        "run",
        FILE,
        "--",
        "sh",
        "-c",
        "echo half >file; sync file; echo >synced; read line",
    ]);
    let mut child = command.stdin(std::process::Stdio::piped()).spawn()?;
    assert!(eventually(|| Ok(fs::exists("synced")?))?);
    volume.shut_down(amfs_abi::Shutdown::NoLogFlush)?;
    child.wait()?;
    volume.remount()?;
    holds(FILE, &old())
}

fn a_command_that_outlives_it_publishes_nothing(volume: &Volume) -> Outcome {
    old_file()?;
    let script = "echo first >file; kill -9 $PPID; while kill -0 $PPID; do :; done 2>&-; echo second >>file; sed -i 1d file; : >done";
    assert_eq!(status(&[FILE], script)?, None);
    assert!(eventually(|| Ok(
        fs::exists("done")? && fs::read(FILE)? == old()
    ))?);
    fails(volume.sync(), Errno::IO);
    Ok(())
}

fn it_takes_over_the_shells_truncation_of_an_atomic_file(_: &Volume) -> Outcome {
    for shell in ["bash", "dash"] {
        atomic_file()?;
        assert!(run(
            shell,
            &["-c", "amfs atomic run file -- nosuchcommand >file; exit $?"]
        )
        .is_err());
        holds(FILE, &old())?;
        run(
            shell,
            &["-c", "amfs atomic run file -- echo whole >file; exit $?"],
        )?;
        holds(FILE, b"whole\n")?;
    }
    Ok(())
}

fn the_command_cannot_escape_by_replacing_a_file(_: &Volume) -> Outcome {
    old_file()?;
    for script in ["sed -i d file", "rm -f file", "mv file other"] {
        assert_ne!(status(&[FILE], script)?, Some(0));
        holds(FILE, &old())?;
    }
    Ok(())
}

fn outsiders_are_not_told_that_their_writes_are_durable(volume: &Volume) -> Outcome {
    let owner = old_file()?;
    let beginner = crate::support::process::lingering(|| amfs_abi::fbegin_enclosing(&owner))?;
    assert!(!shell("echo more >>file && sync file")?);
    beginner.kill()?;
    drop(owner);
    fails(volume.sync(), Errno::IO);
    holds(FILE, &old())
}

fn bad_operands_are_named_and_run_nothing(_: &Volume) -> Outcome {
    let _busy = changed_section()?;
    let many = Vec::from_iter((0..65).map(|number| number.to_string()));
    let cases: [(Vec<&str>, &str); 5] = [
        (
            vec!["new", FILE],
            "another program has a write section on file",
        ),
        (
            vec!["new", "."],
            "cannot open . for writing: Is a directory",
        ),
        (vec!["/etc/fstab"], "/etc/fstab is not on AMFS"),
        (
            many.iter().map(String::as_str).collect(),
            "at most 64 files",
        ),
        (vec![], "<PATH>"),
    ];
    for (files, cause) in cases {
        let arguments = [&["atomic", "run"], &files[..], &["--", "touch", "ran"]].concat();
        let message = run("amfs", &arguments).expect_err(cause).to_string();
        assert!(message.contains(cause), "{message}");
        assert_eq!(names(".")?, [FILE]);
    }
    Ok(())
}
