//! Setting a list, inheriting one, and `chmod`.

use std::os::unix::fs::{chown, symlink};

use rustix::fs::Mode;

use super::*;

pub const TESTS: &[Test] = &[
    amfs!(every_file_appears_to_have_a_list),
    amfs!(a_bad_list_changes_nothing),
    amfs!(the_largest_list_fits),
    amfs!(chmod_limits_the_named),
    amfs!(chmod_can_be_undone),
    amfs!(a_new_list_forgets_what_chmod_has_hidden),
    amfs!(the_creator_has_what_no_inherited_entry_denies),
    amfs!(a_creator_who_is_named_passes_a_closing_denial),
    amfs!(saving_through_a_private_file_keeps_the_inherited_entries),
    amfs!(a_list_is_inherited_in_place_of_the_umask),
];

fn every_file_appears_to_have_a_list(_: &Volume) -> Outcome {
    create(FILE, b"")?;
    fails(xattr(FILE, NFS4_ACL), Errno::OPNOTSUPP);
    remount("acl=rich")?;
    let plain = "A::OWNER@:rwatTnNcCoy,A:g:GROUP@:rtncy,A::EVERYONE@:rtncy";
    assert_eq!(
        acl_of(FILE)?.replace(":g:GROUP", "::GROUP"),
        plain.replace(":g:", "::")
    );
    assert!(xattr_names(FILE)?.is_empty());

    run("nfs4_setfacl", &["-a", "A::2001:wa", FILE])?;
    assert_eq!(xattr_names(FILE)?, ACL_NAMES);
    only_alice_may(Errno::ACCESS, || open(FILE))?;

    // A list that equals a mode is stored as just that.
    set_acl(FILE, "A::OWNER@:rwax,A::GROUP@:r,A::EVERYONE@:tcy")?;
    assert_eq!((mode(FILE)?, xattr_names(FILE)?), (0o740, vec![]));
    Ok(())
}

/// A list of `count` entries, of which only the last is about Alice.
fn long_list(count: u32) -> Vec<u8> {
    list_from(3000, count)
}

/// The same, with the others numbered from `first_id` on.
pub(super) fn list_from(first_id: u32, count: u32) -> Vec<u8> {
    let entry = |id: u32| {
        let words = [0, 0, 1, 4].map(u32::to_be_bytes).concat();
        [words, id.to_string().into_bytes()].concat()
    };
    let ids = (first_id..).take(count as usize - 1).chain([ALICE]);
    count
        .to_be_bytes()
        .into_iter()
        .chain(ids.flat_map(entry))
        .collect()
}

fn a_bad_list_changes_nothing(_: &Volume) -> Outcome {
    file_with(FILE, "A::2001:r")?;
    let before = (xattr(FILE, NFS4_ACL)?, times(FILE)?);
    assert!(set_acl(FILE, "A::alice@example.org:r").is_err());
    assert!(set_acl(FILE, "U:S:2001:r").is_err());
    for value in [&b""[..], b"junk", &long_list(2)[..30]] {
        fails(set_xattr(FILE, NFS4_ACL, value), Errno::INVAL);
    }
    fails(set_xattr(FILE, NFS4_ACL, &long_list(3277)), Errno::TOOBIG);
    assert_eq!((xattr(FILE, NFS4_ACL)?, times(FILE)?), before);

    symlink(FILE, "link")?;
    fails(set_xattr("link", NFS4_ACL, &before.0), Errno::OPNOTSUPP);
    for options in ["acl=poor", "acl_bits=1", "acl_store=-1"] {
        assert!(remount(options).is_err());
    }
    Ok(())
}

fn the_largest_list_fits(volume: &Volume) -> Outcome {
    file_with(FILE, "A::2001:r")?;
    set_xattr(FILE, NFS4_ACL, &long_list(3276))?;
    volume.remount()?;
    // There is no room to show the rights that follow without an entry.
    same(&xattr(FILE, NFS4_ACL)?, &long_list(3276));
    only_alice_may(Errno::ACCESS, || fs::read(FILE))?;
    // The entries for the classes would not fit beside these, unless the mode empties them.
    fails(chmod(FILE, 0o644), Errno::TOOBIG);
    assert_eq!(mode(FILE)?, 0o040);
    chmod(FILE, 0o600)?;
    assert_eq!(access_of(ALICE, FILE), [false, false]);
    Ok(())
}

fn chmod_limits_the_named(_: &Volume) -> Outcome {
    file_with(FILE, "D::2002:r,A::2001:rwaC,A::OWNER@:rwa,A::EVERYONE@:c")?;
    chmod(FILE, 0o644)?;
    assert_eq!(mode(FILE)?, 0o644);
    only_alice_may(Errno::ACCESS, || fs::read(FILE))?;
    as_user(ALICE, || {
        fails(open(FILE), Errno::ACCESS);
        fails(chmod(FILE, 0o666), Errno::PERM);
        Ok(())
    })?;

    // The group's bits show what is granted by name, and the group gains nothing by them.
    set_acl(FILE, "A::2001:r,A::OWNER@:rwa,A::EVERYONE@:c")?;
    assert_eq!(mode(FILE)?, 0o640);
    chown(FILE, None, Some(BOB))?;
    chmod(FILE, 0o740)?;
    only_alice_may(Errno::ACCESS, || fs::read(FILE))?;
    rustix::fs::removexattr(FILE, NFS4_ACL)?;
    assert_eq!((mode(FILE)?, xattr_names(FILE)?), (0o700, vec![]));

    // Losing a set-ID bit is no chmod.
    chmod(FILE, 0o4700)?;
    set_acl(FILE, "A::2001:rwa,A::OWNER@:rwax")?;
    let before = acl_of(FILE)?;
    as_user(ALICE, || Ok(put(&open(FILE)?, 0, b"x")?))?;
    assert_eq!((mode(FILE)?, acl_of(FILE)?), (0o760, before));
    Ok(())
}

fn a_list_is_inherited_in_place_of_the_umask(volume: &Volume) -> Outcome {
    directory_with(
        "top",
        "A:fd:OWNER@:rwaDx,A:fdi:2001:rx,A:fn:2002:r,A:d:GROUP@:rx,A::EVERYONE@:x",
    )?;
    rustix::process::umask(Mode::from_raw_mode(0o777));
    File::create("top/file")?;
    fs::create_dir("top/dir")?;
    File::create("top/dir/file")?;
    rustix::fs::open("top/private", OFlags::CREATE, Mode::RUSR)?;
    volume.remount()?;

    let (owner, everyone) = ("A::OWNER@:rwatTnNcCoy", "A::EVERYONE@:ty");
    assert_eq!(
        acl_of("top/file")?,
        format!("{owner},A::2001:rn,A::2002:rn,{everyone}")
    );
    assert_eq!(
        acl_of("top/dir/file")?,
        format!("{owner},A::2001:rn,{everyone}")
    );
    assert_eq!(
        acl_of("top/private")?,
        format!("A::OWNER@:rtTncCoy,{everyone}")
    );
    assert_eq!([mode("top/file")?, mode("top/dir")?], [0o640, 0o750]);
    only_alice_may(Errno::ACCESS, || fs::read("top/dir/file"))?;
    as_user(ALICE, || {
        fails(fs::read_dir("top"), Errno::ACCESS);
        Ok(())
    })?;

    // With nothing to inherit, the umask applies.
    directory_with("other", "A::2001:rx")?;
    File::create("other/file")?;
    assert_eq!(
        (mode("other/file")?, xattr_names("other/file")?),
        (0, vec![])
    );
    Ok(())
}

fn chmod_can_be_undone(volume: &Volume) -> Outcome {
    file_with(
        FILE,
        "D::2002:w,A::2001:rwaTC,A::OWNER@:rwa,A::EVERYONE@:rc",
    )?;
    let (before, bits) = (acl_of(FILE)?, mode(FILE)?);
    for narrower in [0, 0o600, 0o444] {
        chmod(FILE, narrower)?;
        assert_eq!(access_of(ALICE, FILE), [narrower == 0o444, false]);
        assert!(xattr_names(FILE)?.contains(&NFS4_ACL.into()));
    }
    volume.cut_power(())?;
    chmod(FILE, bits)?;
    assert_eq!(
        (acl_of(FILE)?, xattr_names(FILE)?),
        (before, ACL_NAMES.map(String::from).into())
    );
    Ok(())
}

fn a_new_list_forgets_what_chmod_has_hidden(_: &Volume) -> Outcome {
    file_with(FILE, "A::2001:r,A::OWNER@:rwa")?;
    chmod(FILE, 0o600)?;
    set_xattr(FILE, NFS4_ACL, &xattr(FILE, NFS4_ACL)?)?;
    chmod(FILE, 0o660)?;
    assert_eq!(access_of(ALICE, FILE), [false, false]);
    Ok(())
}

/// A directory of Bob's, to which he has added one entry for Alice.
fn bobs_shared_directory() -> Outcome {
    remount("acl=rich")?;
    fs::create_dir("team")?;
    chown("team", Some(BOB), Some(BOB))?;
    as_user(BOB, || {
        run("nfs4_setfacl", &["-a", "A:fd:2001:rwax", "team"]).map(drop)
    })
}

fn the_creator_has_what_no_inherited_entry_denies(_: &Volume) -> Outcome {
    bobs_shared_directory()?;
    as_user(BOB, || {
        fs::create_dir("team/below")?;
        fs::write("team/below/file", b"text")?;
        set_xattr("team/below/file", "user.tag", b"1")?;
        Ok(())
    })?;
    assert_eq!(
        [mode("team/below")?, mode("team/below/file")?],
        [0o770, 0o660]
    );
    for (user, has_access) in [(ALICE, true), (BOB, true), (3000, false)] {
        assert_eq!(access_of(user, "team/below/file"), [has_access; 2]);
    }

    run("nfs4_setfacl", &["-a", "D:fi:2002:wa", "team"])?;
    as_user(BOB, || Ok(File::create("team/denied").map(drop)?))?;
    assert_eq!(access_of(BOB, "team/denied"), [true, false]);
    Ok(())
}

fn a_creator_who_is_named_passes_a_closing_denial(_: &Volume) -> Outcome {
    directory_with("team", "A:fd:2001:rwax,D:fd:EVERYONE@:rwax")?;
    as_user(ALICE, || {
        rustix::fs::open("team/private", OFlags::CREATE, Mode::RUSR | Mode::WUSR)?;
        Ok(())
    })?;
    assert_eq!(mode("team/private")?, 0o600);
    assert_eq!(access_of(ALICE, "team/private"), [true, true]);
    Ok(())
}

fn saving_through_a_private_file_keeps_the_inherited_entries(_: &Volume) -> Outcome {
    bobs_shared_directory()?;
    as_user(BOB, || {
        fs::write("team/letter", b"old")?;
        rustix::fs::open("team/saved", OFlags::CREATE, Mode::RUSR | Mode::WUSR)?;
        Ok(())
    })?;
    assert_eq!(access_of(ALICE, "team/saved"), [false, false]);
    as_user(BOB, || {
        chmod("team/saved", mode("team/letter")?)?;
        run("rsync", &["-p", "team/letter", "team/sent"])?;
        run("cp", &["-p", "team/letter", "team/copied"])?;
        run("sed", &["-i", "s/old/new/", "team/letter"]).map(drop)
    })?;
    for path in ["team/saved", "team/sent", "team/copied", "team/letter"] {
        assert_eq!(access_of(ALICE, path), [true, true], "{path}");
        assert_eq!(access_of(3000, path), [false, false], "{path}");
    }
    Ok(())
}
