// SPDX-License-Identifier: GPL-2.0

//! Sizes and times on the command line, which every tool reads in the same way.

#![forbid(unsafe_code)]

use anyhow::{ensure, Context, Result};
use std::time::Duration;

/// Bytes. `K`, `KB` and `KiB` are all 1024, and so on.
pub fn size(text: &str) -> Result<u64> {
    let size = parse_size::Config::new().with_binary().parse_size(text);
    size.ok().context("expected a size such as 512M or 2G")
}

pub fn positive_size(text: &str) -> Result<u64> {
    let size = size(text)?;
    ensure!(size > 0, "the size must be more than zero");
    Ok(size)
}

/// Seconds, or a time with units.
pub fn time(text: &str) -> Result<Duration> {
    let time = match text.trim().parse() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        Err(_) => humantime::parse_duration(text).ok(),
    };
    time.context("expected seconds, or a time such as 80ms or 2m")
}

/// A time to wait for, again and again.
pub fn interval(text: &str) -> Result<Duration> {
    let time = time(text)?;
    let sensible = Duration::from_millis(1)..=Duration::from_secs(366 * 24 * 3600);
    ensure!(sensible.contains(&time), "expected 1ms to 366 days");
    Ok(time)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn suffixes_of_sizes_are_binary() {
        for (text, bytes) in [
            ("4096", 4096),
            ("512m", 512 << 20),
            ("2GiB", 2 << 30),
            ("2GB", 2 << 30),
            ("1.5K", 1536),
        ] {
            assert_eq!(size(text).unwrap(), bytes);
        }
        for bad in ["", "G", "-1G", "2X", "99999999999T", "0"] {
            assert!(positive_size(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn times_take_fractions_and_units() {
        for (text, millis) in [
            ("60", 60_000),
            ("0.25", 250),
            ("80ms", 80),
            ("1.5m", 90_000),
            ("1h 30m", 5_400_000),
        ] {
            assert_eq!(interval(text).unwrap(), Duration::from_millis(millis));
        }
        for bad in ["", "0", "-1", "nan", "inf", "1e30", "5 years", "ms"] {
            assert!(interval(bad).is_err(), "{bad}");
        }
    }
}
