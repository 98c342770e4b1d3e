//! What commits the rewrite of an atomic file, and what does not.

use std::io::Write;
use std::os::fd::AsFd;
use std::thread;
use std::time::Duration;

use amfs_abi::{ioctl_without_argument, request};
use rustix::fs::{ioctl_setflags, linkat, AtFlags, IFlags, CWD};
use rustix::mount::MountFlags;

use super::*;
use crate::support::calls::{freeze, thaw};
use crate::support::kernel::slowdown;
use crate::support::process::{exit, linger, lingering};

pub const TESTS: &[Test] = &[
    amfs!(the_last_release_commits),
    amfs!(any_writer_commits_by_fsync_and_the_section_repeats),
    amfs!(a_synchronous_write_commits),
    amfs!(a_power_cut_undoes_the_truncation_of_an_open),
    amfs!(a_normal_exit_commits),
    amfs!(naming_a_new_file_commits_it),
    amfs!(an_unchanged_file_closes_on_a_frozen_volume),
    amfs!(an_idle_holder_does_not_put_off_the_commit),
    amfs!(another_rewriter_puts_off_the_commit),
    amfs!(a_store_alone_opens_the_rewrite),
    amfs!(a_small_overwrite_commits_only_its_lines),
    amfs!(a_read_only_fsync_commits_only_for_the_process_that_writes),
    amfs!(a_synchronous_mount_or_file_commits_each_write),
    amfs!(naming_a_file_that_had_content_commits_it),
    amfs!(fbegin_commits_the_callers_rewrite_and_takes_over),
    amfs!(the_attribute_is_in_force_again_after_a_batch),
    amfs!(changed_and_unchanged_files_commit_together),
    amfs!(overlayfs_passes_on_the_truncation_of_an_open),
];

fn the_last_release_commits(volume: &Volume) -> Outcome {
    close(changed_writer()?)?;
    survives(volume, (), &new())
}

fn any_writer_commits_by_fsync_and_the_section_repeats(volume: &Volume) -> Outcome {
    let writer = changed_writer()?;
    open(FILE)?.sync_all()?;
    resize(&writer, 5)?;
    survives(volume, writer, &new())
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

fn an_idle_holder_does_not_put_off_the_commit(volume: &Volume) -> Outcome {
    let (writer, idle) = (changed_writer()?, open(FILE)?);
    close(writer)?;
    survives(volume, idle, &new())
}

fn another_rewriter_puts_off_the_commit(volume: &Volume) -> Outcome {
    for closes_both in [false, true] {
        let (first, second) = (changed_writer()?, open(FILE)?);
        put(&second, 0, &new()[..1])?;
        close(first)?;
        if closes_both {
            close(second)?;
            survives(volume, (), &new())?;
        } else {
            survives(volume, second, &old())?;
        }
    }
    Ok(())
}

fn a_store_alone_opens_the_rewrite(volume: &Volume) -> Outcome {
    atomic_file()?;
    let map = Mapping::shared(open(FILE)?, OLD_SIZE)?;
    map.write(0, b"first");
    map.sync()?;
    map.write(0, b"other");
    volume.sync()?;
    survives(volume, map, &[b"first", &old()[5..]].concat())
}

fn a_small_overwrite_commits_only_its_lines(_: &Volume) -> Outcome {
    atomic_file()?;
    let writer = open(FILE)?;
    let before = counters(&writer)?;
    put(&writer, 0, &[1; 100])?;
    writer.sync_all()?;
    assert!(counters(&writer)?.since(&before).bytes_flushed < 1024);
    Ok(())
}

fn a_read_only_fsync_commits_only_for_the_process_that_writes(volume: &Volume) -> Outcome {
    let writer = lingering(changed_writer)?;
    fails(File::open(FILE)?.sync_all(), Errno::BUSY);
    writer.kill()?;
    let writer = changed_writer()?;
    File::open(FILE)?.sync_all()?;
    survives(volume, writer, &new())
}

fn a_synchronous_mount_or_file_commits_each_write(volume: &Volume) -> Outcome {
    for is_by_mount in [false, true] {
        atomic_file()?;
        if is_by_mount {
            volume.reconfigure(MountFlags::SYNCHRONOUS)?;
        } else {
            ioctl_setflags(File::open(FILE)?, IFlags::SYNC)?;
        }
        let mut writer = File::create(FILE)?;
        writer.write_all(b"durable")?;
        survives(volume, writer, b"durable")?;
    }
    Ok(())
}

fn naming_a_file_that_had_content_commits_it(volume: &Volume) -> Outcome {
    let writer = changed_writer()?;
    fs::hard_link(FILE, "link")?;
    survives(volume, writer, &new())?;
    let writer = changed_writer()?;
    fs::rename(FILE, "link")?;
    resize(&writer, 1)?;
    volume.cut_power(writer)?;
    holds("link", &new())
}

fn fbegin_commits_the_callers_rewrite_and_takes_over(volume: &Volume) -> Outcome {
    let writer = changed_writer()?;
    fbegin(&writer)?;
    resize(&writer, 1)?;
    close(writer)?;
    survives(volume, (), &new())?;

    let other = lingering(changed_writer)?;
    fails(fbegin(open(FILE)?), Errno::BUSY);
    other.kill()
}

fn the_attribute_is_in_force_again_after_a_batch(volume: &Volume) -> Outcome {
    atomic_file()?;
    let writer = open(FILE)?;
    ioctl_without_argument(&writer, request::START_BATCH)?;
    change(&writer)?;
    ioctl_without_argument(&writer, request::COMMIT_BATCH)?;
    resize(&writer, 1)?;
    survives(volume, writer, &new())
}

fn changed_and_unchanged_files_commit_together(volume: &Volume) -> Outcome {
    let (changed, unchanged) = (changed_writer()?, create("unchanged", b"")?);
    set_atomic(&unchanged, true)?;
    amfs_abi::commit(&[unchanged.as_fd()])?;
    amfs_abi::commit(&[changed.as_fd(), unchanged.as_fd()])?;
    survives(volume, (changed, unchanged), &new())
}

fn overlayfs_passes_on_the_truncation_of_an_open(_: &Volume) -> Outcome {
    crate::volume::stacking::with_overlay(|| {
        fs::write("merged/config", b"old")?;
        set_atomic(File::open("upper/config")?, true)?;
        lingering(|| File::create("merged/config"))?.kill()?;
        holds("merged/config", b"old")?;
        fs::write("merged/config", b"newer")?;
        holds("merged/config", b"newer")
    })
}
