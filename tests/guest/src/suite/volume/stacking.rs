//! Mounts made from the volume: overlays and idmapped views.

use std::os::unix::fs::{chown, FileTypeExt};

use rustix::fs::CWD;
use rustix::mount::{mount, move_mount, open_tree, unmount};
use rustix::mount::{MountFlags, MoveMountFlags, OpenTreeFlags, UnmountFlags};

use crate::support::calls::{checked, map_owners};
use crate::support::kernel::Log;
use crate::support::prelude::*;
use crate::support::process::{as_user, linger, Cue, Undo, USER};

pub const TESTS: &[Test] = &[
    portable!(overlay_copies_up_and_whites_out),
    portable!(overlay_mappings_are_coherent),
    portable!(idmapped_mount_translates_owners),
    amfs!(idmapped_mount_takes_sections),
];

/// Runs `body` with an overlay on "merged", whose lower layer holds a file, a tree and a program.
pub fn with_overlay(body: impl FnOnce() -> Outcome) -> Outcome {
    for path in ["lower/tree", "upper", "work", "merged"] {
        fs::create_dir_all(path)?;
    }
    create("lower/file", &[1; 4 * PAGE])?;
    create("lower/tree/leaf", b"leaf")?;
    fs::copy("/bin/echo", "lower/echo")?;
    let mut log = Log::follow()?;
    let options = c"lowerdir=lower,upperdir=upper,workdir=work,index=on,redirect_dir=on";
    mount("overlay", "merged", "overlay", MountFlags::empty(), options)?;
    let _unmount = Undo(|| Ok(unmount("merged", UnmountFlags::empty())?));
    // Overlayfs mounts over a file system that lacks a feature, and only logs what it fell back on.
    let messages = log.news()?;
    assert!(!messages.contains("overlayfs"), "{messages}");
    body()
}

fn overlay_copies_up_and_whites_out(_: &Volume) -> Outcome {
    with_overlay(|| {
        put(&open("merged/file")?, 0, &[2; 4 * PAGE])?;
        fs::rename("merged/tree", "merged/moved")?;
        assert_eq!(run("merged/echo", &["ran"])?, "ran\n");
        fs::remove_file("merged/echo")?;
        assert_eq!(names("merged")?, ["file", "moved"]);
        holds("merged/moved/leaf", b"leaf")
    })?;
    assert!(fs::metadata("upper/echo")?.file_type().is_char_device());
    holds("lower/file", &[1; 4 * PAGE])?;
    holds("upper/file", &[2; 4 * PAGE])
}

fn overlay_mappings_are_coherent(_: &Volume) -> Outcome {
    with_overlay(|| {
        let file = open("merged/file")?;
        let map = Mapping::shared(&file, 4 * PAGE)?;
        same(&map.bytes(0, 4 * PAGE), &[1; 4 * PAGE]);
        map.fill(0, 2 * PAGE, 2);
        put(&file, 2 * PAGE, &[2; 2 * PAGE])?;
        same(&map.bytes(0, 4 * PAGE), &[2; 4 * PAGE]);
        map.sync()?;
        resize(&file, 3 * PAGE)?;
        assert_eq!(fatal_signal(|| map.load(3 * PAGE))?, Some(libc::SIGBUS));
        Ok(())
    })?;
    holds("upper/file", &[2; 3 * PAGE])
}

/// Runs `body` with the directory "stored" also on "view", where root's files belong to [`USER`].
pub fn with_idmapped_view(body: impl FnOnce() -> Outcome) -> Outcome {
    let unshared = Cue::new()?;
    let holder = fork(|| {
        // SAFETY: A new user namespace leaves memory and descriptors as they are.
        checked(unsafe { libc::unshare(libc::CLONE_NEWUSER) }.into())?;
        unshared.give()?;
        linger()
    })?;
    unshared.wait()?;
    let process = format!("/proc/{}", holder.0.as_raw_nonzero());
    for table in ["uid_map", "gid_map"] {
        fs::write(format!("{process}/{table}"), format!("0 {USER} 100"))?;
    }
    let namespace = File::open(format!("{process}/ns/user"))?;
    holder.kill()?;

    fs::create_dir("stored")?;
    fs::create_dir("view")?;
    let view = File::from(open_tree(CWD, "stored", OpenTreeFlags::OPEN_TREE_CLONE)?);
    map_owners(&view, &namespace)?;
    move_mount(
        view,
        "",
        CWD,
        "view",
        MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH,
    )?;
    let _unmount = Undo(|| Ok(unmount("view", UnmountFlags::empty())?));
    body()
}

fn idmapped_mount_translates_owners(_: &Volume) -> Outcome {
    with_idmapped_view(|| {
        as_user(USER, || {
            create("view/file", b"")?;
            chmod("view/file", 0o600)?;
            fs::create_dir("view/directory")?;
            fails(create("stored/refused", b""), Errno::ACCESS);
            Ok(())
        })?;
        assert_eq!(owner("view/file")?, (USER, USER));
        Ok(chown("view/file", Some(USER + 5), Some(USER + 6))?)
    })?;
    assert_eq!(owner("stored/file")?, (5, 6));
    assert_eq!(owner("stored/directory")?, (0, 0));
    Ok(())
}

fn idmapped_mount_takes_sections(_: &Volume) -> Outcome {
    with_idmapped_view(|| {
        as_user(USER, || {
            let file = create("view/file", b"")?;
            fbegin_repeat(&file)?;
            put(&file, 0, b"committed")?;
            file.sync_all()?;
            Ok(put(&file, 0, b"discarded")?)
        })
    })?;
    holds("stored/file", b"committed")
}
