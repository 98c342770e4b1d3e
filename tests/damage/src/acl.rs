//! The parsers of ACLs, and all that is then done with a list.

use amfs_core::acl::{Class, Model, Rights, Unmasked};
use amfs_core::Kind;
use amfs_host::Host;

type Acl = amfs_core::acl::Acl<Host>;

/// Reads `input` as XDR, as a stored rich list and as a POSIX list.
pub fn parse(input: &[u8]) {
    for kind in [Kind::Regular, Kind::Directory] {
        let converted = Acl::from_posix(input, kind).map(|(acl, _)| acl);
        let lists = [
            Acl::from_xdr(input, kind),
            Acl::decode(input, kind),
            converted,
        ];
        let mode = input.iter().map(|&byte| u32::from(byte)).sum::<u32>() % 0o1000;
        for acl in lists.into_iter().flatten() {
            let changed = acl.with_mode(mode, kind).unwrap();
            assert_eq!(changed.permissions(kind), mode);
            let inherited = acl.inherited(kind, &Class::Owner).unwrap();
            let inherited = inherited.map(|list| list.limited_to(mode, kind).unwrap());
            let shown = acl.shown(kind).unwrap();
            changed.shown(kind).unwrap().without_shown(&acl).unwrap();
            let view = acl.to_posix(kind).unwrap();
            let converted = view.map_or_else(
                || Acl::from_mode(mode, kind),
                |value| Ok(Acl::from_posix(&value, kind)?.0),
            );
            let merged = acl.with_data_rights(&converted.unwrap(), kind).unwrap();
            // The header makes the input an unmasked list that belongs to this one.
            let unmasked = [&acl.digest().to_le_bytes(), input].concat();
            Unmasked::decode(&unmasked, &acl, kind).unwrap();
            [acl, changed, shown, merged]
                .iter()
                .chain(&inherited)
                .for_each(|acl| examine(acl, kind));
        }
    }
}

fn examine(acl: &Acl, kind: Kind) {
    for (class, bounds) in Class::ALL.iter().zip(acl.summary(Model::Rich).classes) {
        let allowed = acl.evaluate(class, Rights::ALL).allowed;
        assert!(allowed.contains(bounds.floor) && bounds.ceiling.contains(allowed));
    }
    let Ok(stored) = acl.encode() else { return };
    let mut xdr = vec![0; acl.to_xdr(&mut []).unwrap()];
    acl.to_xdr(&mut xdr).unwrap();
    for again in [Acl::decode(&stored, kind), Acl::from_xdr(&xdr, kind)] {
        assert_eq!(again.unwrap().entries(), acl.entries());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_parsers_survive_seeded_changes() {
        let acl = Acl::from_mode(0o157, Kind::Directory).unwrap();
        let mut xdr = vec![0; acl.to_xdr(&mut []).unwrap()];
        acl.to_xdr(&mut xdr).unwrap();
        let posix = [
            2, 0x6_0001, !0, 0x5_0002, 9, 0x4_0004, !0, 0x7_0010, !0, 0x20, !0,
        ];
        let samples = [
            xdr,
            acl.encode().unwrap().to_vec(),
            posix.map(u32::to_le_bytes).concat(),
        ];
        let mut rng = fastrand::Rng::with_seed(1);
        for mut input in samples.into_iter().cycle().take(30_000) {
            for _ in 0..rng.usize(..4) {
                let at = rng.usize(..input.len());
                input[at] ^= 1 << rng.u8(..8);
            }
            parse(&input);
        }
    }
}
