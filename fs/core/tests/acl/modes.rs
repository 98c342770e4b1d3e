// SPDX-License-Identifier: GPL-2.0

//! What `chmod` and the mode of a new inode do to a list.

use super::*;
use amfs_core::acl::Unmasked;

/// The rights of `mode` for the class of `person`. Somebody whom `acl` names is of the group class.
fn limit(acl: &Acl, person: &Person, mode: u32, kind: Kind) -> Rights {
    let names = |entry: &Entry| {
        matches!(entry.who, Who::User(_) | Who::Group(_))
            && entry.inheritance.0 & Inheritance::ONLY.0 == 0
            && person.is(entry.who)
    };
    let shift = match person.class() {
        Class::Owner => 6,
        Class::Other if !acl.entries().iter().any(names) => 0,
        _ => 3,
    };
    Rights::of_permissions(mode >> shift, kind)
}

#[test]
fn chmod_follows_the_rfc() {
    let mut rng = Rng::with_seed(4);
    for _ in 0..CASES / 50 {
        let (kind, mode) = (any_kind(&mut rng), rng.u32(..0o1000));
        let old = any_acl(&mut rng, kind);
        let new = old.with_mode(mode, kind).unwrap();
        let case = || format!("{mode:o} on {:?} gives {:?}", old.entries(), new.entries());
        assert_eq!(new.permissions(kind), mode, "{}", case());

        let passed_on = |acl: &Acl, kind| acl.inherited(kind, &Class::Owner).unwrap();
        for person in (0..CALLERS).map(|_| Person::any(&mut rng)) {
            let governed = allowed(&new, &person) & Rights::of_permissions(7, kind);
            assert!(
                limit(&old, &person, mode, kind).contains(governed),
                "{}",
                case()
            );
            for child in [Kind::Regular, Kind::Directory] {
                let [a, b] =
                    [&old, &new].map(|acl| passed_on(acl, child).map(|acl| allowed(&acl, &person)));
                assert!(a == b || b.is_none(), "{}", case());
            }
        }
    }
}

/// Whether no class has a right for which the mode shows no bit, as it may with a part of `w`, and
/// none has more than the class before it.
fn is_within_its_mode(acl: &Acl, kind: Kind) -> bool {
    let [owner, group, other] = [6, 3, 0].map(|shift| acl.permissions(kind) >> shift & 7);
    let is_whole = |entry: &Entry| {
        let is_named = matches!(entry.who, Who::User(_) | Who::Group(_));
        let rights = entry.rights - Rights::READ_ACL;
        is_named || (0..8).any(|bits| rights == Rights::of_permissions(bits, kind))
    };
    let is_nested = other & !group == 0 && group & !owner == 0;
    is_nested && acl.entries().iter().all(is_whole) && !plain::mentions_named(acl.entries())
}

#[test]
fn chmod_to_the_mode_that_a_list_shows_changes_no_right() {
    let (mut rng, mut tried) = (Rng::with_seed(7), 0);
    for _ in 0..CASES / 5 {
        let kind = any_kind(&mut rng);
        let old = any_acl(&mut rng, kind);
        if !is_within_its_mode(&old, kind) {
            continue;
        }
        tried += 1;
        let new = old.with_mode(old.permissions(kind), kind).unwrap();
        for person in (0..CALLERS).map(|_| Person::any(&mut rng)) {
            assert_eq!(
                allowed(&old, &person),
                allowed(&new, &person),
                "{person:?} {:?}",
                old.entries()
            );
        }
    }
    assert!(tried > 10_000, "{tried}");
}

#[test]
fn the_unmasked_list_is_void_beside_any_other() {
    let mut rng = Rng::with_seed(8);
    for _ in 0..CASES / 100 {
        let kind = any_kind(&mut rng);
        let unmasked = Unmasked {
            list: any_acl(&mut rng, kind),
            is_inherited: rng.bool(),
        };
        let [private, open] =
            [0o600, 0o777].map(|mode| unmasked.list.with_mode(mode, kind).unwrap());
        let Some(value) = unmasked.encode(&private, kind).unwrap() else {
            assert!(unmasked.list.is_mode(kind) || unmasked.list.entries() == private.entries());
            continue;
        };
        let again = Unmasked::decode(&value, &private, kind).unwrap().unwrap();
        assert_eq!(again.list.entries(), unmasked.list.entries());
        assert_eq!(again.is_inherited, unmasked.is_inherited);
        assert!(Unmasked::decode(&value, &open, kind).unwrap().is_none());
    }
}

#[test]
fn a_private_new_inode_gives_its_creator_what_the_inherited_entries_grant_them() {
    let mut rng = Rng::with_seed(13);
    for _ in 0..CASES / 20 {
        let (parent, creator) = (any_acl(&mut rng, Kind::Directory), Person::any(&mut rng));
        let full = parent.inherited(Kind::Regular, &creator).unwrap();
        let Some(full) = full.filter(|_| creator.is(Who::Owner)) else {
            continue;
        };
        let private = full.limited_to(0o700, Kind::Regular).unwrap();
        let is_denied_by_name = |entry: &Entry| {
            entry.effect == Effect::Deny && !matches!(entry.who, Who::Owner | Who::Everyone)
        };
        if !full.entries().iter().any(is_denied_by_name) {
            let data = Rights::of_permissions(7, Kind::Regular);
            assert_eq!(
                allowed(&private, &creator) & data,
                allowed(&full, &creator) & data,
                "{creator:?} under {:?}",
                parent.entries()
            );
        }
    }
}

#[test]
fn a_new_inode_gives_its_owner_the_mode_and_others_no_more_than_they_inherit() {
    let mut rng = Rng::with_seed(5);
    for _ in 0..CASES / 20 {
        let parent = any_acl(&mut rng, Kind::Directory);
        let (kind, mode) = (any_kind(&mut rng), rng.u32(..0o1000));
        let Some(full) = parent.inherited(kind, &Class::Owner).unwrap() else {
            continue;
        };
        let narrowed = full.limited_to(mode, kind).unwrap();
        let flag = if kind == Kind::Directory {
            Inheritance::DIRECTORY
        } else {
            Inheritance::FILE
        };
        let passed = parent
            .entries()
            .iter()
            .filter(|entry| entry.inheritance.0 & flag.0 != 0);
        let passed =
            Vec::from_iter(passed.map(|entry| Entry::new(entry.effect, entry.who, entry.rights)));
        for person in (0..CALLERS).map(|_| Person::any(&mut rng)) {
            let case = || format!("{mode:o} under {:?} for {person:?}", parent.entries());
            let (inherited, got) = (
                plain::allowed(&passed, &person),
                allowed(&narrowed, &person),
            );
            let governed = Rights::of_permissions(7, kind);
            let bound = limit(&narrowed, &person, mode, kind);
            assert!(bound.contains(got & governed), "{}", case());
            if person.class() == Class::Owner {
                let denials = passed
                    .iter()
                    .filter(|e| e.effect == Effect::Deny && person.is(e.who));
                let denied = denials.fold(Rights::NONE, |all, entry| all | entry.rights);
                assert!(got.contains(bound - denied), "{}", case());
                continue;
            }
            assert!(inherited.contains(got), "{}", case());
            if mode & 0o022 == 0 {
                assert!(
                    !got.meets(Rights::WRITE_ACL | Rights::WRITE_OWNER),
                    "{}",
                    case()
                );
            }
            if mode & 7 & !(mode >> 3) == 0 && person.class() == Class::Group {
                assert_eq!(got & governed, inherited & bound, "{}", case());
            }
        }
    }
}

#[test]
fn each_flag_decides_who_inherits() {
    // The flags of the parent's entry, and those of a file's and of a directory's.
    for (flags, in_file, in_directory) in [
        (0b0000, None, None),
        (0b0001, Some(0), Some(0b1001)),
        (0b0010, None, Some(0b0010)),
        (0b0011, Some(0), Some(0b0011)),
        (0b0101, Some(0), None),
        (0b0111, Some(0), Some(0)),
        (0b1011, Some(0), Some(0b0011)),
    ] {
        let entry = Entry {
            inheritance: Inheritance(flags),
            ..Entry::new(Effect::Allow, Who::User(7), Rights::READ_DATA)
        };
        let parent = Acl::new(&[entry]).unwrap();
        let got = |kind| {
            Some(
                parent.inherited(kind, &Class::Owner).unwrap()?.entries()[0]
                    .inheritance
                    .0,
            )
        };
        let found = [Kind::Regular, Kind::Directory, Kind::Symlink].map(got);
        assert_eq!(found, [in_file, in_directory, None], "{flags:04b}");
    }
}
