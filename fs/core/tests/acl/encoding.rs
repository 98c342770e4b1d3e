// SPDX-License-Identifier: GPL-2.0

//! Lists as XDR and on media.

use super::{any_acl, any_kind, Acl};
use amfs_core::acl::{Effect, Entry, Inheritance, Rights, Who};
use amfs_core::{Error, Kind};

fn xdr(entries: &[(u32, u32, u32, &str)]) -> Vec<u8> {
    let mut bytes = (entries.len() as u32).to_be_bytes().to_vec();
    for &(effect, flags, mask, name) in entries {
        bytes.extend(
            [effect, flags, mask, name.len() as u32]
                .map(u32::to_be_bytes)
                .concat(),
        );
        bytes.extend(name.as_bytes());
        bytes.resize(bytes.len().next_multiple_of(4), 0);
    }
    bytes
}

fn to_xdr(acl: &Acl) -> Vec<u8> {
    let mut bytes = vec![0xff; acl.to_xdr(&mut []).unwrap()];
    assert_eq!(acl.to_xdr(&mut bytes), Ok(bytes.len()));
    bytes
}

#[test]
fn xdr_has_the_numbers_of_the_rfc() {
    let bytes = xdr(&[
        (1, 0x4b, 0x8_0102, "4294967294"),
        (0, 0, 0x10_0020, "EVERYONE@"),
    ]);
    let acl = Acl::from_xdr(&bytes, Kind::Directory).unwrap();
    let denied = Rights::WRITE_OWNER | Rights::WRITE_ATTRIBUTES | Rights::WRITE_DATA;
    let expected = [
        Entry {
            inheritance: Inheritance::FILE | Inheritance::DIRECTORY | Inheritance::ONLY,
            ..Entry::new(Effect::Deny, Who::Group(u32::MAX - 1), denied)
        },
        Entry::new(
            Effect::Allow,
            Who::Everyone,
            Rights::SYNCHRONIZE | Rights::EXECUTE,
        ),
    ];
    assert_eq!(acl.entries(), expected);
    assert_eq!(to_xdr(&acl), bytes);
    assert_eq!(acl.to_xdr(&mut [0; 8]), Err(Error::Range));
}

#[test]
fn both_forms_give_the_list_back() {
    let mut rng = fastrand::Rng::with_seed(6);
    for _ in 0..10_000 {
        let kind = any_kind(&mut rng);
        let acl = any_acl(&mut rng, kind);
        assert_eq!(
            Acl::from_xdr(&to_xdr(&acl), kind).unwrap().entries(),
            acl.entries()
        );
        assert_eq!(
            Acl::decode(&acl.encode().unwrap(), kind).unwrap().entries(),
            acl.entries()
        );
    }
}

#[test]
fn a_malformed_list_is_refused() {
    let refusal = |bytes: &[u8]| Acl::from_xdr(bytes, Kind::Regular).err();
    let names = [
        "",
        "alice",
        "1@example",
        "-1",
        "01",
        "4294967295",
        "4294967296",
        "ANONYMOUS@",
    ];
    let entries = names.map(|name| (0, 0, 1, name));
    // An audit entry, an unknown right, an unknown flag, and inheritance on a file.
    let others = [
        (2, 0, 1, "1"),
        (0, 0, 0x200, "1"),
        (0, 0x100, 1, "1"),
        (0, 1, 1, "1"),
    ];
    for entry in entries.into_iter().chain(others) {
        assert_eq!(refusal(&xdr(&[entry])), Some(Error::Invalid), "{entry:?}");
    }
    let sound = xdr(&[(0, 0, 1, "OWNER@")]);
    for len in 0..sound.len() {
        assert_eq!(refusal(&sound[..len]), Some(Error::Invalid));
    }
    assert_eq!(
        refusal(&[&sound[..], b"more"].concat()),
        Some(Error::Invalid)
    );
    assert_eq!(refusal(&[0xff; 64]), Some(Error::Invalid));
    let only = xdr(&[(0, 8, 1, "1")]);
    assert_eq!(
        Acl::from_xdr(&only, Kind::Directory).err(),
        Some(Error::Invalid)
    );

    assert_eq!(refusal(&xdr(&[(0, 0, 1, "1"); 3276])), None);
    assert_eq!(
        refusal(&xdr(&[(0, 0, 1, "1"); 3277])),
        Some(Error::AclTooBig)
    );
}
