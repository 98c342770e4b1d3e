//! Names, owners, modes and xattrs are no part of a section.

use std::os::unix::fs::chown;

use rustix::fs::{ioctl_getflags, ioctl_setflags, removexattr, IFlags};

use super::*;

pub const TESTS: &[Test] = &[
    amfs!(change_of_mode),
    amfs!(change_of_owner),
    amfs!(link_and_unlink),
    amfs!(rename),
    amfs!(xattrs),
    amfs!(inode_flags),
    amfs!(access_time),
];

/// `edit` must take effect for good however the section ends, and must publish none of it.
#[track_caller]
fn check(
    volume: &Volume,
    edit: impl Fn(&File) -> Outcome,
    took_effect: impl Fn() -> Outcome<bool>,
) -> Outcome {
    for ending in ["power loss", "abort", "commit"] {
        println!("ending: {ending}");
        let owner = old_file()?;
        let before = times(FILE)?;
        tick();
        begin_and_change(&owner)?;
        edit(&owner)?;
        holds(FILE, &new())?;
        match ending {
            "abort" => fabort(&owner)?,
            "commit" => owner.sync_all()?,
            _ => {}
        }
        assert!(took_effect()?);
        volume.cut_power(owner)?;
        assert!(took_effect()?);
        let committed = ending == "commit";
        holds(FILE, &if committed { new() } else { old() })?;
        assert_eq!(times(FILE)?.modified > before.modified, committed);
        for name in names(".")? {
            fs::remove_file(name)?;
        }
    }
    Ok(())
}

fn change_of_mode(volume: &Volume) -> Outcome {
    let edit = |_: &File| Ok(chmod(FILE, 0o751)?);
    check(volume, edit, || Ok(mode(FILE)? == 0o751))
}

fn change_of_owner(volume: &Volume) -> Outcome {
    let edit = |_: &File| Ok(chown(FILE, Some(12), Some(34))?);
    check(volume, edit, || Ok(owner(FILE)? == (12, 34)))
}

fn link_and_unlink(volume: &Volume) -> Outcome {
    let edit = |_: &File| {
        fs::hard_link(FILE, "kept")?;
        fs::hard_link(FILE, "removed")?;
        Ok(fs::remove_file("removed")?)
    };
    check(volume, edit, || {
        Ok(names(".")? == [FILE, "kept"] && fs::metadata(FILE)?.nlink() == 2)
    })
}

fn rename(volume: &Volume) -> Outcome {
    let owner = changed_section()?;
    fs::rename(FILE, "renamed")?;
    holds("renamed", &new())?;
    volume.cut_power(owner)?;
    assert_eq!(names(".")?, ["renamed"]);
    holds("renamed", &old())
}

fn xattrs(volume: &Volume) -> Outcome {
    let value = noise(4, 3 * PAGE);
    let edit = |_: &File| {
        set_xattr(FILE, "user.kept", &value)?;
        set_xattr(FILE, "user.removed", b"value")?;
        Ok(removexattr(FILE, "user.removed")?)
    };
    check(volume, edit, || {
        Ok(xattr_names(FILE)? == ["user.kept"] && xattr(FILE, "user.kept")? == value)
    })
}

fn inode_flags(volume: &Volume) -> Outcome {
    let edit = |owner: &File| Ok(ioctl_setflags(owner, IFlags::NODUMP)?);
    check(volume, edit, || {
        Ok(ioctl_getflags(File::open(FILE)?)? == IFlags::NODUMP)
    })
}

/// Writing back a new access time is a way for the section's size to slip out.
fn access_time(volume: &Volume) -> Outcome {
    let owner = changed_section()?;
    let before = times(FILE)?;
    tick();
    holds(FILE, &new())?;
    assert!(times(FILE)?.accessed > before.accessed);
    volume.sync()?;
    is_uncommitted(volume, owner)
}
