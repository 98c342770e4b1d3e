//! Setting a list, inheriting one, and `chmod`.

use std::os::unix::fs::symlink;

use rustix::fs::Mode;

use super::*;

pub const TESTS: &[Test] = &[
    amfs!(every_file_appears_to_have_a_list),
    amfs!(a_bad_list_changes_nothing),
    amfs!(the_largest_list_fits),
    amfs!(chmod_limits_the_named),
    amfs!(a_list_is_inherited_in_place_of_the_umask),
];

fn every_file_appears_to_have_a_list(_: &Volume) -> Outcome {
    create(FILE, b"")?;
    fails(xattr(FILE, NFS4_ACL), Errno::OPNOTSUPP);
    remount("acl=rich")?;
    let plain = "A::OWNER@:rwatTcCy,A:g:GROUP@:rtcy,A::EVERYONE@:rtcy";
    assert_eq!(
        acl_of(FILE)?.replace(":g:GROUP", "::GROUP"),
        plain.replace(":g:", "::")
    );
    assert!(xattr_names(FILE)?.is_empty());

    run("nfs4_setfacl", &["-a", "A::2001:wa", FILE])?;
    assert_eq!(xattr_names(FILE)?, [NFS4_ACL, "trusted.amfs.acl"]);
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
    same(&xattr(FILE, NFS4_ACL)?, &long_list(3276));
    only_alice_may(Errno::ACCESS, || fs::read(FILE))?;
    // The entries for the classes would not fit beside these, unless the mode empties them.
    fails(chmod(FILE, 0o644), Errno::TOOBIG);
    assert_eq!(mode(FILE)?, 0);
    chmod(FILE, 0o600)?;
    assert_eq!(acl_of(FILE)?, "A::OWNER@:rwa");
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

    // The bits stay the same, and yet the file becomes private.
    set_acl(FILE, "A::2001:r,A::OWNER@:rwa,A::EVERYONE@:c")?;
    assert_eq!(mode(FILE)?, 0o600);
    chmod(FILE, 0o600)?;
    assert!(xattr_names(FILE)?.is_empty());

    // Losing a set-ID bit is no chmod.
    chmod(FILE, 0o4700)?;
    set_acl(FILE, "A::2001:rwa,A::OWNER@:rwax")?;
    as_user(ALICE, || Ok(put(&open(FILE)?, 0, b"x")?))?;
    assert_eq!(
        (mode(FILE)?, acl_of(FILE)?.as_str()),
        (0o700, "A::2001:rwa,A::OWNER@:rwax")
    );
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

    assert_eq!(acl_of("top/file")?, "A::OWNER@:rwa,A::2001:r,A::2002:r");
    assert_eq!(acl_of("top/dir/file")?, "A::OWNER@:rwa,A::2001:r");
    assert_eq!(acl_of("top/private")?, "A::OWNER@:r");
    assert_eq!([mode("top/file")?, mode("top/dir")?], [0o600, 0o750]);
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
