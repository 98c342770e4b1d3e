// SPDX-License-Identifier: GPL-2.0

//! Finds hot spots, follows them from one interval to the next, and says where they are heading.

use std::cmp::Reverse;
use std::collections::{BTreeMap, VecDeque};

use super::{Region, Sample, Settings, Targets};

/// The number of intervals over which the speed of a spot is measured.
const TRAIL: usize = 24;

/// Neighbours among the busiest regions.
#[derive(Clone, Debug)]
pub struct Group {
    /// In order, without a gap, and never empty.
    pub members: Vec<(Region, u64)>,
    pub requests: u64,
}

impl Group {
    fn first(&self) -> Region {
        self.members[0].0
    }

    fn end(&self) -> u64 {
        self.first().index + self.members.len() as u64
    }

    /// Whether the two overlap or are neighbours.
    pub fn touches(&self, other: &Self) -> bool {
        let (mine, theirs) = (self.first(), other.first());
        mine.file == theirs.file && mine.index <= other.end() && theirs.index <= self.end()
    }

    /// The mean position of the requests. Unlike the busiest region, it does not jump about on a
    /// flat spot.
    fn centre(&self) -> f64 {
        let moments = self.members.iter().enumerate();
        let moment: f64 = moments
            .map(|(at, member)| at as f64 * member.1 as f64)
            .sum();
        self.first().index as f64 + moment / self.requests as f64
    }

    fn busiest_first(&self) -> Vec<Region> {
        let mut members = self.members.clone();
        members.sort_by_key(|&(_, requests)| Reverse(requests));
        members.into_iter().map(|(region, _)| region).collect()
    }
}

/// The busiest groups of the top n regions, as many as it takes to reach m% of the requests.
pub fn groups(sample: &Sample, settings: &Settings) -> Vec<Group> {
    if !sample.reaches(settings.min_load) {
        return Vec::new();
    }
    let top = sample.busiest(settings.top as usize).iter();
    let mut top: Vec<_> = top
        .map(|&(region, counts)| (region, counts.sum()))
        .collect();
    top.sort_unstable();
    let runs = top.chunk_by(|(a, _), (b, _)| a.file == b.file && a.index + 1 == b.index);
    let group = |members: &[(Region, u64)]| Group {
        members: members.to_vec(),
        requests: members.iter().map(|member| member.1).sum(),
    };
    let mut groups: Vec<_> = runs.map(group).collect();
    groups.sort_by_key(|group| Reverse(group.requests));
    let mut covered = 0;
    groups.retain(|group| {
        let is_needed = covered * 100 < sample.total.sum() * u64::from(settings.share);
        covered += group.requests;
        is_needed
    });
    groups
}

/// A group that is tracked from one interval to the next.
#[derive(Clone)]
struct Spot {
    group: Group,
    /// The intervals that it has lasted.
    age: u32,
    /// Its latest centres, the oldest first.
    trail: VecDeque<f64>,
    peak: Region,
    /// The intervals that its peak took from joining the top n to becoming the peak.
    growth: u32,
}

impl Spot {
    /// The spot's speed in regions an interval. A drift of much less than a region counts as none.
    fn speed(&self) -> Option<f64> {
        let distance = self.trail.back()? - self.trail.front()?;
        (distance.abs() >= 0.75).then(|| distance / (self.trail.len() - 1) as f64)
    }

    /// The regions that it covers next, the nearest first.
    fn ahead(&self, settings: &Settings) -> Vec<Region> {
        let (Some(lead), Some(speed)) = (settings.lead, self.speed()) else {
            return Vec::new();
        };
        // Add one interval, because the next chance to promote comes only after it.
        let distance = (f64::from(self.growth + 1) * speed.abs()).round() as u64;
        let distance = (distance + u64::from(lead)).min(settings.top.into());
        let Region { file, index: first } = self.group.first();
        let index = |step: u64| {
            if speed > 0.0 {
                Some(self.group.end() + step)
            } else {
                first.checked_sub(step + 1)
            }
        };
        let indices = (0..distance).map_while(index);
        indices.map(|index| Region { file, index }).collect()
    }
}

#[derive(Default)]
pub(super) struct Spots {
    spots: Vec<Spot>,
    /// For how many intervals before the latest each of the top n regions had been among them.
    seniority: BTreeMap<Region, u32>,
}

impl Spots {
    pub fn step(&mut self, sample: &Sample, settings: &Settings) -> Targets {
        let older = |region| self.seniority.get(&region).map_or(0, |count| count + 1);
        let top = sample.busiest(settings.top as usize).iter();
        self.seniority = top.map(|&(region, _)| (region, older(region))).collect();
        let groups = groups(sample, settings).into_iter();
        self.spots = groups.map(|group| self.continued(group)).collect();

        let mut targets = Targets::default();
        for spot in &self.spots {
            if spot.age >= settings.promote_after {
                targets.hot.extend(spot.group.busiest_first());
                targets.ahead.extend(spot.ahead(settings));
            }
        }
        targets
    }

    /// Makes a spot of a group, which inherits the history of the oldest spot that it touches.
    fn continued(&self, group: Group) -> Spot {
        let touched = self.spots.iter().filter(|spot| spot.group.touches(&group));
        let past = touched.max_by_key(|spot| (spot.age, spot.group.requests));
        let mut trail = past.map_or_else(VecDeque::new, |past| past.trail.clone());
        if trail.len() == TRAIL {
            trail.pop_front();
        }
        trail.push_back(group.centre());
        let peak = group.busiest_first()[0];
        let growth = match past {
            Some(past) if past.peak == peak => past.growth,
            _ => self.seniority[&peak].min(TRAIL as u32),
        };
        Spot {
            age: past.map_or(1, |past| past.age.saturating_add(1)),
            group,
            trail,
            peak,
            growth,
        }
    }
}
