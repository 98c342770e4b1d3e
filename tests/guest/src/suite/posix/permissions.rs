//! Owners, and the bits and capabilities that confer privilege.

use std::io;
use std::os::unix::fs::chown;

use crate::support::prelude::*;
use crate::support::process::{as_user, USER};

pub const TESTS: &[Test] = &[
    portable!(new_files_belong_to_their_maker),
    portable!(only_the_owner_changes_attributes),
    portable!(setgid_directory_hands_down_its_group),
    portable!(changing_the_data_drops_privilege),
    portable!(changing_the_owner_drops_privilege),
    portable!(sticky_directory_protects_names),
];

fn new_files_belong_to_their_maker(volume: &Volume) -> Outcome {
    const WIDE: u32 = 4_000_000_000;
    chmod(".", 0o777)?;
    as_user(WIDE, || Ok(create(FILE, b"").map(drop)?))?;
    volume.remount()?;
    assert_eq!((owner(FILE)?, mode(FILE)?), ((WIDE, WIDE), 0o644));
    Ok(())
}

fn only_the_owner_changes_attributes(_: &Volume) -> Outcome {
    create(FILE, b"")?;
    as_user(USER, || {
        fails(chmod(FILE, 0o777), Errno::PERM);
        fails(chown(FILE, Some(USER), None), Errno::PERM);
        let file = File::open(FILE)?;
        fails(file.set_modified(std::time::UNIX_EPOCH), Errno::PERM);
        fails(fs::remove_file(FILE), Errno::ACCESS);
        Ok(())
    })
}

fn setgid_directory_hands_down_its_group(_: &Volume) -> Outcome {
    chown(".", None, Some(77))?;
    chmod(".", 0o2777)?;
    as_user(USER, || {
        create(FILE, b"")?;
        chmod(FILE, 0o2755)?;
        Ok(fs::create_dir("directory")?)
    })?;
    assert_eq!((owner(FILE)?, mode(FILE)?), ((USER, 77), 0o755));
    assert_eq!(owner("directory")?, (USER, 77));
    assert_eq!(mode("directory")?, 0o2755);
    Ok(())
}

/// Makes the file setuid and setgid, and gives it a capability.
fn privilege() -> Outcome {
    let (revision_2, permitted) = (0x0200_0000u32, 1u32);
    let words = [revision_2, permitted, 0, 0, 0].map(u32::to_le_bytes);
    chmod(FILE, 0o6777)?;
    Ok(set_xattr(FILE, "security.capability", &words.concat())?)
}

#[track_caller]
fn has_no_privilege(volume: &Volume) -> Outcome {
    volume.remount()?;
    assert_eq!(mode(FILE)?, 0o777);
    assert!(xattr_names(FILE)?.is_empty());
    Ok(())
}

fn changing_the_data_drops_privilege(volume: &Volume) -> Outcome {
    let changes: [fn(&File) -> io::Result<()>; 4] = [
        |file| put(file, 0, b"x"),
        |file| resize(file, 5000),
        |file| allocate(file, FallocateFlags::empty(), 0, 3 * PAGE),
        |file| allocate(file, PUNCH_HOLE, 0, PAGE),
    ];
    sample(2)?;
    for change in changes {
        privilege()?;
        as_user(USER, || Ok(change(&open(FILE)?)?))?;
        has_no_privilege(volume)?;
    }
    Ok(())
}

fn changing_the_owner_drops_privilege(volume: &Volume) -> Outcome {
    create(FILE, b"")?;
    privilege()?;
    chown(FILE, Some(USER), None)?;
    has_no_privilege(volume)
}

fn sticky_directory_protects_names(_: &Volume) -> Outcome {
    chmod(".", 0o1777)?;
    create(FILE, b"")?;
    as_user(USER, || {
        create("own", b"")?;
        fails(fs::remove_file(FILE), Errno::PERM);
        fails(fs::rename("own", FILE), Errno::PERM);
        Ok(fs::remove_file("own")?)
    })
}
