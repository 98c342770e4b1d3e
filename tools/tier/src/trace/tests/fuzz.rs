// SPDX-License-Identifier: GPL-2.0

//! Damages traces at random. `AMFS_FUZZ_ROUNDS` says how many.

use flate2::read::GzDecoder;
use std::io::Read;

use super::super::heat_map::Columns;
use super::real_blkparse::RECORDED;
use super::{stream, BLKPARSE, HEADER, MSR};
use crate::policy::{Disk, Placement, Policy, Settings, Simulation};

const WORDS: [&str; 16] = [
    "",
    " ",
    ",",
    ":",
    "(",
    "[",
    "]",
    "+",
    "-",
    "\"",
    "é",
    "NaN",
    "99999999",
    "1266874889",
    "9223372036854775807",
    "(8,0) request 1 + 2: ",
];

/// Changes one line, and leaves the others as they are.
fn damage(line: &mut Vec<u8>, random: &mut fastrand::Rng) {
    for _ in 0..random.usize(1..4) {
        let start = random.usize(..=line.len());
        let longest = [0, 1, 12, line.len()][random.usize(..4)];
        let end = line.len().min(start + random.usize(..=longest));
        let new = match random.u8(..4) {
            0 => vec![random.u8(b' '..)],
            _ => WORDS[random.usize(..WORDS.len())].into(),
        };
        line.splice(start..end, new);
    }
}

/// Does the work of both commands, and returns the number of requests.
fn study(lines: &[Vec<u8>], skips: bool) -> anyhow::Result<u64> {
    let disk = Disk {
        access_seconds: 0.005,
        move_seconds: 3.0,
        limit_seconds: 0.08,
    };
    let settings = Settings {
        min_load: 0,
        promote_after: 1,
        ..Settings::default()
    };
    let mut simulation = Simulation::new(Policy::spots(settings, Placement::new(1, 4)), disk);
    let (mut columns, mut requests) = (Columns::new(5), 0);
    let summary = stream(lines.join(&b'\n'), skips, |idle, sample| {
        columns.add(idle, sample);
        simulation.idle(idle, sample.seconds);
        simulation.step(sample);
        requests += sample.total.sum();
    })?;
    assert_eq!(summary.reads + summary.writes, requests);
    assert_eq!(columns.totals().values().sum::<u64>(), requests);
    let report = format!("{summary}{}", columns.draw(&summary, 4));
    assert!(report.len() < 4096, "{report}");
    Ok(requests)
}

#[test]
fn a_damaged_line_costs_at_most_its_own_request() {
    let mut recorded = Vec::new();
    GzDecoder::new(RECORDED).read_to_end(&mut recorded).unwrap();
    let lines = |text: &[u8]| -> Vec<_> { text.split(|&b| b == b'\n').map(Vec::from).collect() };
    // The first requests of the recorded trace, and the long lines in which warnings are cut.
    let is_wanted = |line: &Vec<u8>| line.len() > 1000 || line.windows(3).any(|at| at == b" Q ");
    let recorded = lines(&recorded).into_iter().filter(is_wanted);
    let recorded = recorded
        .enumerate()
        .filter(|(at, line)| *at < 60 || line.len() > 1000);
    let samples = [
        lines(format!("{HEADER}{MSR}").as_bytes()),
        lines(format!("{BLKPARSE}{}", super::event(8, "62.0", "Q")).as_bytes()),
        recorded.map(|(_, line)| line).collect(),
    ];
    let counts = samples.each_ref().map(|lines| study(lines, false).unwrap());

    let rounds = std::env::var("AMFS_FUZZ_ROUNDS").map_or(3000, |text| text.parse().unwrap());
    let mut accepted = 0;
    for seed in 0..rounds {
        let mut random = fastrand::Rng::with_seed(seed);
        let which = random.usize(..samples.len());
        let mut lines = samples[which].clone();
        // The first line of the CSV says what its columns are.
        let at = random.usize(1..lines.len());
        damage(&mut lines[at], &mut random);
        match study(&lines, random.bool()) {
            Ok(requests) => {
                assert!(requests.abs_diff(counts[which]) <= 1, "seed {seed}");
                accepted += 1;
            }
            Err(error) => {
                let error = format!("{error:#}");
                assert!(error.starts_with("line "), "seed {seed}: {error}");
                assert!(!error.contains(char::is_control), "seed {seed}: {error}");
            }
        }
    }
    assert!((rounds / 4..rounds).contains(&accepted));
}
