//! Freezing, shutting down, and naming a volume.

use std::time::Duration;

use amfs_abi::Shutdown;

use crate::support::calls::{freeze, label, set_label, thaw, uuid};
use crate::support::prelude::*;
use crate::support::process::{as_user, Undo, USER};
use crate::support::volume::{DEVICE, SPARE_DEVICE};

pub const TESTS: &[Test] = &[
    portable!(freeze_holds_back_every_change),
    amfs!(freeze_holds_back_a_commit),
    portable!(frozen_device_is_a_whole_volume),
    portable!(shutdown_fails_what_follows),
    amfs!(shutdown_without_flush_drops_stores),
    portable!(default_shutdown_keeps_stores),
    portable!(label_is_set_and_kept),
    amfs!(label_and_uuid_come_from_mkfs),
    portable!(control_needs_privilege),
];

/// Runs `body` while the volume is frozen.
fn frozen<T>(body: impl FnOnce() -> Outcome<T>) -> Outcome<T> {
    let root = File::open(".")?;
    freeze(&root)?;
    let _thaw = Undo(|| Ok(thaw(&root)?));
    fails(freeze(&root), Errno::BUSY);
    body()
}

/// Asserts that `change` waits for the thaw, and then succeeds.
#[track_caller]
fn waits_for_the_thaw(change: impl FnOnce() -> std::io::Result<()>) -> Outcome {
    let child = frozen(|| {
        let child = fork(|| Ok(change()?))?;
        fs::read(FILE)?;
        assert!(!child.ends_within(Duration::from_millis(150))?);
        Ok(child)
    })?;
    child.join()
}

fn freeze_holds_back_every_change(_: &Volume) -> Outcome {
    let (file, _) = sample(2)?;
    let map = Mapping::shared(&file, 2 * PAGE)?;
    map.store(PAGE, 1);
    waits_for_the_thaw(|| put(&file, 0, b"x"))?;
    waits_for_the_thaw(|| fs::create_dir("directory"))?;
    for offset in [PAGE, 0] {
        waits_for_the_thaw(|| {
            map.store(offset, 2);
            Ok(())
        })?;
    }
    fails(thaw(&file), Errno::INVAL);
    Ok(())
}

fn freeze_holds_back_a_commit(volume: &Volume) -> Outcome {
    let owner = create(FILE, b"old")?;
    fbegin(&owner)?;
    put(&owner, 0, b"new")?;
    waits_for_the_thaw(|| owner.sync_all())?;
    volume.cut_power(owner)?;
    holds(FILE, b"new")
}

fn frozen_device_is_a_whole_volume(volume: &Volume) -> Outcome {
    let map = Mapping::shared(create(FILE, b"old")?, PAGE)?;
    map.write(0, b"new");
    let (input, output) = (format!("if={DEVICE}"), format!("of={SPARE_DEVICE}"));
    let copy = [
        &input,
        &output,
        "bs=1M",
        "count=32",
        "iflag=direct",
        "oflag=direct",
    ];
    frozen(|| run("dd", &copy))?;
    drop(map);
    volume.fs.check(SPARE_DEVICE)?;
    volume.unmount()?;
    volume.mount_with(SPARE_DEVICE, rustix::mount::MountFlags::empty(), "")?;
    holds(FILE, b"new")?;
    Ok(volume.remount()?)
}

fn shutdown_fails_what_follows(volume: &Volume) -> Outcome {
    let (file, content) = sample(1)?;
    volume.sync()?;
    volume.shut_down(Shutdown::NoLogFlush)?;
    fails(put(&file, 0, b"x"), Errno::IO);
    fails(get(&file, 0, 1), Errno::IO);
    fails(resize(&file, 0), Errno::IO);
    fails(file.sync_all(), Errno::IO);
    fails(create("other", b""), Errno::IO);
    fails(fs::remove_file(FILE), Errno::IO);
    drop(file);
    volume.remount()?;
    holds(FILE, &content)
}

fn after_a_store_and(volume: &Volume, how: Shutdown) -> Outcome {
    Mapping::shared(create(FILE, b"old")?, PAGE)?.write(0, b"new");
    volume.shut_down(how)?;
    Ok(volume.remount()?)
}

/// Other tests take this shutdown for a power loss, so it must really stop the writing.
fn shutdown_without_flush_drops_stores(volume: &Volume) -> Outcome {
    after_a_store_and(volume, Shutdown::NoLogFlush)?;
    holds(FILE, b"old")
}

fn default_shutdown_keeps_stores(volume: &Volume) -> Outcome {
    after_a_store_and(volume, Shutdown::Default)?;
    holds(FILE, b"new")
}

fn label_is_set_and_kept(volume: &Volume) -> Outcome {
    let root = || File::open(".");
    let identity = uuid(&root()?)?;
    assert_eq!(label(&root()?)?, "");
    set_label(&root()?, "a longer label")?;
    set_label(&root()?, "ledger")?;
    fails(set_label(&root()?, &"x".repeat(256)), Errno::INVAL);
    volume.remount()?;
    assert_eq!(label(&root()?)?, "ledger");
    assert_eq!(uuid(&root()?)?, identity);
    Ok(())
}

fn label_and_uuid_come_from_mkfs(volume: &Volume) -> Outcome {
    let earlier = uuid(&File::open(".")?)?;
    volume.unmount()?;
    run("mkfs.amfs", &["-f", "-q", "-L", "books", DEVICE, "32M"])?;
    volume.mount()?;
    let root = File::open(".")?;
    assert_eq!(label(&root)?, "books");
    assert_eq!(uuid(&root)?.len(), 16);
    assert_ne!(uuid(&root)?, earlier);
    Ok(())
}

fn control_needs_privilege(volume: &Volume) -> Outcome {
    as_user(USER, || {
        let root = File::open(".")?;
        fails(volume.shut_down(Shutdown::NoLogFlush), Errno::PERM);
        fails(set_label(&root, "mine"), Errno::PERM);
        fails(freeze(&root), Errno::PERM);
        Ok(())
    })
}
