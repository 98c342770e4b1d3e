// SPDX-License-Identifier: GPL-2.0

use super::*;

const DISK: Disk = Disk {
    access_seconds: 0.005,
    move_seconds: 3.0,
    limit_seconds: 0.08,
};
const BAND: Band = Band {
    low: 0.1,
    aim: 0.5,
    high: 0.7,
};
const ALL: Free = Free {
    share: true,
    promote_after: true,
    demote_after: true,
};

fn region(index: u64) -> Region {
    let file = FileId::default();
    Region { file, index }
}

/// A minute of reads, by the region's index.
fn sample(reads: &[(u64, u64)]) -> Sample {
    let entry = |&(index, reads)| (region(index), Counts { reads, writes: 0 });
    Sample::new(60.0, reads.iter().map(entry))
}

/// Three regions around `peak`.
fn spot(peak: u64) -> Sample {
    sample(&[(peak - 1, 2000), (peak, 5000), (peak + 1, 1900)])
}

/// Writes down what it is asked: `+` promote, `-` demote, `?` try.
#[derive(Default)]
struct Log {
    moves: Vec<String>,
    trial_is_slow: bool,
    demotion_is_slow: bool,
    is_all_fast: bool,
    fails: bool,
    time_for: Option<usize>,
}

impl Mover for Log {
    fn has_time(&self) -> bool {
        self.time_for.is_none_or(|most| self.moves.len() < most)
    }

    fn promote(&mut self, region: Region) -> Option<u64> {
        self.moves.push(format!("+{}", region.index));
        (!self.fails).then_some(u64::from(!self.is_all_fast))
    }

    fn demote(&mut self, region: Region) -> bool {
        self.moves.push(format!("-{}", region.index));
        !self.fails
    }

    fn try_demoting(&mut self, region: Region) -> bool {
        self.moves.push(format!("?{}", region.index));
        !self.trial_is_slow
    }

    fn stayed_quick(&self) -> bool {
        !self.demotion_is_slow
    }

    fn disk(&self) -> Disk {
        DISK
    }
}

struct Rig {
    policy: Policy,
    log: Log,
    busy: f64,
}

impl Rig {
    fn of(policy: Policy) -> Self {
        let (log, busy) = (Log::default(), 0.0);
        Self { policy, log, busy }
    }

    /// The paper's settings but for c and o, without proactive moves.
    fn new(promote_after: u32, demote_after: u32) -> Self {
        let settings = Settings {
            promote_after,
            demote_after,
            lead: None,
            ..Settings::default()
        };
        Self::of(Policy::spots(settings, Placement::new(1, 100)))
    }

    fn step(&mut self, sample: &Sample) -> String {
        self.policy.step(sample, self.busy, &mut self.log);
        std::mem::take(&mut self.log.moves).join(" ")
    }
}

fn indices(sample: &Sample, settings: Settings) -> Vec<Vec<u64>> {
    let members = |group: Group| group.members.iter().map(|m| m.0.index).collect();
    groups(sample, &settings).into_iter().map(members).collect()
}

#[test]
fn neighbours_merge_and_groups_are_kept_until_the_share_is_reached() {
    let minute = sample(&[(4, 2000), (5, 2000), (9, 3000), (20, 2500), (6, 500)]);
    let with = |share, top| {
        let base = Settings::default();
        indices(&minute, Settings { share, top, ..base })
    };
    assert_eq!(with(45, 20), [vec![4, 5, 6]]);
    assert_eq!(with(60, 20), [vec![4, 5, 6], vec![9]]);
    assert_eq!(with(100, 2), [vec![9], vec![20]]);
}

#[test]
fn regions_of_different_files_are_no_neighbours() {
    let mut minute = sample(&[(4, 3000), (5, 3000)]);
    minute.regions[1].0.file.generation = 1;
    assert_eq!(indices(&minute, Settings::default()), [[4], [5]]);
}

#[test]
fn a_light_load_has_no_spots() {
    assert_eq!(indices(&sample(&[(4, 2999)]), Settings::default()).len(), 0);
    assert_eq!(indices(&sample(&[(4, 3000)]), Settings::default()), [[4]]);
}

#[test]
fn a_spot_is_promoted_after_c_intervals_though_it_shifts_and_newcomers_follow_at_once() {
    let mut rig = Rig::new(3, 10);
    let moves = [10, 11, 12, 12, 13].map(|peak| rig.step(&spot(peak)));
    assert_eq!(moves, ["", "", "+12 +11 +13", "", "+14"]);
}

#[test]
fn short_and_interrupted_spots_stay_cold() {
    let mut rig = Rig::new(3, 10);
    for peak in [10, 10, 50, 10, 10, 50, 50] {
        assert_eq!(rig.step(&spot(peak)), "");
    }
}

#[test]
fn a_region_is_demoted_after_o_intervals_out_and_a_return_starts_the_count_again() {
    let mut rig = Rig::new(1, 3);
    let (hot, idle) = (sample(&[(7, 9000)]), sample(&[]));
    let moves = [&hot, &idle, &idle, &hot, &idle, &idle, &idle, &idle].map(|s| rig.step(s));
    assert_eq!(moves, ["+7", "", "", "", "", "", "?7 -7", ""]);
}

#[test]
fn demotion_waits_for_a_quick_trial_and_stops_when_requests_slow_down() {
    let mut rig = Rig::new(1, 1);
    let idle = sample(&[]);
    rig.step(&spot(10));
    rig.log.trial_is_slow = true;
    assert_eq!([rig.step(&idle), rig.step(&idle)], ["?9", "?9"]);
    assert_eq!(rig.step(&spot(10)), "+9", "what the trials took comes back");
    (rig.log.trial_is_slow, rig.log.demotion_is_slow) = (false, true);
    assert_eq!(rig.step(&idle), "?9 -9");
    rig.log.demotion_is_slow = false;
    assert_eq!(rig.step(&idle), "?10 -10 -11");
}

#[test]
fn proactive_moves_go_where_the_spot_heads_when_no_promotion_is_due() {
    for (peaks, expected) in [
        ([10, 11, 11], ["+10 +9 +11", "+12", "+13 +14 +15"]),
        ([10, 9, 9], ["+10 +9 +11", "+8", "+7 +6 +5"]),
        ([3, 2, 2], ["+3 +2 +4", "+1", "+0"]),
        ([10, 10, 10], ["+10 +9 +11", "", ""]),
    ] {
        let mut rig = Rig::new(1, 10);
        rig.policy.settings.lead = Some(2);
        assert_eq!(peaks.map(|peak| rig.step(&spot(peak))), expected);
    }
}

#[test]
fn the_budget_evicts_the_longest_out_and_never_what_is_hot() {
    let mut rig = Rig::new(1, 10);
    rig.policy.placement.budget = 2;
    rig.step(&sample(&[(30, 9000)]));
    rig.step(&sample(&[(20, 9000)]));
    assert_eq!(rig.step(&spot(10)), "-30 +10 -20 +9");
    assert_eq!(rig.step(&spot(10)), "");
}

#[test]
fn what_was_fast_anyway_is_not_demoted() {
    let mut rig = Rig::new(1, 1);
    rig.log.is_all_fast = true;
    assert_eq!(rig.step(&spot(10)), "+10 +9 +11");
    assert_eq!(rig.step(&sample(&[])), "");
    assert_eq!(rig.policy.placement.regions().count(), 0);
}

#[test]
fn moves_that_fail_find_no_time_or_are_undone_are_made_again() {
    let mut rig = Rig::new(1, 10);
    rig.log.fails = true;
    assert_eq!(rig.step(&spot(10)), "+10 +9 +11");
    (rig.log.fails, rig.log.time_for) = (false, Some(2));
    assert_eq!(
        [rig.step(&spot(10)), rig.step(&spot(10))],
        ["+10 +9", "+11"]
    );
    let locate = |region: Region| [(0, 1), (1, 0), (1, 1)][region.index as usize - 9];
    rig.policy.placement.reconcile(locate);
    assert_eq!(rig.step(&spot(10)), "+9 +11");
}

#[test]
fn the_busy_rate_is_steered_to_the_middle_of_its_band() {
    let placement = Placement::new(1, 100);
    let mut rig = Rig::of(Policy::busy_rate(Settings::default(), placement, BAND));
    let minute = sample(&[(1, 3000), (5, 2500), (9, 2300), (13, 2200)]);
    rig.busy = 0.69;
    assert_eq!([rig.step(&minute), rig.step(&minute)], ["", ""]);
    // The mean is 0.8, and falls to 0.56 without the first region and to 0.36 without both.
    rig.busy = 0.91;
    assert_eq!(rig.step(&minute), "+1 +5");

    // Region 5 would bring the rate to 0.1, and region 1 to 0.85.
    let later = sample(&[(1, 1500), (5, 100), (9, 100)]);
    rig.busy = 0.05;
    assert_eq!([rig.step(&later), rig.step(&later)], ["", "?5 -5"]);
}

fn simulate(policy: Policy, minutes: impl Iterator<Item = Sample>) -> (Outcome, Settings) {
    let mut simulation = Simulation::new(policy, DISK);
    minutes.for_each(|minute| simulation.step(&minute));
    (simulation.outcome(), simulation.policy.settings)
}

fn papers() -> Policy {
    Policy::spots(Settings::default(), Placement::new(1, 100))
}

#[test]
fn the_model_charges_for_reads_until_a_region_arrives_and_for_both_moves() {
    let (outcome, _) = simulate(papers(), (0..10).map(|_| sample(&[(7, 6000)])));
    // Three minutes, and the three seconds of the move.
    assert_eq!((outcome.cold_reads, outcome.promotions), (18_300, 1));
    assert!((outcome.cold_seconds - (91.5 + 6.0)).abs() < 1e-6);
}

#[test]
fn proactive_moves_save_reads_of_a_walking_spot() {
    let walk = || (0..90).map(|minute| spot(10 + minute / 3));
    let mut plain = papers();
    plain.settings.lead = None;
    let (with, without) = (simulate(papers(), walk()).0, simulate(plain, walk()).0);
    assert!(
        with.cold_reads * 2 < without.cold_reads,
        "{with:?} {without:?}"
    );
}

#[test]
fn tuning_lowers_c_for_short_heavy_spots_unless_c_is_fixed() {
    let jumps = || (0..90).map(|minute| spot(10 + minute / 3 * 10));
    let (tuned, settings) = simulate(papers().tuning(ALL), jumps());
    assert_eq!(settings.promote_after, 1);
    assert!(tuned.cold_seconds < 0.9 * simulate(papers(), jumps()).0.cold_seconds);

    let promote_after = false;
    let fixed = papers().tuning(Free {
        promote_after,
        ..ALL
    });
    assert_eq!(simulate(fixed, jumps()).1.promote_after, 3);
}

#[test]
fn tuning_raises_c_when_spots_end_as_they_are_promoted() {
    let jumps = (0..90).map(|minute| spot(10 + minute * 10));
    let mut eager = papers();
    eager.settings.promote_after = 1;
    assert!(simulate(eager.tuning(ALL), jumps).1.promote_after > 1);
}

#[test]
fn tuning_raises_m_for_a_second_spot_and_o_for_one_that_returns() {
    let two = (0..60).map(|_| sample(&[(10, 6500), (50, 3500)]));
    assert!(simulate(papers().tuning(ALL), two).1.share > 65);

    let returning = (0..120).map(|minute| {
        if minute % 16 < 4 {
            spot(10)
        } else {
            sample(&[])
        }
    });
    let promote_after = false;
    let policy = papers().tuning(Free {
        promote_after,
        ..ALL
    });
    assert!(simulate(policy, returning).1.demote_after > 12);
}

#[test]
fn tuning_leaves_settings_alone_that_serve_a_steady_spot() {
    let (_, settings) = simulate(papers().tuning(ALL), (0..90).map(|_| spot(10)));
    assert_eq!(settings, Settings::default());
}

fn every_policy(settings: Settings) -> [Policy; 3] {
    let empty = || Placement::new(1, 8);
    [
        Policy::spots(settings, empty()),
        Policy::spots(settings, empty()).tuning(ALL),
        Policy::busy_rate(settings, empty(), BAND),
    ]
}

#[test]
fn skipping_idle_intervals_changes_no_outcome() {
    for seed in 0..60 {
        let mut random = fastrand::Rng::with_seed(seed);
        let settings = Settings {
            demote_after: random.u32(1..100),
            ..Settings::default()
        };
        // The slower disk takes more than an interval for a move.
        let disk = Disk {
            move_seconds: [3.0, 70.0][random.usize(..2)],
            ..DISK
        };
        for pair in every_policy(settings)
            .into_iter()
            .zip(every_policy(settings))
        {
            let [mut skipping, mut stepping] =
                [pair.0, pair.1].map(|policy| Simulation::new(policy, disk));
            for _ in 0..8 {
                let start = random.u64(1..12);
                for age in 0..random.u64(1..16) {
                    skipping.step(&spot(start + age / 3));
                    stepping.step(&spot(start + age / 3));
                }
                let longest = [4, 25, 150][random.usize(..3)];
                let idle = random.u64(..longest);
                skipping.idle(idle, 60.0);
                (0..idle).for_each(|_| stepping.step(&sample(&[])));

                let state = |simulation: &Simulation| {
                    let Policy {
                        settings,
                        placement,
                        ..
                    } = &simulation.policy;
                    let held: Vec<_> = placement.regions().collect();
                    format!("{:?} {settings:?} {held:?}", simulation.outcome())
                };
                assert_eq!(state(&skipping), state(&stepping), "seed {seed}");
            }
        }
    }
}

#[test]
fn the_longest_patience_ends_within_an_endless_silence() {
    let settings = Settings {
        demote_after: u32::MAX,
        ..Settings::default()
    };
    for policy in every_policy(settings) {
        let mut simulation = Simulation::new(policy, DISK);
        (0..4).for_each(|_| simulation.step(&spot(5)));
        simulation.idle(1 << 60, 60.0);
        let outcome = simulation.outcome();
        assert!(outcome.promotions > 0);
        assert_eq!(outcome.demotions, outcome.promotions);
    }
}
