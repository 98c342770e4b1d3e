//! The `atomic` attribute: a section that belongs to all of a file's writers.

use std::io::Write;
use std::os::fd::IntoRawFd;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::thread;
use std::time::Duration;

use amfs_abi::{is_atomic, request, set_atomic, Attributes};
use rustix::fs::{ioctl_getflags, ioctl_setflags, linkat, AtFlags, IFlags, CWD};
use rustix::process::{kill_process_group, Pid, Signal};

use super::*;
use crate::support::calls::{checked, freeze, thaw};
use crate::support::kernel::slowdown;
use crate::support::process::{as_user, eventually, exit, linger, lingering, USER};

pub const TESTS: &[Test] = &[
    amfs!(the_last_release_commits),
    amfs!(an_earlier_release_commits_nothing),
    amfs!(any_writer_commits_by_fsync_and_the_section_repeats),
    amfs!(a_reader_neither_commits_nor_keeps_the_section_open),
    amfs!(a_synchronous_write_commits),
    amfs!(a_power_cut_undoes_the_truncation_of_an_open),
    amfs!(a_normal_exit_commits),
    amfs!(death_by_a_signal_aborts),
    amfs!(death_with_only_a_mapping_aborts),
    amfs!(the_death_of_one_writer_makes_the_last_release_abort),
    amfs!(a_commit_after_a_death_starts_afresh),
    amfs!(the_death_of_a_reader_aborts_nothing),
    amfs!(death_with_a_thread_of_io_uring_aborts),
    amfs!(any_writer_may_abort),
    amfs!(a_writer_that_goes_on_after_an_abort_commits_nothing),
    amfs!(naming_a_new_file_commits_it),
    amfs!(renaming_an_old_file_commits_nothing),
    amfs!(an_unchanged_file_closes_on_a_frozen_volume),
    amfs!(a_killed_shell_redirect_leaves_the_old_content),
    amfs!(other_sections_are_refused),
    amfs!(changing_it_affects_the_writers_that_are_there),
    amfs!(append_only_prevails),
    amfs!(is_inherited_and_durable),
    amfs!(is_hidden_from_chattr),
    amfs!(only_the_owner_changes_it),
    amfs!(a_malformed_request_is_refused),
    amfs!(the_command_sets_and_shows_it),
];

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

#[track_caller]
fn survives<T>(volume: &Volume, open: T, content: &[u8]) -> Outcome {
    volume.cut_power(open)?;
    holds(FILE, content)
}

fn close(file: File) -> io::Result<()> {
    // SAFETY: The descriptor is ours.
    checked(unsafe { libc::close(file.into_raw_fd()) }.into()).map(drop)
}

fn the_last_release_commits(volume: &Volume) -> Outcome {
    close(changed_writer()?)?;
    survives(volume, (), &new())
}

fn an_earlier_release_commits_nothing(volume: &Volume) -> Outcome {
    let (first, second) = (changed_writer()?, open(FILE)?);
    close(first)?;
    is_uncommitted(volume, second)
}

fn any_writer_commits_by_fsync_and_the_section_repeats(volume: &Volume) -> Outcome {
    let writer = changed_writer()?;
    open(FILE)?.sync_all()?;
    resize(&writer, 5)?;
    survives(volume, writer, &new())
}

fn a_reader_neither_commits_nor_keeps_the_section_open(volume: &Volume) -> Outcome {
    let writer = changed_writer()?;
    File::open(FILE)?.sync_all()?;
    is_uncommitted(volume, writer)?;
    let (reader, writer) = (File::open(FILE)?, open(FILE)?);
    change(&writer)?;
    drop(writer);
    survives(volume, reader, &new())
}

fn a_synchronous_write_commits(volume: &Volume) -> Outcome {
    let writer = changed_writer()?;
    put(
        &open_with(FILE, OFlags::WRONLY | OFlags::DSYNC)?,
        0,
        &new()[..1],
    )?;
    survives(volume, writer, &new())
}

fn a_power_cut_undoes_the_truncation_of_an_open(volume: &Volume) -> Outcome {
    atomic_file()?;
    let mut writer = File::create(FILE)?;
    writer.write_all(b"half")?;
    holds(FILE, b"half")?;
    volume.sync()?;
    survives(volume, writer, &old())
}

/// `exit_group` ends the other threads by a signal, which must not count.
fn a_normal_exit_commits(volume: &Volume) -> Outcome {
    for status in [0, 1, 137].repeat(3) {
        let child = fork(|| {
            let writer = changed_writer()?;
            let _map = Mapping::shared(&writer, PAGE)?;
            (0..4).for_each(|_| drop(thread::spawn(|| linger())));
            exit(status)
        })?;
        assert_eq!(child.wait()?.exit_status(), Some(status));
        survives(volume, (), &new())?;
    }
    Ok(())
}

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

/// The child has a description of its own, or shares its parent's.
fn the_death_of_one_writer_makes_the_last_release_abort(_: &Volume) -> Outcome {
    let child = lingering(changed_writer)?;
    let survivor = open(FILE)?;
    child.kill()?;
    fails(close(survivor), Errno::IO);
    holds(FILE, &old())?;

    let survivor = open(FILE)?;
    lingering(|| change(&survivor))?.kill()?;
    fails(close(survivor), Errno::IO);
    holds(FILE, &old())
}

fn a_commit_after_a_death_starts_afresh(volume: &Volume) -> Outcome {
    let writer = changed_writer()?;
    lingering(|| io::Result::Ok(()))?.kill()?;
    writer.sync_all()?;
    resize(&writer, 5)?;
    close(writer)?;
    survives(volume, (), &new()[..5])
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

fn a_writer_that_goes_on_after_an_abort_commits_nothing(_: &Volume) -> Outcome {
    let writer = changed_writer()?;
    fabort(open(FILE)?)?;
    put(&writer, PAGE, b"second half")?;
    fails(close(writer), Errno::IO);
    holds(FILE, &old())
}

fn naming_a_new_file_commits_it(volume: &Volume) -> Outcome {
    set_atomic(File::open(".")?, true)?;
    fs::write(FILE, old())?;
    let (named, unnamed) = (
        create("named", &new())?,
        open_with(".", OFlags::RDWR | OFlags::TMPFILE)?,
    );
    fs::rename("named", FILE)?;
    put(&unnamed, 0, &new())?;
    linkat(&unnamed, "", CWD, "linked", AtFlags::EMPTY_PATH)?;
    survives(volume, (named, unnamed), &new())?;
    holds("linked", &new())
}

fn renaming_an_old_file_commits_nothing(volume: &Volume) -> Outcome {
    let writer = changed_writer()?;
    fs::hard_link(FILE, "link")?;
    fs::rename("link", "other")?;
    is_uncommitted(volume, writer)
}

fn an_unchanged_file_closes_on_a_frozen_volume(_: &Volume) -> Outcome {
    atomic_file()?;
    let root = File::open(".")?;
    freeze(&root)?;
    let child = fork(|| Ok(close(open(FILE)?)?))?;
    let has_ended = child.ends_within(Duration::from_secs(5) * slowdown());
    thaw(&root)?;
    assert!(has_ended?);
    child.join()
}

fn any_writer_may_abort(volume: &Volume) -> Outcome {
    let (loser, aborter) = (changed_writer()?, open(FILE)?);
    fails(fabort(File::open(FILE)?), Errno::INVAL);
    put(&aborter, 0, b"x")?;
    fabort(&aborter)?;
    holds(FILE, &old())?;
    aborter.sync_all()?;
    fails(loser.sync_all(), Errno::IO);
    drop(loser);
    change(&aborter)?;
    is_uncommitted(volume, aborter)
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

fn other_sections_are_refused(volume: &Volume) -> Outcome {
    let writer = changed_writer()?;
    fails(fbegin_repeat(&writer), Errno::BUSY);
    fails(
        amfs_abi::ioctl_without_argument(&writer, request::START_BATCH),
        Errno::BUSY,
    );
    is_uncommitted(volume, writer)?;
    let owner = changed_section()?;
    fails(set_atomic(&owner, true), Errno::BUSY);
    assert!(!is_atomic(&owner)?);
    Ok(())
}

/// Turning it on starts the section at once. Turning it off ends nothing that has begun.
fn changing_it_affects_the_writers_that_are_there(volume: &Volume) -> Outcome {
    let writer = old_file()?;
    set_atomic(&writer, true)?;
    change(&writer)?;
    set_atomic(&writer, false)?;
    is_uncommitted(volume, writer)?;
    let writer = open(FILE)?;
    put(&writer, 0, &new())?;
    survives(volume, writer, &new())
}

fn append_only_prevails(volume: &Volume) -> Outcome {
    atomic_file()?;
    ioctl_setflags(File::open(FILE)?, IFlags::APPEND)?;
    fails(set_atomic(File::open(FILE)?, false), Errno::PERM);
    let mut writer = open_with(FILE, OFlags::WRONLY | OFlags::APPEND)?;
    writer.write_all(b"more")?;
    fails(fabort(&writer), Errno::INVAL);
    ioctl_setflags(&writer, IFlags::empty())?;
    writer.write_all(b"uncommitted")?;
    survives(volume, writer, &[&old(), &b"more"[..]].concat())
}

fn is_inherited_and_durable(volume: &Volume) -> Outcome {
    fs::create_dir("top")?;
    create("top/earlier", b"")?;
    set_atomic(File::open("top")?, true)?;
    fs::create_dir("top/below")?;
    let created = create("top/below/file", b"uncommitted")?;
    volume.cut_power(created)?;
    holds("top/below/file", b"")?;
    for (path, expected) in [
        (".", false),
        ("top", true),
        ("top/earlier", false),
        ("top/below", true),
        ("top/below/file", true),
    ] {
        assert_eq!(is_atomic(File::open(path)?)?, expected, "{path}");
    }
    Ok(())
}

fn is_hidden_from_chattr(_: &Volume) -> Outcome {
    atomic_file()?;
    let file = File::open(FILE)?;
    assert_eq!(ioctl_getflags(&file)?, IFlags::empty());
    ioctl_setflags(&file, IFlags::NODUMP)?;
    assert!(is_atomic(&file)?);
    fails(
        ioctl_setflags(&file, IFlags::from_bits_retain(1 << 31)),
        Errno::OPNOTSUPP,
    );
    set_atomic(&file, false)?;
    assert_eq!(ioctl_getflags(&file)?, IFlags::NODUMP);
    Ok(())
}

fn only_the_owner_changes_it(volume: &Volume) -> Outcome {
    old_file()?;
    chmod(FILE, 0o666)?;
    as_user(USER, || {
        fails(set_atomic(open(FILE)?, true), Errno::PERM);
        Ok(())
    })?;
    std::os::unix::fs::chown(FILE, Some(USER), None)?;
    as_user(USER, || Ok(set_atomic(File::open(FILE)?, true)?))?;
    volume.reconfigure(rustix::mount::MountFlags::RDONLY)?;
    fails(set_atomic(File::open(FILE)?, false), Errno::ROFS);
    Ok(volume.remount()?)
}

fn a_malformed_request_is_refused(_: &Volume) -> Outcome {
    let file = old_file()?;
    let good = Attributes {
        mask: Attributes::ATOMIC,
        values: Attributes::ATOMIC,
        ..Attributes::default()
    };
    let requests = [
        (Attributes { flags: 1, ..good }, Errno::INVAL),
        (
            Attributes {
                reserved: [1; 5],
                ..good
            },
            Errno::INVAL,
        ),
        (Attributes { mask: 0, ..good }, Errno::INVAL),
        (
            Attributes {
                mask: good.mask | 1 << 63,
                ..good
            },
            Errno::OPNOTSUPP,
        ),
    ];
    for (mut argument, error) in requests {
        // SAFETY: The request only reads.
        fails(
            unsafe { amfs_abi::ioctl(&file, request::SET_ATTRIBUTES, &mut argument) },
            error,
        );
    }
    assert!(!is_atomic(&file)?);
    Ok(())
}

fn the_command_sets_and_shows_it(_: &Volume) -> Outcome {
    fs::create_dir_all("top/below")?;
    create("top/below/a\n\x1b", b"")?;
    std::os::unix::fs::symlink("/etc/passwd", "top/link")?;
    let show = || run("amfs", &["atomic", "show", "--recursive", "top"]);
    run("amfs", &["atomic", "on", "top"])?;
    assert_eq!(show()?, "on  top\noff top/below\noff top/below/a\\n\\x1b\n");
    run("amfs", &["atomic", "on", "-r", "top"])?;
    run("amfs", &["atomic", "off", "top/below"])?;
    assert_eq!(show()?, "on  top\noff top/below\non  top/below/a\\n\\x1b\n");

    let refused = run("amfs", &["atomic", "on", "/etc", "missing", "top/below"]);
    let message = refused.expect_err("two paths are wrong").to_string();
    assert!(message.contains("/etc is not on AMFS") && message.contains("missing: No such file"));
    assert!(is_atomic(File::open("top/below")?)?);
    Ok(())
}
