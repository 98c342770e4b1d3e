// SPDX-License-Identifier: GPL-2.0

//! Applies a `chmod` to the attributes in which a rich ACL travels, on any file system.

use amfs_core::acl::{Acl, Unmasked};
use amfs_core::format::XATTR_VALUE_MAX;
use amfs_core::Kind;
use amfs_host::Host;

/// The values of the attributes that stand for one rich ACL.
pub struct Attributes {
    pub rich: Vec<u8>,
    pub unmasked: Option<Vec<u8>>,
    pub posix: Option<Vec<u8>>,
}

/// The attributes that AMFS would show after `chmod` to `mode`.
pub fn after_chmod(
    rich: &[u8],
    unmasked: &[u8],
    mode: u32,
    kind: Kind,
) -> amfs_core::Result<Attributes> {
    let list = Acl::<Host>::from_xdr(rich, kind)?;
    let unmasked = Unmasked::decode(unmasked, &list, kind)?.unwrap_or(Unmasked {
        list,
        is_inherited: false,
    });
    let list = unmasked.list.with_mode(mode, kind)?;
    let mut rich = vec![0; XATTR_VALUE_MAX];
    let len = list.to_xdr(&mut rich)?;
    rich.truncate(len);
    Ok(Attributes {
        rich,
        unmasked: unmasked.encode(&list, kind)?.map(|value| value.to_vec()),
        posix: list.to_posix(kind)?.map(|value| value.to_vec()),
    })
}
