//! Rewrites of an atomic file that fail or are aborted.

use std::io::Write;

use rustix::process::{setrlimit, Resource, Rlimit};

use super::*;
use crate::support::process::{as_user, USER};

pub const TESTS: &[Test] = &[
    amfs!(closing_after_a_lack_of_space_keeps_the_old_content),
    amfs!(fsync_after_a_lack_of_space_commits),
    amfs!(nobody_else_commits_a_failed_rewrite),
    amfs!(a_real_program_on_a_full_volume_keeps_the_old_content),
    amfs!(a_write_past_the_limit_on_size_keeps_the_old_content),
    amfs!(a_failed_preallocation_counts_only_if_nothing_follows),
    amfs!(any_writer_may_abort),
];

/// A writer that has emptied the file, and has then run out of space.
fn starved_writer() -> Outcome<File> {
    atomic_file()?;
    let writer = File::create(FILE)?;
    fill(&writer, 7)?;
    Ok(writer)
}

fn closing_after_a_lack_of_space_keeps_the_old_content(_: &Volume) -> Outcome {
    let writer = starved_writer()?;
    fails(close(writer.try_clone()?), Errno::NOSPC);
    // A later write that fits does not make up for the one that did not.
    resize(&writer, 10)?;
    fails(close(writer), Errno::NOSPC);
    holds(FILE, &old())
}

fn fsync_after_a_lack_of_space_commits(volume: &Volume) -> Outcome {
    let writer = starved_writer()?;
    let written = fs::read(FILE)?;
    writer.sync_all()?;
    close(writer)?;
    survives(volume, (), &written)
}

fn nobody_else_commits_a_failed_rewrite(_: &Volume) -> Outcome {
    create("target", b"precious")?;
    let writer = starved_writer()?;
    let other = fork(|| {
        fails(open(FILE)?.sync_all(), Errno::BUSY);
        Ok(())
    })?;
    other.join()?;
    fails(fs::rename(FILE, "target"), Errno::IO);
    drop(writer);
    holds(FILE, &old())?;
    holds("target", b"precious")
}

fn a_real_program_on_a_full_volume_keeps_the_old_content(_: &Volume) -> Outcome {
    atomic_file()?;
    chmod(FILE, 0o666)?;
    fill_volume()?;
    as_user(USER, || {
        assert!(!shell("head -c 1M /dev/zero >file")?);
        assert!(!shell("cp /bin/bash file")?);
        Ok(())
    })?;
    holds(FILE, &old())
}

fn a_write_past_the_limit_on_size_keeps_the_old_content(_: &Volume) -> Outcome {
    atomic_file()?;
    create("source", &new())?;
    let limited = fork(|| {
        let limit = Some(PAGE as u64);
        setrlimit(
            Resource::Fsize,
            Rlimit {
                current: limit,
                maximum: limit,
            },
        )?;
        // SAFETY: Ignoring a signal installs no handler.
        unsafe { libc::signal(libc::SIGXFSZ, libc::SIG_IGN) };
        let mut writer = File::create(FILE)?;
        assert_eq!(writer.write(&new())?, PAGE);
        fails(close(writer), Errno::FBIG);
        let mut writer = File::create(FILE)?;
        fails(writer.write_all(&new()), Errno::FBIG);
        fails(close(writer), Errno::FBIG);
        let writer = File::create(FILE)?;
        fails(resize(&writer, 2 * PAGE), Errno::FBIG);
        fails(close(writer), Errno::FBIG);
        assert!(!shell("cp source file")?);
        Ok(())
    })?;
    limited.join()?;
    holds(FILE, &old())
}

fn a_failed_preallocation_counts_only_if_nothing_follows(_: &Volume) -> Outcome {
    atomic_file()?;
    let starved = || -> io::Result<File> {
        let writer = File::create(FILE)?;
        fails(
            allocate(&writer, FallocateFlags::empty(), 0, 1 << 40),
            Errno::NOSPC,
        );
        Ok(writer)
    };
    fails(close(starved()?), Errno::NOSPC);
    holds(FILE, &old())?;
    let writer = starved()?;
    put(&writer, 0, &new())?;
    close(writer)?;
    holds(FILE, &new())
}

fn any_writer_may_abort(volume: &Volume) -> Outcome {
    let (loser, aborter) = (changed_writer()?, open(FILE)?);
    fails(fabort(File::open(FILE)?), Errno::INVAL);
    put(&aborter, 0, b"x")?;
    fabort(&aborter)?;
    fabort(&aborter)?;
    holds(FILE, &old())?;
    aborter.sync_all()?;
    fails(put(&loser, PAGE, b"second half"), Errno::IO);
    fails(close(loser), Errno::IO);
    change(&aborter)?;
    survives(volume, aborter, &old())
}
