//! ACPI tables for NVDIMMs with flush hint addresses, which QEMU's own cannot have.
//!
//! The structures are those of the NFIT in the ACPI specification. A persistence domain belongs to
//! a whole bus, so each NVDIMM gets a root device of its own, whose `_FIT` describes it.

use crate::size::MIB;

const NVDIMM_BYTES: u64 = 64 * MIB;
/// What three NVDIMMs take, with a page of hints for each.
pub const BYTES: u64 = 3 * NVDIMM_BYTES + 2 * MIB;

/// The type of a range of persistent memory.
const PERSISTENT_MEMORY: [u8; 16] = [
    0x79, 0xd3, 0xf0, 0x66, 0xf3, 0xb4, 0x74, 0x40, 0xac, 0x43, 0x0d, 0x33, 0x18, 0xb7, 0x8c, 0xdb,
];
/// The number of each bus's only NVDIMM, of its range and of its control region.
const ONLY: u64 = 1;

/// An NFIT that describes nothing, without which Linux does not ask for a `_FIT`.
pub const EMPTY_NFIT: [u8; 4] = [0; 4];

/// The body of an SSDT for three NVDIMMs in the memory from `start` on. The first has hints, the
/// second has hints and a persistence domain, and the third has neither.
pub fn ssdt(start: u64) -> Vec<u8> {
    let kinds = [(true, false), (true, true), (false, false)];
    let mut scope = b"\\_SB_".to_vec();
    for (index, (has_hint, has_domain)) in (0..).zip(kinds) {
        let mut fit = nvdimm(start + index * NVDIMM_BYTES, index);
        if has_hint {
            let hint = start + 3 * NVDIMM_BYTES + index * 4096;
            fit.extend(structure(
                6,
                &fields(&[(ONLY, 4), (1, 2), (0, 6), (hint, 8)]),
            ));
        }
        if has_domain {
            // The highest capability that is valid, and the flush of the memory controller.
            fit.extend(structure(7, &fields(&[(1, 4), (1 << 1, 4), (0, 4)])));
        }
        scope.extend(root_device(index, &fit));
    }
    package(&[SCOPE], &scope)
}

/// The range at `start`, its mapping to an NVDIMM, and that NVDIMM's control region.
fn nvdimm(start: u64, serial: u64) -> Vec<u8> {
    const WRITE_BACK_AND_NON_VOLATILE: u64 = 0x8008;
    const BYTE_ADDRESSABLE: u64 = 0x301;
    let range = [
        fields(&[(ONLY, 2), (0, 2), (0, 8)]),
        PERSISTENT_MEMORY.to_vec(),
        fields(&[
            (start, 8),
            (NVDIMM_BYTES, 8),
            (WRITE_BACK_AND_NON_VOLATILE, 8),
        ]),
    ];
    let mapping = [
        fields(&[(ONLY, 4), (0, 4), (ONLY, 2), (ONLY, 2), (NVDIMM_BYTES, 8)]),
        // No offsets, and one way of interleaving.
        fields(&[(0, 8), (0, 8), (0, 2), (1, 2), (0, 4)]),
    ];
    let control = [
        fields(&[(ONLY, 2)]),
        vec![0; 18],
        fields(&[(serial, 4), (BYTE_ADDRESSABLE, 2), (0, 2)]),
    ];
    let structures = [
        (0, range.concat()),
        (1, mapping.concat()),
        (4, control.concat()),
    ];
    structures
        .iter()
        .flat_map(|(kind, body)| structure(*kind, body))
        .collect()
}

/// Little-endian numbers, each with its width in bytes.
fn fields(values: &[(u64, usize)]) -> Vec<u8> {
    let bytes = |&(value, width): &(u64, usize)| value.to_le_bytes().into_iter().take(width);
    values.iter().flat_map(bytes).collect()
}

fn structure(kind: u64, body: &[u8]) -> Vec<u8> {
    [&fields(&[(kind, 2), (4 + body.len() as u64, 2)]), body].concat()
}

// The opcodes of AML.
const NAME: u8 = 0x08;
const WORD: u8 = 0x0b;
const STRING: u8 = 0x0d;
const SCOPE: u8 = 0x10;
const BUFFER: u8 = 0x11;
const DEVICE: [u8; 2] = [0x5b, 0x82];

fn root_device(index: u64, fit: &[u8]) -> Vec<u8> {
    let word = |value| [vec![WORD], fields(&[(value, 2)])].concat();
    let name = |name: &[u8], value: &[u8]| [&[NAME], name, value].concat();
    let buffer = package(&[BUFFER], &[&word(fit.len() as u64), fit].concat());
    let nvdimm = [b"DIMM".to_vec(), name(b"_ADR", &word(ONLY))];
    let body = [
        format!("NVR{index}").into_bytes(),
        name(b"_HID", &[&[STRING], &b"ACPI0012\0"[..]].concat()),
        name(b"_UID", &word(index)),
        name(b"_FIT", &buffer),
        package(&DEVICE, &nvdimm.concat()),
    ];
    package(&DEVICE, &body.concat())
}

/// An opcode, a length in the form of two bytes, which counts itself, and the body.
fn package(opcode: &[u8], body: &[u8]) -> Vec<u8> {
    let len = 2 + body.len();
    assert!(len < 1 << 12, "the length needs a third byte");
    [opcode, &[0x40 | (len & 0xf) as u8, (len >> 4) as u8], body].concat()
}
