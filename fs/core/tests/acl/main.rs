// SPDX-License-Identifier: GPL-2.0

//! Seeded properties of rich ACLs, against evaluators that share no code with the core's.

mod encoding;
mod plain;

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
            rights: match rng.bool() {
                true => any_rights(rng),
                false => Rights::of_permissions(rng.u32(..8), kind) | Rights::READ_ACL,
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
    let (mut rng, mut by_bits) = (Rng::with_seed(1), [0, 0]);
    for _ in 0..CASES / CALLERS {
        let kind = any_kind(&mut rng);
        let acl = any_acl(&mut rng, kind);
        let summary = acl.summary(Model::Rich);
        for _ in 0..CALLERS {
            let (person, asked) = (Person::any(&mut rng), any_rights(&mut rng));
            let expected = allowed(&acl, &person) & asked;
            let case = || format!("{person:?} asks {asked:?} of {:?}", acl.entries());
            assert_eq!(acl.evaluate(&person, asked).allowed, expected, "{}", case());
            if let Some(answer) = summary.classes[person.class() as usize].decide(asked) {
                assert_eq!(answer, expected == asked, "{}", case());
                by_bits[usize::from(answer)] += 1;
            }
            let for_everybody = summary.of_everybody().decide(asked);
            assert_ne!(for_everybody, Some(expected != asked), "{}", case());
        }
    }
    assert!(
        by_bits.iter().all(|&count| count > CASES / 10),
        "{by_bits:?}"
    );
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
            assert_eq!((acl.permissions(), acl.is_mode(kind)), (mode, true));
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
            let plain = Acl::from_mode(acl.permissions(), kind).unwrap();
            for person in (0..CALLERS).map(|_| Person::any(&mut rng)) {
                let [a, b] = [&acl, &plain].map(|list| allowed(list, &person) & compared);
                assert_eq!(a, b, "{:?}", acl.entries());
            }
        }
    }
    assert!(modes > 1000, "{modes}");
}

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
        assert_eq!(new.permissions(), mode, "{}", case());
        let again = new.with_mode(mode, kind).unwrap();
        assert!(again.entries().len() <= new.entries().len(), "{}", case());

        let passed_on = |acl: &Acl, kind| acl.inherited(0o777, kind).unwrap();
        for person in (0..CALLERS).map(|_| Person::any(&mut rng)) {
            let governed = allowed(&new, &person) & Rights::of_permissions(7, kind);
            assert!(
                limit(&new, &person, mode, kind).contains(governed),
                "{}",
                case()
            );
            for child in [Kind::Regular, Kind::Directory] {
                let [a, b] =
                    [&old, &new].map(|acl| passed_on(acl, child).map(|acl| allowed(&acl, &person)));
                let nothing = allowed(&Acl::new(&[]).unwrap(), &person);
                assert_eq!(a.unwrap_or(nothing), b.unwrap_or(nothing), "{}", case());
            }
        }
    }
}

#[test]
fn the_mode_of_a_new_inode_only_takes_rights_away() {
    let mut rng = Rng::with_seed(5);
    for _ in 0..CASES / 20 {
        let parent = any_acl(&mut rng, Kind::Directory);
        let (kind, mode) = (any_kind(&mut rng), rng.u32(..0o1000));
        let [full, narrowed] = [0o777, mode].map(|mode| parent.inherited(mode, kind).unwrap());
        let Some((full, narrowed)) = full.zip(narrowed) else {
            continue;
        };
        let is_nested = [mode & 7, mode >> 3 & 7]
            .into_iter()
            .zip([mode >> 3, mode >> 6])
            .all(|(a, b)| a & !b == 0);
        for person in (0..CALLERS).map(|_| Person::any(&mut rng)) {
            let case = || format!("{mode:o} under {:?} for {person:?}", parent.entries());
            let (most, got) = (allowed(&full, &person), allowed(&narrowed, &person));
            let governed = Rights::of_permissions(7, kind);
            let bound = limit(&narrowed, &person, mode, kind);
            assert!(
                most.contains(got) && bound.contains(got & governed),
                "{}",
                case()
            );
            if person.class() != Class::Owner && mode & 0o022 == 0 {
                assert!(
                    !got.meets(Rights::WRITE_ACL | Rights::WRITE_OWNER),
                    "{}",
                    case()
                );
            }
            if is_nested && person.class() == Class::Group {
                assert_eq!(got & governed, most & bound, "{}", case());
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
                parent.inherited(0o777, kind).unwrap()?.entries()[0]
                    .inheritance
                    .0,
            )
        };
        let found = [Kind::Regular, Kind::Directory, Kind::Symlink].map(got);
        assert_eq!(found, [in_file, in_directory, None], "{flags:04b}");
    }
}
