// SPDX-License-Identifier: GPL-2.0

//! The mode of a file whose ACL stays behind.
//!
//! Its own mode would grant too much. The group's bits are the ACL's mask, and whoever an entry held
//! back would count as a member of the group or as one of the others.

const USER: u8 = 0x02;
const GROUP_OBJ: u8 = 0x04;
const GROUP: u8 = 0x08;
const MASK: u8 = 0x10;

/// The bits that a mode may keep without granting anybody more than this value of
/// `system.posix_acl_access` does.
pub fn bits_within(acl: &[u8]) -> u32 {
    // A version precedes the entries. Each has a tag, rights and an ID, in little-endian order.
    let entries = acl.get(4..).unwrap_or_default().chunks_exact(8);
    let common = |tag: u8| {
        let tagged = entries.clone().filter(|entry| entry[0] == tag);
        tagged.map(|entry| u32::from(entry[2])).reduce(|a, b| a & b)
    };
    let mask = common(MASK).unwrap_or(7);
    let granted = |tag| common(tag).map_or(7, |rights| rights & mask & 7);
    // A named user may belong to any group, so its entry limits the group's bits. The entry of a
    // named group takes no rights from members of the owning group.
    let group = granted(GROUP_OBJ) & granted(USER);
    let other = granted(GROUP) & granted(USER);
    !0o77 | group << 3 | other
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nobody_gains_and_nobody_loses_in_vain() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..5000 {
            let [own, mask, other] = [(); 3].map(|()| random.u8(..8));
            let [users, groups] = [(); 2]
                .map(|()| -> Vec<u8> { (0..random.usize(..3)).map(|_| random.u8(..8)).collect() });
            let mut acl = vec![2, 0, 0, 0];
            let tagged: [(u8, &[u8]); 4] = [
                (USER, &users),
                (GROUP_OBJ, &[own]),
                (GROUP, &groups),
                (MASK, &[mask]),
            ];
            for (tag, all) in tagged {
                acl.extend(
                    all.iter()
                        .flat_map(|&rights| [tag, 0, rights, 0, 9, 0, 0, 0]),
                );
            }
            let mode = (0o2700 | u32::from(mask << 3 | other)) & bits_within(&acl);
            assert_eq!(mode & !0o77, 0o2700);
            for bit in [1, 2, 4] {
                let all_have = |all: &[u8]| all.iter().all(|rights| rights & mask & bit != 0);
                let has = |bits: u32| bits & u32::from(bit) != 0;
                assert_eq!(has(mode >> 3), all_have(&[own]) && all_have(&users));
                let named_have = all_have(&users) && all_have(&groups);
                assert_eq!(has(mode), other & bit != 0 && named_have);
            }
            let noise: Vec<_> = (0..random.usize(..40)).map(|_| random.u8(..17)).collect();
            assert_eq!(bits_within(&noise) | 0o77, !0);
        }
    }
}
