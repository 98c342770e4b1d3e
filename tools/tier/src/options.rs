// SPDX-License-Identifier: GPL-2.0

//! The options that several subcommands share.

use amfs_units::{interval, time};
use anyhow::{Context, Result};
use clap::value_parser;
use std::time::Duration;

use crate::policy::{Band, Free, Settings};

/// What counts as a hot spot.
#[derive(clap::Args)]
#[command(next_help_heading = "Policy")]
pub struct Detection {
    /// t: how long requests are counted for each decision, such as 60, 0.5, 250ms or 2m.
    #[arg(long, value_name = "TIME", default_value = "60", value_parser = interval)]
    pub interval: Duration,
    /// i: the requests a second below which no spot is looked for.
    #[arg(long, value_name = "N", default_value_t = Settings::default().min_load)]
    min_load: u32,
    /// n: how many of the busiest regions can be in spots, and can be promoted in an interval.
    #[arg(long, value_name = "N", default_value_t = Settings::default().top)]
    #[arg(value_parser = value_parser!(u32).range(1..=4096))]
    top: u32,
    /// m: the share of the requests that spots are to make up [default: 60, then tuned]
    #[arg(long, value_name = "PERCENT", value_parser = percentage)]
    share: Option<u32>,
}

impl Detection {
    pub fn settings(&self) -> Settings {
        let default = Settings::default();
        Settings {
            min_load: self.min_load,
            top: self.top,
            share: self.share.unwrap_or(default.share),
            ..default
        }
    }
}

/// When regions move.
#[derive(clap::Args)]
#[command(next_help_heading = "Policy")]
pub struct Parameters {
    #[command(flatten)]
    pub detection: Detection,
    /// c: the intervals that a spot must last to be promoted [default: 3, then tuned]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    promote_after: Option<u32>,
    /// o: the intervals that a region must be out of the spots to be demoted [default: 10, then
    /// tuned]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    demote_after: Option<u32>,
    /// How many regions further than its speed suggests to promote ahead of a spot.
    #[arg(long, value_name = "N", default_value_t = 2)]
    pub lead: u32,
    /// Put demotions off while requests wait longer than this for the cold device.
    #[arg(long, value_name = "TIME", default_value = "80ms", value_parser = time)]
    pub latency_limit: Duration,
    /// For the busy-rate policy: the lowest, the intended and the highest percentage.
    #[arg(long, value_name = "LOW,AIM,HIGH", default_value = "10,50,70", value_parser = band)]
    pub busy: Band,
}

impl Parameters {
    pub fn settings(&self) -> Settings {
        let base = self.detection.settings();
        Settings {
            promote_after: self.promote_after.unwrap_or(base.promote_after),
            demote_after: self.demote_after.unwrap_or(base.demote_after),
            lead: Some(self.lead),
            ..base
        }
    }

    /// The settings that the user has not given, which tuning may change.
    pub fn free(&self) -> Free {
        Free {
            share: self.detection.share.is_none(),
            promote_after: self.promote_after.is_none(),
            demote_after: self.demote_after.is_none(),
        }
    }
}

impl Settings {
    /// The command-line flags that set the three tunable settings to these values.
    pub fn as_flags(&self) -> String {
        let (c, m, o) = (self.promote_after, self.share, self.demote_after);
        format!("--promote-after {c} --share {m} --demote-after {o}")
    }
}

fn percentage(text: &str) -> Result<u32> {
    let number = text.trim().trim_end_matches('%').parse().ok();
    let number = number.filter(|number| (1..=100).contains(number));
    number.context("expected a whole percentage from 1 to 100")
}

fn band(text: &str) -> Result<Band> {
    let rate = |text| Ok(f64::from(percentage(text)?) / 100.0);
    match text.split(',').map(rate).collect::<Result<Vec<_>>>()?[..] {
        [low, aim, high] if low < aim && aim < high => Ok(Band { low, aim, high }),
        _ => anyhow::bail!("expected three rising percentages, such as 10,50,70"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_band_has_three_rising_percentages() {
        assert_eq!(band("10%, 50%, 70%").unwrap().aim, 0.5);
        for bad in [
            "10,50",
            "50,10,70",
            "10,50,170",
            "10,50,70,90",
            "0.1,0.5,0.7",
        ] {
            assert!(band(bad).is_err(), "{bad}");
        }
    }
}
