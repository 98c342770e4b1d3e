//! Extended attributes.

use std::os::unix::fs::symlink;

use rustix::fs::{getxattr, listxattr, removexattr, setxattr, XattrFlags};

use crate::support::prelude::*;
use crate::support::process::{as_user, USER};

pub const TESTS: &[Test] = &[
    portable!(in_each_namespace_and_on_each_type),
    portable!(create_replace_and_remove),
    portable!(wrong_requests_are_refused),
    portable!(trusted_names_are_hidden_from_users),
    amfs!(values_up_to_64_kibibytes),
    amfs!(many_on_one_file),
    amfs!(count_as_blocks_of_their_file),
];

fn in_each_namespace_and_on_each_type(volume: &Volume) -> Outcome {
    let all = ["security.name", "trusted.name", "user.name"];
    create(FILE, b"")?;
    fs::create_dir("directory")?;
    symlink(FILE, "symlink")?;
    let cases = [
        (FILE, &all[..]),
        ("directory", &all),
        ("symlink", &all[..2]),
    ];
    for (path, names) in cases {
        for name in names {
            set_xattr(path, name, format!("{path} {name}").as_bytes())?;
        }
    }
    volume.remount()?;
    for (path, names) in cases {
        assert_eq!(xattr_names(path)?, names);
        for name in names {
            assert_eq!(xattr(path, name)?, format!("{path} {name}").as_bytes());
        }
    }
    Ok(())
}

fn create_replace_and_remove(_: &Volume) -> Outcome {
    let set = |value: &[u8], flags| setxattr(FILE, "user.name", value, flags);
    create(FILE, b"")?;
    fails(set(b"value", XattrFlags::REPLACE), Errno::NODATA);
    set(b"value", XattrFlags::CREATE)?;
    fails(set(b"value", XattrFlags::CREATE), Errno::EXIST);
    let before = times(FILE)?;
    tick();
    set(b"", XattrFlags::REPLACE)?;
    assert!(times(FILE)?.changed > before.changed);
    assert_eq!(xattr(FILE, "user.name")?, b"");
    removexattr(FILE, "user.name")?;
    fails(removexattr(FILE, "user.name"), Errno::NODATA);
    fails(xattr(FILE, "user.name"), Errno::NODATA);
    assert!(xattr_names(FILE)?.is_empty());
    Ok(())
}

fn wrong_requests_are_refused(_: &Volume) -> Outcome {
    let longest = format!("user.{}", "n".repeat(250));
    create(FILE, b"")?;
    set_xattr(FILE, &longest, b"value")?;
    fails(set_xattr(FILE, &format!("{longest}n"), b""), Errno::RANGE);
    fails(set_xattr(FILE, "unknown.name", b""), Errno::OPNOTSUPP);
    fails(set_xattr(FILE, "user.big", &[0; 65_537]), Errno::TOOBIG);
    fails(getxattr(FILE, &longest, &mut [0; 4]), Errno::RANGE);
    fails(listxattr(FILE, &mut [0; 255]), Errno::RANGE);
    assert_eq!(xattr_names(FILE)?, [longest]);
    Ok(())
}

fn trusted_names_are_hidden_from_users(_: &Volume) -> Outcome {
    create(FILE, b"")?;
    set_xattr(FILE, "trusted.name", b"")?;
    set_xattr(FILE, "user.name", b"")?;
    as_user(USER, || {
        assert_eq!(xattr_names(FILE)?, ["user.name"]);
        fails(xattr(FILE, "trusted.name"), Errno::NODATA);
        fails(set_xattr(FILE, "user.name", b""), Errno::ACCESS);
        Ok(())
    })
}

fn values_up_to_64_kibibytes(volume: &Volume) -> Outcome {
    create(FILE, b"")?;
    let free = volume.free_bytes()?;
    for len in [1, 200, 4000, PAGE, PAGE + 1, 65_536, 10, 65_535] {
        let value = noise(len as u64, len);
        set_xattr(FILE, "user.name", &value)?;
        volume.remount()?;
        same(&xattr(FILE, "user.name")?, &value);
    }
    fs::remove_file(FILE)?;
    volume.regains(free)
}

fn many_on_one_file(volume: &Volume) -> Outcome {
    let name = |index: usize| format!("user.{index:04}");
    let value = |index: usize| noise(index as u64, index);
    create(FILE, b"")?;
    for index in 0..600 {
        set_xattr(FILE, &name(index), &value(index))?;
    }
    for index in (1..600).step_by(2) {
        removexattr(FILE, name(index))?;
    }
    volume.remount()?;
    let kept = (0..600).step_by(2);
    assert_eq!(xattr_names(FILE)?, Vec::from_iter(kept.clone().map(name)));
    for index in kept {
        same(&xattr(FILE, &name(index))?, &value(index));
    }
    Ok(())
}

/// `du` must find what fills a volume.
fn count_as_blocks_of_their_file(volume: &Volume) -> Outcome {
    let taken = || allocated(&File::open(FILE)?);
    create(FILE, b"")?;
    set_xattr(FILE, "user.small", b"1")?;
    assert_eq!(taken()?, PAGE);
    set_xattr(FILE, "user.large", &[1; 16 * PAGE])?;
    assert_eq!(taken()?, 17 * PAGE);
    volume.remount()?;
    assert_eq!(taken()?, 17 * PAGE);
    for name in ["user.small", "user.large"] {
        removexattr(FILE, name)?;
    }
    assert_eq!(taken()?, 0);
    Ok(())
}
