//! Runs random operations on a volume and on the model, and compares the two after each step.
//!
//! Each case ends by deleting everything and counting the free blocks, and runs the checker after
//! each power cut. The seeds are fixed: to look further, set `AMFS_MODEL_SEED` and `AMFS_MODEL_CASES`.

use std::collections::BTreeSet;
use std::panic::{catch_unwind, AssertUnwindSafe};

use amfs_core::format::{GROUP_BLOCKS, MIN_BLOCKS};
use amfs_core::MkfsOptions;
use amfs_explorer::format_with;
use amfs_model::generator::Draw::{self, Mix};
use amfs_model::generator::{data::*, mixes::*, names::*, Profile};
use amfs_model::op::{self, on, store, FileOp, Op, FSYNC, PAGE};
use amfs_model::CoreVolume;
use fastrand::Rng;

use crate::setting;
use crate::workloads::{files, A, B};

struct Cases {
    count: u64,
    /// The most steps in a case.
    steps: usize,
    /// The size of the volume.
    blocks: u64,
    /// The size of its cold device, or 0.
    cold_blocks: u64,
    /// Whether it is as the first release made it.
    without_features: u64,
    /// How many regular files it starts with.
    files: u16,
    /// How many pages of each are written.
    pages: u64,
    /// Events that some case must reach, or the mix does not test what it is meant to.
    reaches: &'static [&'static str],
}

const SMALL: Cases = Cases {
    count: 64,
    steps: 120,
    blocks: MIN_BLOCKS,
    cold_blocks: 0,
    without_features: 0,
    files: 2,
    pages: 0,
    reaches: &[],
};

impl Cases {
    fn run(&self, mix: &'static [(u32, Draw)]) {
        let (profile, mut reached) = (Profile::of(Mix(mix)), BTreeSet::<&str>::new());
        let first = setting("AMFS_MODEL_SEED").unwrap_or(1);
        for seed in first..first + setting("AMFS_MODEL_CASES").unwrap_or(self.count) {
            let (mut rng, mut steps) = (Rng::with_seed(seed), Vec::new());
            let case = || {
                let mut volume = self.start();
                for _ in 0..rng.usize(1..self.steps) {
                    steps.push(profile.draw(&mut rng, &volume.model));
                    volume.run(steps.last().unwrap());
                }
                reached.extend(&volume.events);
                volume.finish();
            };
            if catch_unwind(AssertUnwindSafe(case)).is_err() {
                panic!("seed {seed} fails, and so does:\n{}", self.shrink(steps));
            }
        }
        for event in self.reaches {
            assert!(reached.contains(event), "no case reached {event:?}");
        }
    }

    fn start(&self) -> CoreVolume {
        let options = MkfsOptions {
            without_features: self.without_features,
            ..MkfsOptions::default()
        };
        let mut volume =
            CoreVolume::on(format_with(self.blocks as usize, options), self.cold_blocks);
        volume.run(&files(self.files, self.pages * PAGE));
        volume
    }

    /// Lists the steps of a failing case, without those that the failure does not need.
    fn shrink(&self, mut steps: Vec<Vec<Op>>) -> String {
        for index in (0..steps.len()).rev() {
            let step = steps.remove(index);
            let case = || {
                let mut volume = self.start();
                steps.iter().for_each(|step| volume.run(step));
                volume.finish();
            };
            if catch_unwind(case).is_ok() {
                steps.insert(index, step);
            }
        }
        let lines = steps.iter().map(|step| format!("{step:?}"));
        Vec::from_iter(lines).join("\n")
    }
}

#[test]
fn names_and_orphans() {
    let reaches = &[
        "move",
        "replace",
        "exchange",
        "whiteout",
        "orphan linked",
        "deleted",
        "power cut",
    ];
    Cases { reaches, ..SMALL }.run(&[(5, NAMES), (1, UPSETS)]);
}

#[test]
fn large_directories() {
    let cases = Cases {
        count: 8,
        steps: 30,
        reaches: &["cookie kept"],
        ..SMALL
    };
    const CROWDS: Draw = Mix(&[(3, POPULATE_DENSELY), (1, DRAIN), (2, SEEK)]);
    cases.run(&[(3, CROWDS), (2, NAMES), (1, UPSETS)]);
}

#[test]
fn file_data() {
    let cases = Cases {
        files: 1,
        reaches: &["collapse", "insert", "defrag"],
        ..SMALL
    };
    cases.run(&[(10, DATA), (1, UPSETS)]);
}

/// The checker refuses an inline pointer there, as the first release would overlook it.
#[test]
fn volume_without_features() {
    let cases = Cases {
        without_features: amfs_core::format::DEFAULT_FEATURES,
        reaches: &["commit", "abort", "power cut"],
        ..SMALL
    };
    cases.run(&[
        (12, DATA),
        (6, DIRTY_PAGES),
        (5, SECTIONS),
        (4, NAMES),
        (1, UPSETS),
    ]);
}

#[test]
fn dirty_pages_and_sections() {
    let cases = Cases {
        files: 1,
        reaches: &["write-back", "commit", "abort", "defrag in a section"],
        ..SMALL
    };
    const EVENTS: Draw = Mix(&[(1, SET_ATTRIBUTES), (1, UPSETS)]);
    cases.run(&[(12, DATA), (6, DIRTY_PAGES), (5, SECTIONS), (2, EVENTS)]);
}

#[test]
fn extended_attributes() {
    let cases = Cases {
        files: 1,
        steps: 60,
        reaches: &["power cut"],
        ..SMALL
    };
    cases.run(&[(8, SET_ATTRIBUTES), (1, NAMES), (1, UPSETS)]);
}

#[test]
fn nearly_full_volume() {
    let cases = Cases {
        files: 3,
        reaches: &[
            "no space",
            "short write",
            "commit on a full volume",
            "deferred truncation",
        ],
        ..SMALL
    };
    cases.run(&[(10, ANYTHING), (2, SECTIONS), (2, DIRTY_PAGES), (2, FILL)]);
}

/// Overwrites draw on the emergency reserve, which the operations that always work need too.
#[test]
fn overwrites_on_a_full_volume() {
    let cases = Cases {
        count: 16,
        steps: 80,
        files: 3,
        pages: 520,
        reaches: &["no space"],
        ..SMALL
    };
    const OVERWRITES: Draw = Mix(&[(4, DATA), (3, MANY_STORES)]);
    cases.run(&[(7, OVERWRITES), (2, SECTIONS), (2, FILL), (1, ANYTHING)]);
}

#[test]
fn power_cuts_inside_operations() {
    let reaches = &["cut before a commit", "cut after a commit"];
    Cases { reaches, ..SMALL }.run(&[(4, ANYTHING), (1, UPSETS)]);
}

#[test]
fn several_block_groups() {
    let cases = Cases {
        count: 16,
        blocks: 2 * GROUP_BLOCKS + 1000,
        reaches: &["power cut"],
        ..SMALL
    };
    cases.run(&[(10, ANYTHING), (1, UPSETS)]);
}

#[test]
fn moves_between_the_tiers() {
    let cases = Cases {
        count: 48,
        cold_blocks: MIN_BLOCKS,
        files: 1,
        pages: 40,
        reaches: &[
            "demotion",
            "promotion",
            "move in a section",
            "move overtaken",
            "cut after a commit",
        ],
        ..SMALL
    };
    cases.run(&[(14, CONTENT), (6, MOVE), (1, UPSETS)]);
}

#[test]
fn moves_on_a_full_volume() {
    let cases = Cases {
        count: 16,
        cold_blocks: MIN_BLOCKS,
        pages: 100,
        reaches: &["no space", "demotion", "promotion"],
        ..SMALL
    };
    cases.run(&[(8, ANYTHING), (5, MOVE), (3, FILL)]);
}

#[test]
fn snapshots_outlast_every_change() {
    let cases = Cases {
        count: 48,
        cold_blocks: MIN_BLOCKS,
        files: 1,
        pages: 8,
        reaches: &["snapshot outdated", "snapshot in a section", "demotion"],
        ..SMALL
    };
    cases.run(&[(9, CONTENT), (1, MOVE), (2, SNAPSHOT)]);
}

#[test]
fn a_section_truncates_when_overwrites_have_taken_their_share_of_the_reserve() {
    let pages = 300;
    let mut volume = Cases { pages, ..SMALL }.start();
    volume.run(&on(A, [FileOp::Fill(0), store(0, pages * PAGE)]));
    volume.run(&on(B, [op::BEGIN, FileOp::Truncate(PAGE)]));
    volume.run(&on(B, [FSYNC]));
    assert!(volume.events.contains("no space"));
    volume.finish();
}
