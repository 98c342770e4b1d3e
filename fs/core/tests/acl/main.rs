// SPDX-License-Identifier: GPL-2.0

//! Seeded properties of rich ACLs, against evaluators that share no code with the core's.

mod encoding;
mod modes;
mod plain;
mod views;

use amfs_core::acl::{Caller, Class, Effect, Entry, Inheritance, Model, Rights, Who};
use amfs_core::Kind;
use amfs_host::Host;
use fastrand::Rng;
use plain::{Person, PosixList};

type Acl = amfs_core::acl::Acl<Host>;

const CASES: usize = 1_000_000;
/// Each list is tried on this many callers.
const CALLERS: usize = 20;

fn any_rights(rng: &mut Rng) -> Rights {
    let bits = match rng.u8(..3) {
        0 => 1 << rng.u16(..14),
        1 => rng.u16(..) & rng.u16(..),
        _ => rng.u16(..),
    };
    Rights::from_bits(bits & Rights::ALL.bits()).unwrap()
}

fn any_kind(rng: &mut Rng) -> Kind {
    [Kind::Regular, Kind::Directory][rng.usize(..2)]
}

fn any_acl(rng: &mut Rng, kind: Kind) -> Acl {
    let (whos, has_flags) = (rng.usize(3..=5), kind == Kind::Directory && rng.bool());
    let entry = |_| {
        let id = rng.u32(..plain::IDS);
        let who = [
            Who::Owner,
            Who::OwningGroup,
            Who::Everyone,
            Who::User(id),
            Who::Group(id),
        ];
        let flags = rng.u8(..16);
        Entry {
            effect: [Effect::Allow, Effect::Allow, Effect::Deny][rng.usize(..3)],
            who: who[rng.usize(..whos)],
            rights: if rng.bool() {
                any_rights(rng)
            } else {
                Rights::of_permissions(rng.u32(..8), kind) | Rights::READ_ACL
            },
            inheritance: Inheritance(if has_flags && flags & 3 != 0 {
                flags
            } else {
                0
            }),
        }
    };
    let count = 9;
    let entries: Vec<Entry> = (0..count).map(entry).collect();
    Acl::new(&entries[..rng.usize(..=count)]).unwrap()
}

fn allowed(acl: &Acl, person: &Person) -> Rights {
    plain::allowed(acl.entries(), person)
}

#[test]
fn the_summary_and_the_list_agree_with_a_plain_evaluator() {
    let (mut rng, mut by_bits, mut named) = (Rng::with_seed(1), [0, 0], 0);
    for _ in 0..CASES / CALLERS {
        let kind = any_kind(&mut rng);
        let acl = any_acl(&mut rng, kind);
        let (summary, stored) = (acl.summary(Model::Rich), acl.encode().unwrap());
        for _ in 0..CALLERS {
            let (person, asked) = (Person::any(&mut rng), any_rights(&mut rng));
            let expected = allowed(&acl, &person) & asked;
            let case = || format!("{person:?} asks {asked:?} of {:?}", acl.entries());
            assert_eq!(acl.evaluate(&person, asked).allowed, expected, "{}", case());
            if let Some(answer) = summary.classes[person.class() as usize].decide(asked) {
                assert_eq!(answer, expected == asked, "{}", case());
                by_bits[usize::from(answer)] += 1;
            }
            let by_name = acl.granted_by_name(person.user);
            assert!(allowed(&acl, &person).contains(by_name), "{}", case());
            assert_eq!(Acl::granted_by_name_in(&stored, person.user), by_name);
            named += usize::from(!by_name.is_empty());
            let for_everybody = summary.of_everybody().decide(asked);
            assert_ne!(for_everybody, Some(expected != asked), "{}", case());
        }
    }
    assert!(
        by_bits.iter().all(|&count| count > CASES / 10),
        "{by_bits:?}"
    );
    assert!(named > CASES / 50, "{named}");
}

#[test]
fn conversion_preserves_every_decision() {
    let (mut rng, mut unequal) = (Rng::with_seed(2), 0);
    for _ in 0..CASES / CALLERS {
        let (posix, kind) = (PosixList::any(&mut rng), any_kind(&mut rng));
        let (acl, model) = Acl::from_posix(&posix.to_xattr(), kind).unwrap();
        let summary = acl.summary(model);
        for _ in 0..CALLERS {
            let (person, bits) = (Person::any(&mut rng), rng.u32(1..8));
            let (asked, expected) = (
                Rights::of_permissions(bits, kind),
                posix.allows(&person, bits),
            );
            let by_bits = summary.classes[person.class() as usize].decide(asked);
            let by_list = allowed(&acl, &person).contains(asked);
            assert!(
                by_bits.is_none_or(|answer| answer == expected)
                    && (by_list == expected || model == Model::PosixOnly),
                "{person:?} asks {bits:o} of {posix:?}"
            );
            unequal += usize::from(by_list != expected);
        }
    }
    assert!(
        unequal > 0,
        "no case needed the POSIX list to stay in charge"
    );
}

#[test]
fn a_mode_is_its_own_list() {
    for kind in [Kind::Regular, Kind::Directory] {
        for mode in 0..0o1000 {
            let acl = Acl::from_mode(mode, kind).unwrap();
            assert_eq!((acl.permissions(kind), acl.is_mode(kind)), (mode, true));
            assert!(acl.shown(kind).unwrap().is_mode(kind));
            let changed = acl.with_mode(mode ^ 0o525, kind).unwrap();
            assert!(changed.is_mode(kind), "{:?}", changed.entries());
        }
    }
}

#[test]
fn a_list_that_counts_as_a_mode_grants_the_same() {
    let (mut rng, mut modes) = (Rng::with_seed(3), 0);
    let compared = Rights::of_permissions(7, Kind::Regular)
        | Rights::DELETE
        | Rights::READ_ACL
        | Rights::WRITE_ACL
        | Rights::READ_ATTRIBUTES
        | Rights::WRITE_ATTRIBUTES;
    for _ in 0..CASES / 5 {
        let kind = any_kind(&mut rng);
        let acl = any_acl(&mut rng, kind);
        if acl.is_mode(kind) {
            modes += 1;
            let plain = Acl::from_mode(acl.permissions(kind), kind).unwrap();
            for person in (0..CALLERS).map(|_| Person::any(&mut rng)) {
                let [a, b] = [&acl, &plain].map(|list| allowed(list, &person) & compared);
                assert_eq!(a, b, "{:?}", acl.entries());
            }
        }
    }
    assert!(modes > 1000, "{modes}");
}
