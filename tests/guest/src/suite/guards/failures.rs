//! Each allocation and each user copy of an operation fails in turn. The operation then either
//! succeeds, or fails and leaves the volume as it was.

use std::io;
use std::os::unix::fs::symlink;

use rustix::mount::{mount, MountFlags};

use crate::support::calls::{read_into, write_from};
use crate::support::injection::{obstacle, Injector};
use crate::support::kernel::drop_all_caches;
use crate::support::prelude::*;
use crate::support::volume::{DEVICE, MOUNT_POINT};

pub const TESTS: &[Test] = &[
    amfs!(of_changes_to_content).unless(obstacle),
    amfs!(of_sections).unless(obstacle),
    amfs!(of_changes_to_names).unless(obstacle),
    amfs!(of_changes_to_attributes).unless(obstacle),
    amfs!(of_a_mount).unless(obstacle),
];

const LEN: usize = 4 * PAGE;

/// Runs `call` with ever later failures, for as long as it meets them. `prepare` comes before each
/// attempt. `judge` comes after it, and is told whether it succeeded.
#[track_caller]
fn sweep<T>(
    prepare: impl Fn() -> Outcome<T>,
    call: impl Fn(&T) -> io::Result<()>,
    judge: impl Fn(T, bool) -> Outcome,
) -> Outcome {
    let injector = Injector::new()?;
    for nth in 1.. {
        let state = prepare()?;
        let (result, was_struck) = injector.failing(nth, || call(&state))?;
        println!("failure {nth}: {result:?}");
        if let Err(error) = &result {
            let errno = Errno::from_io_error(error);
            assert!(was_struck && matches!(errno, Some(Errno::NOMEM | Errno::FAULT)));
        }
        judge(state, result.is_ok())?;
        if !was_struck {
            assert!(nth > 1, "the call met no failure");
            break;
        }
    }
    Ok(())
}

/// Makes [`FILE`] afresh, with one page dirty in the cache. Returns its content too.
fn dirty_file() -> Outcome<(File, Vec<u8>)> {
    if fs::exists(FILE)? {
        fs::remove_file(FILE)?;
    }
    let (file, mut content) = sample(LEN / PAGE)?;
    Mapping::shared(&file, LEN)?.write(PAGE, b"dirty");
    overlay(&mut content, PAGE, b"dirty");
    Ok((file, content))
}

type Write<'a> = dyn Fn(&File) -> io::Result<usize> + 'a;

/// A write may be short, but must then have changed exactly as much as it says.
fn of_changes_to_content(_: &Volume) -> Outcome {
    let new = noise(1, 2 * PAGE);
    let source = create("source", &new)?;
    let changes: [&Write; 3] = [
        &|file| file.write_at(&new[..100], 10),
        // From present memory, a write of this size allocates nothing.
        &|file| {
            write_from(
                file,
                10,
                &Mapping::read_only(&source, new.len())?,
                0..new.len(),
            )
        },
        &|file| read_into(&source, 0, &Mapping::shared(file, LEN)?, 10..10 + new.len()),
    ];
    for change in changes {
        let count = std::cell::Cell::new(0);
        sweep(
            dirty_file,
            |(file, _)| change(file).map(|len| count.set(len)),
            |(file, mut content), _| {
                overlay(&mut content, 10, &new[..count.take()]);
                file.sync_all()?;
                drop_cache(&file)?;
                holds(FILE, &content)
            },
        )?;
    }
    Ok(())
}

/// Joining a section takes memory. Whoever has changed the file must hear of an abort.
fn of_sections(_: &Volume) -> Outcome {
    let prepare = || {
        let (owner, content) = dirty_file()?;
        fbegin(&owner)?;
        Ok((owner, open(FILE)?, content))
    };
    let changes: [fn(&File) -> io::Result<()>; 3] = [
        |file| put(file, 0, b"changed"),
        |file| resize(file, 1),
        |file| allocate(file, PUNCH_HOLE, 0, LEN),
    ];
    for change in changes {
        sweep(
            prepare,
            |(_, guest, _)| change(guest),
            |(owner, guest, content), has_changed| {
                assert_eq!(fs::read(FILE)? != content, has_changed);
                fabort(&owner)?;
                if has_changed {
                    fails(guest.sync_all(), Errno::IO);
                }
                holds(FILE, &content)
            },
        )?;
    }
    Ok(())
}

/// Sweeps a call with nothing in the caches. If it succeeds, `undo` must too.
#[track_caller]
fn is_all_or_nothing(
    volume: &Volume,
    call: impl Fn() -> io::Result<()>,
    undo: impl Fn() -> io::Result<()>,
) -> Outcome {
    let prepare = || {
        let before = volume.snapshot()?;
        drop_all_caches()?;
        Ok(before)
    };
    sweep(
        prepare,
        |_| call(),
        |before, has_succeeded| {
            match has_succeeded {
                true => undo()?,
                false => before.assert_same(&volume.snapshot()?),
            }
            Ok(())
        },
    )
}

/// A list that names one more user, as the value of an extended attribute.
fn acl(user: u32) -> Vec<u8> {
    let entries = [(1, !0), (2, user), (4, !0), (0x10, !0), (0x20, !0)];
    let words = entries.map(|(tag, id): (u32, u32)| [tag | 7 << 16, id]);
    let words = [2].iter().chain(words.as_flattened());
    words.flat_map(|word| word.to_le_bytes()).collect()
}

fn of_changes_to_names(volume: &Volume) -> Outcome {
    fs::create_dir("d")?;
    set_xattr("d", "system.posix_acl_default", &acl(1))?;
    create("d/old", b"content")?;
    let remove = || fs::remove_file("d/new");
    is_all_or_nothing(
        volume,
        || fs::create_dir("d/new"),
        || fs::remove_dir("d/new"),
    )?;
    is_all_or_nothing(volume, || symlink("target", "d/new"), remove)?;
    is_all_or_nothing(volume, || fs::hard_link("d/old", "d/new"), remove)?;
    is_all_or_nothing(
        volume,
        || fs::rename("d/old", "new"),
        || fs::rename("new", "d/old"),
    )?;
    is_all_or_nothing(
        volume,
        || fs::remove_file("d/old"),
        || fs::write("d/old", "content"),
    )
}

fn of_changes_to_attributes(volume: &Volume) -> Outcome {
    const ACCESS: &str = "system.posix_acl_access";
    sample(1)?;
    let reset = || {
        set_xattr(FILE, ACCESS, &acl(1))?;
        set_xattr(FILE, "user.name", b"old")
    };
    reset()?;
    is_all_or_nothing(volume, || set_xattr(FILE, "user.name", &[1; LEN]), reset)?;
    is_all_or_nothing(volume, || set_xattr(FILE, ACCESS, &acl(2)), reset)?;
    is_all_or_nothing(volume, || chmod(FILE, 0o600), reset)
}

/// What a failed mount leaves behind would keep the device busy, or be reported as a leak.
fn of_a_mount(volume: &Volume) -> Outcome {
    let (_, content) = sample(1)?;
    sweep(
        || Ok(volume.unmount()?),
        |()| {
            Ok(mount(
                DEVICE,
                MOUNT_POINT,
                "amfs",
                MountFlags::empty(),
                None,
            )?)
        },
        |(), has_succeeded| {
            match has_succeeded {
                true => std::env::set_current_dir(MOUNT_POINT)?,
                false => volume.mount()?,
            }
            holds(FILE, &content)
        },
    )
}
