// SPDX-License-Identifier: GPL-2.0

//! What programs are shown of a list, against what is enforced.

use super::*;
use amfs_core::acl::Verdict;

/// The rights that the module lets a person use, by the rules of `Documentation/acls.md`.
fn enforced(acl: &Acl, person: &Person, kind: Kind) -> Rights {
    let verdict = acl.evaluate(person, Rights::ALL);
    let mut rights = verdict.allowed;
    if kind == Kind::Directory && Verdict::lets_delete(verdict, Verdict::default()) {
        rights |= Rights::DELETE_CHILD;
    }
    if kind != Kind::Directory && verdict.lets_append() {
        rights |= Rights::APPEND_DATA;
    }
    // POSIX lets the owner give a file to themselves or to one of their groups.
    if person.is(Who::Owner) {
        rights |= Rights::WRITE_OWNER;
    }
    // Where they are only presumed, the VFS leaves these to whoever may read or write.
    let named = [
        (Rights::READ_NAMED_ATTRS, Rights::READ_DATA),
        (Rights::WRITE_NAMED_ATTRS, Rights::WRITE_DATA),
    ];
    for (right, data) in named {
        if !plain::mentions_named(acl.entries()) && !rights.meets(data) {
            rights = rights - right;
        }
    }
    rights
}

#[test]
fn the_shown_list_grants_exactly_what_is_enforced() {
    let mut rng = Rng::with_seed(9);
    for _ in 0..CASES / CALLERS {
        let kind = any_kind(&mut rng);
        let acl = any_acl(&mut rng, kind);
        let shown = acl.shown(kind).unwrap();
        let case = || format!("{:?} shows {:?}", acl.entries(), shown.entries());
        for person in (0..CALLERS).map(|_| Person::any(&mut rng)) {
            let expected = enforced(&acl, &person, kind);
            assert_eq!(
                plain::granted_by_entries(shown.entries(), &person),
                expected,
                "{person:?}: {}",
                case()
            );
        }
    }
}

/// `nfs4_setfacl -a` and `cp -a` set what they were shown.
#[test]
fn setting_the_shown_list_changes_nothing() {
    let mut rng = Rng::with_seed(10);
    for _ in 0..CASES / 50 {
        let kind = any_kind(&mut rng);
        let acl = any_acl(&mut rng, kind);
        let shown = acl.shown(kind).unwrap();
        let case = || format!("{:?} shows {:?}", acl.entries(), shown.entries());
        let again = shown.shown(kind).unwrap();
        assert_eq!(again.entries().len(), shown.entries().len(), "{}", case());
        assert_eq!(shown.permissions(kind), acl.permissions(kind), "{}", case());
        for person in (0..CALLERS).map(|_| Person::any(&mut rng)) {
            assert_eq!(
                enforced(&shown, &person, kind),
                enforced(&acl, &person, kind),
                "{}",
                case()
            );
            for child in [Kind::Regular, Kind::Directory] {
                let moot = if child == Kind::Directory && !person.is(Who::Owner) {
                    Rights::NONE
                } else {
                    Rights::DELETE_CHILD
                };
                let [a, b] = [&acl, &shown].map(|list| {
                    let inherited = list.inherited(child, &Class::Owner).unwrap();
                    inherited.map(|list| enforced(&list, &person, child) - moot)
                });
                assert_eq!(a, b, "{child:?} for {person:?}: {}", case());
            }
        }
    }
}

#[test]
fn a_directory_shows_the_same_after_it_is_given_what_it_shows() {
    let (mut rng, kind) = (Rng::with_seed(14), Kind::Directory);
    for _ in 0..CASES / 50 {
        let acl = any_acl(&mut rng, kind);
        let set = acl.shown(kind).unwrap().without_shown(&acl).unwrap();
        let [before, after] = [&acl, &set].map(|list| list.shown(kind).unwrap());
        let case = || format!("{:?} becomes {:?}", acl.entries(), set.entries());
        assert_eq!(after.entries().len(), before.entries().len(), "{}", case());
        for person in (0..CALLERS).map(|_| Person::any(&mut rng)) {
            let [before, after] = [&acl, &set].map(|list| enforced(list, &person, kind));
            assert_eq!(after, before, "{person:?}: {}", case());
        }
    }
}

#[test]
fn the_posix_list_grants_no_more() {
    let (mut rng, mut kept) = (Rng::with_seed(11), [0, 0]);
    for _ in 0..CASES / CALLERS {
        let kind = any_kind(&mut rng);
        let acl = any_acl(&mut rng, kind);
        let posix = match acl.to_posix(kind).unwrap() {
            Some(value) => PosixList::parse(&value),
            None => PosixList::of_mode(acl.permissions(kind)),
        };
        for person in (0..CALLERS)
            .map(|_| Person::any(&mut rng))
            .filter(|person| !person.is(Who::Owner))
        {
            for bit in [4, 2, 1] {
                let has = enforced(&acl, &person, kind).contains(Rights::of_permissions(bit, kind));
                assert!(
                    has || !posix.allows(&person, bit),
                    "{person:?} asks {bit} of {posix:?} for {:?}",
                    acl.entries()
                );
                if has {
                    kept[usize::from(posix.allows(&person, bit))] += 1;
                }
            }
        }
    }
    assert!(kept[1] > 4 * kept[0], "most rights must be kept: {kept:?}");
}

#[test]
fn a_converted_posix_list_is_shown_as_it_was() {
    let mut rng = Rng::with_seed(12);
    for _ in 0..CASES / 50 {
        let (posix, kind) = (PosixList::any(&mut rng), any_kind(&mut rng));
        let (acl, _) = Acl::from_posix(&posix.to_xattr(), kind).unwrap();
        let Some(value) = acl.to_posix(kind).unwrap() else {
            continue;
        };
        let again = PosixList::parse(&value);
        for person in (0..CALLERS).map(|_| Person::any(&mut rng)) {
            for bit in [4, 2, 1] {
                // A group that is denied what others have may overlap any user or group.
                let is_certain = acl.entries().iter().all(|entry| {
                    entry.effect == Effect::Allow
                        || !matches!(entry.who, Who::OwningGroup | Who::Group(_))
                });
                assert!(
                    !is_certain || again.allows(&person, bit) == posix.allows(&person, bit),
                    "{posix:?}"
                );
            }
        }
    }
}
