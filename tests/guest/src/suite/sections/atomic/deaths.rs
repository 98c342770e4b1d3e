//! Whose death by a signal tears the rewrite of an atomic file, and what the survivors are told.

use std::os::unix::process::CommandExt;
use std::process::Command;

use rustix::fs::{flock, FlockOperation};
use rustix::process::{kill_process_group, Pid, Signal};

use super::*;
use crate::support::process::{eventually, lingering};

pub const TESTS: &[Test] = &[
    amfs!(death_by_a_signal_aborts),
    amfs!(death_with_only_a_mapping_aborts),
    amfs!(death_between_mapping_and_storing_aborts),
    amfs!(a_core_dump_is_kept),
    amfs!(the_death_of_a_reader_aborts_nothing),
    amfs!(death_with_a_thread_of_io_uring_aborts),
    amfs!(a_killed_shell_redirect_leaves_the_old_content),
    amfs!(the_death_of_a_child_that_only_inherited_aborts_nothing),
    amfs!(death_after_a_commit_or_after_closing_aborts_nothing),
    amfs!(everybody_who_has_a_torn_file_open_is_told_once),
    amfs!(a_survivor_cannot_publish_the_rest_of_its_work),
    amfs!(the_death_of_a_child_that_only_stores_is_noticed),
    amfs!(a_new_writer_does_not_join_a_torn_rewrite),
    amfs!(a_torn_file_does_not_replace_another),
    amfs!(whoever_waits_for_a_dead_writers_flock_finds_the_old_content),
    amfs!(a_finished_writer_that_loses_its_work_is_not_told_that_it_is_durable),
];

fn death_by_a_signal_aborts(_: &Volume) -> Outcome {
    for signal in [Signal::KILL, Signal::TERM, Signal::INT, Signal::ABORT] {
        let child = lingering(changed_writer)?;
        holds(FILE, &new())?;
        rustix::process::kill_process(child.0, signal)?;
        assert_eq!(child.wait()?.terminating_signal(), Some(signal.as_raw()));
        holds(FILE, &old())?;
    }
    Ok(())
}

fn death_with_only_a_mapping_aborts(_: &Volume) -> Outcome {
    let child = lingering(|| Mapping::shared(changed_writer()?, PAGE))?;
    holds(FILE, &new())?;
    child.kill()?;
    holds(FILE, &old())
}

fn the_death_of_a_reader_aborts_nothing(volume: &Volume) -> Outcome {
    atomic_file()?;
    let (reader, writer) = (lingering(|| File::open(FILE))?, open(FILE)?);
    change(&writer)?;
    reader.kill()?;
    close(writer)?;
    survives(volume, (), &new())
}

/// That thread exits with 0, and may be the one that closes the descriptors.
fn death_with_a_thread_of_io_uring_aborts(_: &Volume) -> Outcome {
    for _ in 0..20 {
        let child = lingering(|| {
            let ring: io_uring::IoUring = io_uring::IoUring::builder().setup_sqpoll(1).build(2)?;
            changed_writer().map(|writer| (writer, ring))
        })?;
        child.kill()?;
        holds(FILE, &old())?;
    }
    Ok(())
}

fn a_killed_shell_redirect_leaves_the_old_content(_: &Volume) -> Outcome {
    atomic_file()?;
    let mut shell = Command::new("sh");
    shell.args(["-c", "{ echo half; sleep 999; echo whole; } > file"]);
    let mut shell = shell.process_group(0).spawn()?;
    assert!(eventually(|| Ok(fs::read(FILE)? == b"half\n"))?);
    kill_process_group(Pid::from_child(&shell), Signal::KILL)?;
    shell.wait()?;
    // `sleep` may outlive the shell for a moment.
    assert!(eventually(|| Ok(fs::read(FILE)? == old()))?);
    run("sh", &["-c", "echo whole > file"])?;
    holds(FILE, b"whole\n")
}

fn the_death_of_a_child_that_only_inherited_aborts_nothing(volume: &Volume) -> Outcome {
    let writer = changed_writer()?;
    let map = Mapping::shared(&writer, PAGE)?;
    lingering(|| io::Result::Ok(map.load(0)))?.kill()?;
    drop(map);
    close(writer)?;
    survives(volume, (), &new())?;

    assert!(shell(
        "{ echo start; yes | head -1; echo done; } >file 2>&1"
    )?);
    holds(FILE, b"start\ny\ndone\n")
}

fn death_after_a_commit_or_after_closing_aborts_nothing(_: &Volume) -> Outcome {
    atomic_file()?;
    let mut writer = Some(open(FILE)?);
    let finished = lingering(|| {
        let inherited = writer.take().unwrap();
        put(&inherited, 0, &new())?;
        inherited.sync_all()?;
        put(&inherited, 0, b"x")
    })?;
    finished.kill()?;
    close(writer.unwrap())?;
    holds(FILE, &[b"x", &new()[1..]].concat())
}

fn everybody_who_has_a_torn_file_open_is_told_once(_: &Volume) -> Outcome {
    let child = lingering(changed_writer)?;
    let (idle, reader) = (open(FILE)?, File::open(FILE)?);
    child.kill()?;
    holds(FILE, &old())?;
    open(FILE)?.sync_all()?;
    for file in [idle, reader] {
        fails(file.sync_all(), Errno::IO);
        file.sync_all()?;
        close(file)?;
    }
    holds(FILE, &old())
}

fn a_survivor_cannot_publish_the_rest_of_its_work(volume: &Volume) -> Outcome {
    atomic_file()?;
    let survivor = open(FILE)?;
    lingering(|| change(&survivor))?.kill()?;
    fails(put(&survivor, 0, b"second half"), Errno::IO);
    fails(close(survivor), Errno::IO);
    holds(FILE, &old())?;

    let survivor = open(FILE)?;
    put(&survivor, 0, b"first half")?;
    lingering(|| open(FILE).and_then(|own| change(&own).map(|()| own)))?.kill()?;
    fails(survivor.sync_all(), Errno::IO);
    holds(FILE, &old())?;
    change(&survivor)?;
    close(survivor)?;
    survives(volume, (), &new())
}

/// The child closes no descriptor as it dies, and inherits the page that it stores to as writable.
fn the_death_of_a_child_that_only_stores_is_noticed(_: &Volume) -> Outcome {
    atomic_file()?;
    let map = Mapping::shared(open(FILE)?, PAGE)?;
    map.store(0, 1);
    let store = || {
        map.store(8, 2);
        io::Result::Ok(())
    };
    lingering(store)?.kill()?;
    fails(map.sync(), Errno::IO);
    holds(FILE, &old())
}

fn a_new_writer_does_not_join_a_torn_rewrite(_: &Volume) -> Outcome {
    atomic_file()?;
    let map = Mapping::shared(open(FILE)?, OLD_SIZE)?;
    let store = || {
        map.store(7 * PAGE, 1);
        io::Result::Ok(())
    };
    lingering(store)?.kill()?;
    let writer = open(FILE)?;
    change(&writer)?;
    close(writer)?;
    holds(FILE, &new())
}

fn a_torn_file_does_not_replace_another(_: &Volume) -> Outcome {
    create("target", b"precious")?;
    atomic_file()?;
    let writer = open(FILE)?;
    lingering(|| change(&writer))?.kill()?;
    fails(fs::rename(FILE, "target"), Errno::IO);
    fs::hard_link(FILE, "link")?;
    holds("link", &old())?;
    drop(writer);
    holds("target", b"precious")?;
    Ok(fs::rename(FILE, "target")?)
}

fn whoever_waits_for_a_dead_writers_flock_finds_the_old_content(_: &Volume) -> Outcome {
    let child = lingering(|| {
        let writer = changed_writer()?;
        flock(&writer, FlockOperation::LockExclusive)?;
        io::Result::Ok(writer)
    })?;
    let waiter = open(FILE)?;
    rustix::process::kill_process(child.0, Signal::KILL)?;
    flock(&waiter, FlockOperation::LockExclusive)?;
    holds(FILE, &old())?;
    child.wait().map(drop)
}

fn a_finished_writer_that_loses_its_work_is_not_told_that_it_is_durable(_: &Volume) -> Outcome {
    let child = lingering(changed_writer)?;
    assert!(shell("echo finished 1<>file")?);
    assert!(!shell("sync file")? && !shell("sync -f file")?);
    child.kill()?;
    assert!(!shell("sync file")? && !shell("sync -f file")?);
    assert!(shell("sync file && sync -f file")?);
    holds(FILE, &old())
}

fn death_between_mapping_and_storing_aborts(_: &Volume) -> Outcome {
    atomic_file()?;
    let child = lingering(|| {
        let file = open_with(FILE, OFlags::RDWR | OFlags::TRUNC)?;
        resize(&file, PAGE)?;
        Mapping::shared(file, PAGE)
    })?;
    child.kill()?;
    holds(FILE, &old())
}

fn a_core_dump_is_kept(_: &Volume) -> Outcome {
    set_atomic(File::open(".")?, true)?;
    shell("ulimit -H -c unlimited; ulimit -c unlimited; sh -c 'kill -ABRT $$'; :")?;
    assert!(fs::read("core")?.starts_with(b"\x7fELF"));
    Ok(())
}
