// SPDX-License-Identifier: GPL-2.0

//! The functions that size a window, and their names.

use amfs_core::{Prealloc, PreallocError, BLOCK_BYTES};

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;
const GIB: u64 = 1 << 30;

fn parse(text: &str) -> Result<Prealloc, PreallocError> {
    Prealloc::parse(text.as_bytes())
}

#[test]
fn each_function_has_its_values() {
    let sizes = [0, 32 * KIB, 64 * KIB, MIB, 100 * MIB, GIB];
    let windows = [
        ("off", [0; 6]),
        ("fixed:16M", [16 * MIB; 6]),
        ("fixed:5000", [4 * KIB; 6]),
        (
            "linear",
            [64 * KIB, 64 * KIB, 128 * KIB, 2 * MIB, 32 * MIB, 32 * MIB],
        ),
        (
            "linear:1/8:0:128M",
            [0, 4 * KIB, 8 * KIB, 128 * KIB, 12800 * KIB, 128 * MIB],
        ),
        (
            "log:0",
            [0, 6 * MIB, 8 * MIB, 16 * MIB, 29988 * KIB, 36 * MIB],
        ),
        (
            "log",
            [64 * KIB, 64 * KIB, 8 * MIB, 16 * MIB, 29988 * KIB, 36 * MIB],
        ),
        (
            "step",
            [64 * KIB, 64 * KIB, 16 * MIB, 16 * MIB, 16 * MIB, 16 * MIB],
        ),
    ];
    for (text, expected) in windows {
        let window = |size| parse(text).unwrap().window(size / BLOCK_BYTES) * BLOCK_BYTES;
        assert_eq!(sizes.map(window), expected, "{text}");
    }
}

#[test]
fn the_logarithm_is_rounded_down_to_blocks() {
    let log = parse("log:0").unwrap();
    for pages in (1..5000).chain([(1 << 45) - 12345678901, 1 << 45]) {
        let exact = 512.0 * (pages as f64).log2();
        assert_eq!(log.window(pages), exact as u64, "{pages} pages");
    }
}

#[test]
fn what_is_shown_can_be_read_again() {
    assert_eq!(Prealloc::default(), parse("linear").unwrap());
    for (given, shown) in [
        ("off", "off"),
        ("fixed", "fixed:64K"),
        ("fixed:1025k", "fixed:1M"),
        ("linear:1/4", "linear:1/4:64K:32M"),
        ("linear:3/1:0:131072K", "linear:3:0:128M"),
        ("log:1028K", "log:1028K"),
        ("step:8192", "step:8K:16M"),
    ] {
        assert_eq!(parse(given).unwrap().to_string(), shown);
        assert_eq!(parse(shown), parse(given));
    }
}

#[test]
fn a_bad_value_has_its_cause() {
    use PreallocError::*;
    for (cause, texts) in [
        (
            Form,
            &["", "Linear", "off:1", "fixed:1M:2M", "linear:2:0:1M:1M"][..],
        ),
        (
            Size,
            &[
                "fixed:",
                "fixed:M",
                "fixed:129M",
                "log:-1",
                "step:1G",
                "fixed:1.5M",
            ],
        ),
        (
            Size,
            &["fixed:99999999999999999999", "fixed:18014398509481984M"],
        ),
        (
            Slope,
            &[
                "linear:",
                "linear:0",
                "linear:1/0",
                "linear:256",
                "linear:1/2/3",
            ],
        ),
        (Order, &["linear:2:64M", "step:2M:1M"]),
    ] {
        for text in texts {
            assert_eq!(parse(text), Err(cause), "{text}");
        }
    }
}
