//! The rights to add and to remove names, which the VFS does not tell apart.

use std::os::unix::fs::{chown, symlink};

use rustix::fs::{renameat_with, Access, RenameFlags, CWD};

use super::*;

pub const TESTS: &[Test] = &[
    amfs!(files_and_directories_are_added_by_different_rights),
    amfs!(are_removed_by_a_right_to_either_inode),
    amfs!(a_directory_with_only_a_mode_still_refuses),
    amfs!(a_rename_needs_both),
];

fn files_and_directories_are_added_by_different_rights(_: &Volume) -> Outcome {
    directory_with("files", "A::2001:w,A::2002:aD,A::EVERYONE@:x")?;
    directory_with("dirs", "A::2001:a,A::2002:wD,A::EVERYONE@:x")?;
    file_with(FILE, "A::EVERYONE@:rw")?;
    only_alice_may(Errno::ACCESS, || create("files/new", b""))?;
    only_alice_may(Errno::ACCESS, || symlink("new", "files/symlink"))?;
    only_alice_may(Errno::ACCESS, || fs::hard_link(FILE, "files/link"))?;
    only_alice_may(Errno::ACCESS, || {
        open_with("files", OFlags::TMPFILE | OFlags::RDWR)
    })?;
    only_alice_may(Errno::ACCESS, || {
        Ok(rustix::fs::access(
            "files",
            Access::WRITE_OK | Access::EXEC_OK,
        )?)
    })?;
    only_alice_may(Errno::ACCESS, || fs::create_dir("dirs/new"))
}

fn are_removed_by_a_right_to_either_inode(_: &Volume) -> Outcome {
    directory_with("dir", "A::2001:D,D::2002:D,A::EVERYONE@:wax")?;
    file_with("dir/by-parent", "D::EVERYONE@:d")?;
    fs::create_dir("dir/subdirectory")?;
    only_alice_may(Errno::ACCESS, || fs::remove_file("dir/by-parent"))?;
    only_alice_may(Errno::ACCESS, || fs::remove_dir("dir/subdirectory"))?;

    set_acl("dir", "D::EVERYONE@:D,A::EVERYONE@:x")?;
    file_with("dir/by-child", "A::2001:d,A::EVERYONE@:rwa")?;
    only_alice_may(Errno::ACCESS, || fs::remove_file("dir/by-child"))?;

    // Where neither list speaks of removal, the right to add decides.
    set_acl("dir", "A::EVERYONE@:wx")?;
    file_with("dir/by-default", "D::2002:d")?;
    only_alice_may(Errno::ACCESS, || fs::remove_file("dir/by-default"))
}

fn a_directory_with_only_a_mode_still_refuses(volume: &Volume) -> Outcome {
    fs::create_dir("dir")?;
    file_with("dir/file", "A::2001:d")?;
    create("dir/plain", b"")?;
    volume.remount()?;
    as_user(ALICE, || {
        fails(create("dir/new", b""), Errno::ACCESS);
        fails(fs::create_dir("dir/new"), Errno::ACCESS);
        fails(fs::remove_file("dir/plain"), Errno::ACCESS);
        fails(fs::rename("dir/file", "dir/new"), Errno::ACCESS);
        Ok(())
    })?;
    only_alice_may(Errno::ACCESS, || fs::remove_file("dir/file"))?;

    // The VFS keeps to the sticky bit before it asks us.
    chmod("dir", 0o1777)?;
    file_with("dir/file", "A::2001:d")?;
    as_user(ALICE, || {
        fails(fs::remove_file("dir/file"), Errno::PERM);
        Ok(())
    })
}

fn a_rename_needs_both(_: &Volume) -> Outcome {
    directory_with("from", "A::2001:D,D::EVERYONE@:D,A::EVERYONE@:x")?;
    directory_with("to", "D::EVERYONE@:D,A::EVERYONE@:wx")?;
    for name in ["from/a", "from/b", "to/taken"] {
        create(name, b"")?;
    }
    fs::create_dir("from/directory")?;
    chown("from/directory", Some(ALICE), None)?;
    only_alice_may(Errno::ACCESS, || fs::rename("from/a", "to/a"))?;
    set_acl("to/a", "A::2001:d")?;
    as_user(ALICE, || {
        fails(fs::rename("from/b", "to/taken"), Errno::ACCESS);
        fails(fs::rename("from/b", "from/c"), Errno::ACCESS);
        fails(fs::rename("from/directory", "to/directory"), Errno::ACCESS);
        let exchange = renameat_with(CWD, "from/b", CWD, "to/a", RenameFlags::EXCHANGE);
        fails(exchange, Errno::ACCESS);
        Ok(fs::rename("from/b", "to/a")?)
    })
}
