//! Sizes in bytes.

use anyhow::{Context, Result};

pub const MIB: u64 = 1 << 20;
pub const GIB: u64 = 1 << 30;

/// Parses a number of bytes with an optional binary suffix, such as `512M` or `2GiB`.
pub fn parse(text: &str) -> Result<u64> {
    let digits = text.find(|c: char| !c.is_ascii_digit());
    let (number, unit) = text.split_at(digits.unwrap_or(text.len()));
    let shift = match unit.to_ascii_uppercase().as_str() {
        "" => Some(0),
        "K" | "KIB" => Some(10),
        "M" | "MIB" => Some(20),
        "G" | "GIB" => Some(30),
        "T" | "TIB" => Some(40),
        _ => None,
    };
    shift
        .and_then(|shift| number.parse::<u64>().ok()?.checked_mul(1 << shift))
        .context("expected a size such as 512M or 2G")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn suffixes_are_binary_and_nonsense_is_refused() {
        assert_eq!(parse("4096").unwrap(), 4096);
        assert_eq!(parse("512m").unwrap(), 512 * MIB);
        assert_eq!(parse("2GiB").unwrap(), 2 * GIB);
        for bad in ["", "G", "-1G", "1.5G", "2X", "99999999999T"] {
            assert!(parse(bad).is_err(), "{bad}");
        }
    }
}
