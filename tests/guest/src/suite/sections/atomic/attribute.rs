//! Setting, inheriting and showing the attribute.

use std::io::Write;

use amfs_abi::{is_atomic, request, Attributes};
use rustix::fs::{ioctl_getflags, ioctl_setflags, IFlags};

use super::*;
use crate::support::process::{as_user, USER};

pub const TESTS: &[Test] = &[
    amfs!(changing_it_affects_the_writers_that_are_there),
    amfs!(append_only_prevails),
    amfs!(is_inherited_and_durable),
    amfs!(is_hidden_from_chattr),
    amfs!(only_the_owner_changes_it),
    amfs!(a_malformed_request_is_refused),
    amfs!(the_command_sets_and_shows_it),
    amfs!(setting_it_covers_a_page_that_is_dirty_already),
    amfs!(setting_it_leaves_a_section_as_it_is),
    amfs!(the_command_takes_a_path_that_looks_like_a_flag),
];

/// Turning it on covers the next change. Turning it off ends nothing that has begun.
fn changing_it_affects_the_writers_that_are_there(volume: &Volume) -> Outcome {
    let writer = old_file()?;
    set_atomic(&writer, true)?;
    change(&writer)?;
    set_atomic(&writer, false)?;
    survives(volume, writer, &old())?;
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
    resize(&writer, 1)?;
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

fn setting_it_covers_a_page_that_is_dirty_already(volume: &Volume) -> Outcome {
    let writer = old_file()?;
    let map = Mapping::shared(&writer, PAGE)?;
    map.write(0, b"before");
    set_atomic(&writer, true)?;
    map.write(0, b"after");
    volume.sync()?;
    survives(volume, (writer, map), &[b"before", &old()[6..]].concat())
}

fn setting_it_leaves_a_section_as_it_is(volume: &Volume) -> Outcome {
    let owner = changed_section()?;
    set_atomic(&owner, true)?;
    is_uncommitted(volume, owner)
}

fn the_command_takes_a_path_that_looks_like_a_flag(_: &Volume) -> Outcome {
    create("-r", b"")?;
    run("amfs", &["atomic", "on", "--", "-r"])?;
    assert!(is_atomic(File::open("-r")?)?);
    Ok(())
}
