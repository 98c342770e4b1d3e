//! Programs that count on each write outliving them lose nothing in an atomic directory.

use std::io::Write;

use super::*;
use crate::support::calls::lock_records;
use crate::support::process::{as_user, lingering, USER};

pub const TESTS: &[Test] = &[
    amfs!(appends_survive_a_kill_and_a_power_cut),
    amfs!(a_logger_may_drop_the_start_of_its_log),
    amfs!(a_logger_is_not_drawn_into_anothers_rewrite),
    amfs!(a_logger_goes_on_after_anothers_rewrite_is_torn),
    amfs!(appending_after_a_truncation_is_a_rewrite),
    amfs!(a_record_lock_on_any_file_marks_a_database),
    amfs!(what_a_database_wrote_before_locking_the_file_stays),
    amfs!(a_database_still_replaces_a_file_as_a_whole),
    amfs!(the_lock_of_another_process_marks_nothing),
    amfs!(sqlite_keeps_what_it_has_acknowledged),
];

/// Opens [`FILE`] as a log, and appends `line`.
fn logger(line: &[u8]) -> io::Result<File> {
    let mut log = open_with(FILE, OFlags::WRONLY | OFlags::APPEND | OFlags::CREATE)?;
    log.write_all(line).map(|()| log)
}

fn appends_survive_a_kill_and_a_power_cut(volume: &Volume) -> Outcome {
    set_atomic(File::open(".")?, true)?;
    lingering(|| logger(b"first"))?.kill()?;
    let log = logger(b" second")?;
    allocate(&log, FallocateFlags::KEEP_SIZE, 0, MIB)?;
    (&log).write_all(b" third")?;
    survives(volume, log, b"first second third")
}

/// This is what logrotate's `copytruncate` does.
fn a_logger_is_not_drawn_into_anothers_rewrite(volume: &Volume) -> Outcome {
    set_atomic(File::open(".")?, true)?;
    let mut log = logger(b"rotated")?;
    let rotator = File::create(FILE)?;
    log.write_all(b"during")?;
    lingering(|| logger(b" dying"))?.kill()?;
    close(rotator)?;
    log.write_all(b" after")?;
    survives(volume, log, b"during dying after")
}

fn a_logger_goes_on_after_anothers_rewrite_is_torn(volume: &Volume) -> Outcome {
    set_atomic(File::open(".")?, true)?;
    let mut log = logger(b"kept")?;
    let rotator = lingering(|| File::create(FILE))?;
    log.write_all(b"lost")?;
    rotator.kill()?;
    log.write_all(b" after")?;
    fails(log.sync_all(), Errno::IO);
    survives(volume, log, b"kept after")
}

fn appending_after_a_truncation_is_a_rewrite(_: &Volume) -> Outcome {
    atomic_file()?;
    let rewriter = lingering(|| {
        let mut file = open_with(FILE, OFlags::WRONLY | OFlags::APPEND | OFlags::TRUNC)?;
        file.write_all(b"half").map(|()| file)
    })?;
    rewriter.kill()?;
    holds(FILE, &old())
}

fn a_record_lock_on_any_file_marks_a_database(_: &Volume) -> Outcome {
    for command in [libc::F_SETLKW, libc::F_OFD_SETLKW] {
        let database = lingering(|| {
            let lock = File::create("lock")?;
            lock_records(&lock, command)?;
            changed_writer().map(|journal| (lock, journal))
        })?;
        database.kill()?;
        holds(FILE, &new())?;
    }
    Ok(())
}

fn what_a_database_wrote_before_locking_the_file_stays(_: &Volume) -> Outcome {
    let database = lingering(|| {
        let file = changed_writer()?;
        lock_records(&file, libc::F_SETLKW)?;
        put(&file, 0, b"x").map(|()| file)
    })?;
    database.kill()?;
    holds(FILE, &[b"x", &new()[1..]].concat())
}

fn a_database_still_replaces_a_file_as_a_whole(_: &Volume) -> Outcome {
    atomic_file()?;
    let database = lingering(|| {
        let (lock, file) = (File::create("lock")?, File::create(FILE)?);
        lock_records(&lock, libc::F_SETLKW)?;
        lock_records(&file, libc::F_SETLKW)?;
        put(&file, 0, b"half").map(|()| (lock, file))
    })?;
    database.kill()?;
    holds(FILE, &old())
}

fn the_lock_of_another_process_marks_nothing(_: &Volume) -> Outcome {
    atomic_file()?;
    let holder = open(FILE)?;
    lock_records(&holder, libc::F_SETLKW)?;
    lingering(|| change(&holder))?.kill()?;
    holds(FILE, &old())
}

fn sqlite_keeps_what_it_has_acknowledged(_: &Volume) -> Outcome {
    set_atomic(File::open(".")?, true)?;
    chmod(".", 0o777)?;
    for (mode, sync) in [
        ("wal", "normal"),
        ("delete", "off"),
        ("truncate", "off"),
        ("persist", "off"),
    ] {
        let script = format!(
            "pragma journal_mode={mode}; pragma synchronous={sync}; create table t(k); {}",
            "insert into t values(1);".repeat(20)
        );
        as_user(USER, || {
            let killed = run("sqlite3", &[mode, &script, ".system kill $PPID"]);
            assert!(killed.is_err_and(|failure| failure.to_string().contains("SIGTERM")));
            assert_eq!(run("sqlite3", &[mode, "select count(*) from t"])?, "20\n");
            Ok(())
        })?;
    }
    Ok(())
}

fn a_logger_may_drop_the_start_of_its_log(volume: &Volume) -> Outcome {
    atomic_file()?;
    fails(
        allocate(&open(FILE)?, FallocateFlags::COLLAPSE_RANGE, 0, PAGE),
        Errno::BUSY,
    );
    let mut log = logger(b"")?;
    allocate(&log, FallocateFlags::COLLAPSE_RANGE, 0, PAGE)?;
    log.write_all(b"more")?;
    survives(volume, log, &[&old()[PAGE..], b"more"].concat())
}
