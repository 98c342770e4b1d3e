// SPDX-License-Identifier: GPL-2.0

//! Which regions belong in persistent memory. Nothing here does I/O or reads a clock: a
//! [`Policy`] is given a [`Sample`] each interval, and acts through a [`Mover`].

mod busy;
mod model;
mod placement;
mod sample;
mod spots;
#[cfg(test)]
mod tests;
mod tuner;

pub use busy::Band;
pub use model::{Disk, Outcome, Simulation};
pub use placement::{Mover, Placement};
pub use sample::{Counts, FileId, Region, Sample};
pub use spots::{groups, Group};
pub use tuner::Free;

use busy::BusyRate;
use spots::Spots;
use tuner::Tuner;

#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize)]
pub struct Settings {
    /// The lowest load at which spots are looked for, in requests a second. The manual calls it i.
    pub min_load: u32,
    /// How many of the busiest regions are considered. The manual calls it n.
    pub top: u32,
    /// The percentage of the requests that the spots must cover. The manual calls it m.
    pub share: u32,
    /// How many intervals a spot must last before it is promoted. The manual calls it c.
    pub promote_after: u32,
    /// How many intervals a region must be unwanted before it is demoted. The manual calls it o.
    pub demote_after: u32,
    /// The regions to add to a prediction. `None` makes no proactive moves.
    pub lead: Option<u32>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            min_load: 50,
            top: 20,
            share: 60,
            promote_after: 3,
            demote_after: 10,
            lead: Some(2),
        }
    }
}

/// What a rule asks for after one interval. Each list starts with the most urgent.
#[derive(Debug, Default)]
struct Targets {
    hot: Vec<Region>,
    /// Where spots are heading.
    ahead: Vec<Region>,
    /// The regions that may be demoted, unless they are also in one of the other lists.
    cooled: Vec<Region>,
}

enum Rule {
    Spots(Spots),
    BusyRate(BusyRate),
}

pub struct Policy {
    pub settings: Settings,
    pub placement: Placement,
    rule: Rule,
    tuner: Option<Tuner>,
}

impl Policy {
    /// Follows hot spots.
    pub fn spots(settings: Settings, placement: Placement) -> Self {
        Self {
            settings,
            placement,
            rule: Rule::Spots(Spots::default()),
            tuner: None,
        }
    }

    /// Holds the cold device's busy rate within `band`.
    pub fn busy_rate(settings: Settings, placement: Placement, band: Band) -> Self {
        Self {
            rule: Rule::BusyRate(BusyRate::new(band)),
            ..Self::spots(settings, placement)
        }
    }

    /// Lets the `free` settings follow the workload.
    pub fn tuning(self, free: Free) -> Self {
        let tuner = Some(Tuner::new(free));
        Self { tuner, ..self }
    }

    /// Makes the moves that one interval calls for. `busy` is the share of that interval, from 0 to
    /// 1, that the cold device spent on work other than the policy's moves.
    pub fn step(&mut self, sample: &Sample, busy: f64, mover: &mut impl Mover) {
        self.placement.next_interval();
        let (settings, placement) = (&self.settings, &self.placement);
        let targets = match &mut self.rule {
            Rule::Spots(spots) => Targets {
                cooled: placement.out_for(settings.demote_after),
                ..spots.step(sample, settings)
            },
            Rule::BusyRate(rate) => rate.step(sample, busy, placement, &mover.disk()),
        };
        self.placement.follow(&targets, settings, mover);
        if let Some(tuner) = &mut self.tuner {
            self.settings = tuner.step(sample, self.settings, &self.placement, mover.disk());
        }
    }

    /// Skips up to `most` further idle intervals in which the policy would do nothing, and returns
    /// how many it has skipped. Call this only after a step with the `idle` sample.
    fn skip_idle(&mut self, most: u64, idle: &Sample) -> u64 {
        if self.tuner.as_ref().is_some_and(Tuner::is_due) {
            return 0;
        }
        // After one idle interval neither rule remembers any request, so only demotions can follow.
        let patience = match self.rule {
            Rule::Spots(_) => self.settings.demote_after,
            Rule::BusyRate(_) => 0,
        };
        let skipped = self.placement.skip_until_out_for(patience, most);
        if let Some(tuner) = &mut self.tuner {
            tuner.remember_idle(skipped, idle);
        }
        skipped
    }
}
