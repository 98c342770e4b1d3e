//! Runs random operations on a volume and on a plain model, and compares the two after each.
//!
//! Each test is a mix of operations. All of them end by deleting everything and counting the free
//! blocks, and run the checker after each power cut. The seed is fixed: to look further, set
//! `PROPTEST_RNG_SEED` and `PROPTEST_CASES`.

mod attributes;
mod data;
mod explore;
mod moves;
mod names;
mod ops;
mod sections;
mod sites;
mod snapshots;
mod world;

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::env;

use amfs_core::format::{GROUP_BLOCKS, MIN_BLOCKS};
use amfs_core::{Kind, BLOCK_BYTES};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestError, TestRunner};

use ops::{FileOp, Name, NameOp, Op, Position, Span};
use world::World;

struct Mix {
    cases: u32,
    /// The most operations in a case.
    length: usize,
    /// The size of the volume.
    blocks: u64,
    /// That of its cold device, or 0.
    cold: u64,
    /// How many regular files it starts with.
    files: u16,
    /// How many pages of each are written.
    pages: u64,
    /// Events that some case must reach, or the mix does not test what it is meant to.
    reaches: &'static [&'static str],
}

const SMALL: Mix = Mix {
    cases: 64,
    length: 120,
    blocks: MIN_BLOCKS,
    cold: 0,
    files: 2,
    pages: 0,
    reaches: &[],
};

impl Mix {
    fn run(&self, op: impl Strategy<Value = Op>) {
        let mut config = Config {
            failure_persistence: None,
            max_shrink_iters: 4000,
            ..Config::default()
        };
        if config.rng_seed == RngSeed::Random {
            config.rng_seed = RngSeed::Fixed(1);
        }
        if env::var_os("PROPTEST_CASES").is_none() {
            config.cases = self.cases;
        }
        let reached = RefCell::new(BTreeSet::new());
        let outcome =
            TestRunner::new(config).run(&prop::collection::vec(op, 1..self.length), |ops| {
                reached.borrow_mut().append(&mut self.play(ops));
                Ok(())
            });
        if let Err(TestError::Fail(reason, ops)) = &outcome {
            let ops: Vec<String> = ops.iter().map(|op| format!("{op:?}")).collect();
            panic!("{reason}\nafter:\n{}", ops.join("\n"));
        }
        outcome.unwrap();
        for event in self.reaches {
            assert!(
                reached.borrow().contains(event),
                "no case reached {event:?}"
            );
        }
    }

    /// Runs one case, and returns the events that it reached before the cleaning up.
    fn play(&self, ops: Vec<Op>) -> BTreeSet<&'static str> {
        let mut world = World::new(self.blocks, self.cold);
        self.prelude().chain(ops).for_each(|op| world.apply(&op));
        let events = world.events.clone();
        world.finish();
        events
    }

    fn prelude(&self) -> impl Iterator<Item = Op> {
        let span = Span {
            start: Position::At(0),
            len: self.pages * BLOCK_BYTES,
        };
        let write = move |file: u16| Op::File(file.into(), FileOp::Write(span));
        let writes = (0..self.files).filter(move |_| span.len > 0).map(write);
        (0..self.files).map(create_file).chain(writes)
    }
}

fn create_file(number: u16) -> Op {
    let name = Name::Numbered(number);
    Op::Name(NameOp::Create {
        dir: 0,
        name,
        kind: Kind::Regular,
        target_len: 0,
        xattrs: Vec::new(),
    })
}

/// Every kind of operation.
fn anything() -> impl Strategy<Value = Op> {
    prop_oneof![
        40 => ops::data(),
        16 => ops::dirty_pages(),
        12 => ops::sections(),
        12 => ops::names(),
        4 => ops::attributes(),
        6 => ops::upsets(),
        1 => ops::crowds(100),
    ]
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
    Mix { reaches, ..SMALL }.run(prop_oneof![5 => ops::names(), 1 => ops::upsets()]);
}

#[test]
fn large_directories() {
    let mix = Mix {
        cases: 8,
        length: 30,
        reaches: &["cookie kept"],
        ..SMALL
    };
    mix.run(prop_oneof![3 => ops::crowds(1500), 2 => ops::names(), 1 => ops::upsets()]);
}

#[test]
fn file_data() {
    let mix = Mix {
        files: 1,
        reaches: &["collapse", "insert", "repack"],
        ..SMALL
    };
    mix.run(prop_oneof![10 => ops::data(), 1 => ops::upsets()]);
}

#[test]
fn dirty_pages_and_sections() {
    let mix = Mix {
        files: 1,
        reaches: &["write-back", "commit", "abort", "repack in a section"],
        ..SMALL
    };
    mix.run(prop_oneof![12 => ops::data(), 6 => ops::dirty_pages(), 5 => ops::sections(), 1 => ops::attributes(), 1 => ops::upsets()]);
}

#[test]
fn extended_attributes() {
    let mix = Mix {
        files: 1,
        length: 60,
        reaches: &["power cut"],
        ..SMALL
    };
    mix.run(prop_oneof![8 => ops::attributes(), 1 => ops::names(), 1 => ops::upsets()]);
}

#[test]
fn nearly_full_volume() {
    let mix = Mix {
        files: 3,
        reaches: &["no space", "short write", "commit on a full volume"],
        ..SMALL
    };
    mix.run(prop_oneof![10 => anything(), 2 => ops::sections(), 2 => ops::dirty_pages(), 2 => ops::fill()]);
}

/// Overwrites draw on the emergency reserve, which the operations that always work need too.
#[test]
fn overwrites_on_a_full_volume() {
    let mix = Mix {
        cases: 16,
        length: 80,
        files: 3,
        pages: 520,
        reaches: &["no space"],
        ..SMALL
    };
    mix.run(prop_oneof![4 => ops::data(), 3 => ops::many_dirty_pages(), 2 => ops::sections(), 2 => ops::fill(), 1 => anything()]);
}

#[test]
fn power_cuts_inside_operations() {
    let mix = Mix {
        reaches: &["cut before a commit", "cut after a commit"],
        ..SMALL
    };
    mix.run(prop_oneof![4 => anything(), 1 => ops::upsets()]);
}

#[test]
fn several_block_groups() {
    let mix = Mix {
        cases: 16,
        blocks: 2 * GROUP_BLOCKS + 1000,
        reaches: &["power cut"],
        ..SMALL
    };
    mix.run(prop_oneof![10 => anything(), 1 => ops::upsets()]);
}

#[test]
fn moves_between_the_tiers() {
    let mix = Mix {
        cases: 48,
        cold: MIN_BLOCKS,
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
    mix.run(prop_oneof![8 => ops::data(), 3 => ops::dirty_pages(), 3 => ops::sections(), 6 => ops::moves(), 1 => ops::upsets()]);
}

#[test]
fn moves_on_a_full_volume() {
    let mix = Mix {
        cases: 16,
        cold: MIN_BLOCKS,
        pages: 100,
        reaches: &["no space", "demotion", "promotion"],
        ..SMALL
    };
    mix.run(prop_oneof![8 => anything(), 5 => ops::moves(), 3 => ops::fill()]);
}

#[test]
fn snapshots_outlast_every_change() {
    let mix = Mix {
        cases: 48,
        cold: MIN_BLOCKS,
        files: 1,
        pages: 8,
        reaches: &["snapshot outdated", "snapshot in a section", "demotion"],
        ..SMALL
    };
    mix.run(prop_oneof![10 => ops::data(), 4 => ops::dirty_pages(), 4 => ops::sections(), 2 => ops::moves(), 4 => ops::snapshots()]);
}

#[test]
fn a_section_truncates_when_overwrites_have_taken_their_share_of_the_reserve() {
    let mix = Mix {
        pages: 300,
        ..SMALL
    };
    let dirty = FileOp::Store {
        from: Position::At(0),
        count: mix.pages,
        stride: 1,
    };
    let ops = [
        Op::File(0, FileOp::Fill { leave: 0 }),
        Op::File(0, dirty),
        Op::File(1, FileOp::Begin),
        Op::File(1, FileOp::Truncate(Position::At(BLOCK_BYTES))),
        Op::File(1, FileOp::Commit { repeat: false }),
    ];
    assert!(mix.play(ops.into()).contains("no space"));
}
