//! What the ioctls tell inotify and fanotify, and which of them a read-only mount refuses.

use std::io::Read;
use std::os::fd::{AsRawFd, FromRawFd};

use amfs_abi::{set_atomic, set_pinned, Defrag};
use rustix::fs::inotify::{self, CreateFlags, WatchFlags};
use rustix::mount::MountFlags;

use crate::support::calls::{checked, set_label};
use crate::support::prelude::*;
use crate::support::process::lingering;

pub const TESTS: &[Test] = &[
    amfs!(an_abort_that_changes_the_content_is_a_modification),
    amfs!(an_attribute_and_a_snapshot_have_their_events),
    amfs!(a_listener_that_refuses_reading_refuses_a_snapshot),
    amfs!(a_read_only_mount_refuses_each_change),
];

/// The events that `action` sends to a watcher of [`FILE`]'s directory.
fn events_of<T>(action: impl FnOnce() -> Outcome<T>) -> Outcome<WatchFlags> {
    let mut watcher = File::from(inotify::init(CreateFlags::NONBLOCK)?);
    inotify::add_watch(
        &watcher,
        ".",
        WatchFlags::MODIFY | WatchFlags::ATTRIB | WatchFlags::ACCESS,
    )?;
    action()?;
    let mut buffer = [0; 4096];
    let len = watcher.read(&mut buffer).unwrap_or(0);
    // Each event has 16 bytes, with its mask in the second word, and then as many for the name.
    let masks = buffer[..len]
        .chunks(32)
        .map(|event| u32::from_ne_bytes(event[4..8].try_into().unwrap()));
    Ok(masks.map(WatchFlags::from_bits_retain).collect())
}

fn an_abort_that_changes_the_content_is_a_modification(_: &Volume) -> Outcome {
    let (file, _) = sample(1)?;
    fbegin_repeat(&file)?;
    assert_eq!(events_of(|| Ok(fabort(&file)?))?, WatchFlags::empty());
    Mapping::shared(&file, PAGE)?.store(0, 1);
    assert_eq!(events_of(|| Ok(fabort(&file)?))?, WatchFlags::MODIFY);
    resize(&file, 1)?;
    assert_eq!(events_of(|| Ok(close(file)?))?, WatchFlags::MODIFY);

    set_atomic(File::open(FILE)?, true)?;
    let rewriter = lingering(|| File::create(FILE))?;
    assert_eq!(events_of(|| rewriter.kill())?, WatchFlags::MODIFY);
    Ok(())
}

fn an_attribute_and_a_snapshot_have_their_events(_: &Volume) -> Outcome {
    let (file, _) = sample(1)?;
    assert_eq!(
        events_of(|| Ok(set_atomic(&file, true)?))?,
        WatchFlags::ATTRIB
    );
    assert_eq!(
        events_of(|| Ok(set_atomic(&file, true)?))?,
        WatchFlags::empty()
    );
    assert_eq!(
        events_of(|| Ok(set_pinned(&file, true)?))?,
        WatchFlags::ATTRIB
    );
    assert_eq!(
        events_of(|| Ok(amfs_abi::snapshot(&file)?))?,
        WatchFlags::ACCESS
    );
    assert_eq!(
        events_of(|| Ok(Defrag::up_to(1).step(&file)?))?,
        WatchFlags::empty()
    );
    Ok(())
}

/// A virus scanner, for one, must not be passed by.
fn a_listener_that_refuses_reading_refuses_a_snapshot(_: &Volume) -> Outcome {
    sample(1)?;
    // SAFETY: The calls read only the string, and the new descriptor has no other owner.
    let mut listener = unsafe {
        let number = checked(libc::fanotify_init(libc::FAN_CLASS_CONTENT, 0).into())? as i32;
        let (add, path) = (libc::FAN_MARK_ADD, c"file".as_ptr());
        checked(
            libc::fanotify_mark(number, add, libc::FAN_ACCESS_PERM, libc::AT_FDCWD, path).into(),
        )?;
        File::from_raw_fd(number)
    };
    let reader = fork(|| {
        fails(amfs_abi::snapshot(File::open(FILE)?), Errno::PERM);
        Ok(())
    })?;
    let mut event = [0; size_of::<libc::fanotify_event_metadata>()];
    listener.read_exact(&mut event)?;
    let at = std::mem::offset_of!(libc::fanotify_event_metadata, fd);
    // SAFETY: The event has brought this descriptor.
    let subject = unsafe { File::from_raw_fd(i32::from_ne_bytes(event[at..at + 4].try_into()?)) };
    let refusal = [
        subject.as_raw_fd().to_ne_bytes(),
        libc::FAN_DENY.to_ne_bytes(),
    ];
    rustix::io::write(&listener, refusal.as_flattened())?;
    reader.join()
}

fn a_read_only_mount_refuses_each_change(volume: &Volume) -> Outcome {
    sample(1)?;
    volume.reconfigure(MountFlags::BIND | MountFlags::RDONLY)?;
    let file = File::open(FILE)?;
    let before = counters(&file)?;
    fails(set_atomic(&file, true), Errno::ROFS);
    fails(set_pinned(&file, true), Errno::ROFS);
    fails(set_label(&file, "label"), Errno::ROFS);
    fails(fbegin(&file), Errno::BADF);
    fails(Defrag::up_to(1).step(&file), Errno::BADF);
    amfs_abi::snapshot(&file)?;
    assert_eq!(counters(&file)?.since(&before).fences, 0);
    Ok(volume.reconfigure(MountFlags::BIND)?)
}
