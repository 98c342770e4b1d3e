//! Ratios between rows, and the goals for them.

use std::fmt::{self, Display};

use serde::Serialize;

use crate::measure::Row;
use crate::target::{Kind, Target};

/// Picks the fastest of the rows that have one of some labels.
pub struct Pick {
    labels: Vec<String>,
    among: Among,
}

enum Among {
    Kind(Kind),
    /// The other durable file systems.
    Peers,
    Name(String),
}

impl Pick {
    fn new(label: &str, among: Among) -> Self {
        let labels = vec![label.into()];
        Self { labels, among }
    }

    pub fn amfs(label: &str) -> Self {
        Self::new(label, Among::Kind(Kind::Amfs))
    }

    pub fn xfs(label: &str) -> Self {
        Self::new(label, Among::Kind(Kind::Xfs))
    }

    pub fn peer(label: &str) -> Self {
        Self::new(label, Among::Peers)
    }

    pub fn on(label: &str, target: &Target) -> Self {
        Self::new(label, Among::Name(target.name.clone()))
    }

    pub fn or(mut self, label: &str) -> Self {
        self.labels.push(label.into());
        self
    }

    fn find<'a>(&self, rows: &'a [Row]) -> Option<&'a Row> {
        let is_among = |row: &Row| match &self.among {
            Among::Kind(kind) => row.kind == *kind,
            Among::Peers => row.kind.is_peer(),
            Among::Name(name) => row.target == *name,
        };
        rows.iter()
            .filter(|row| self.labels.contains(&row.label) && is_among(row))
            .min_by(|a, b| a.figure.total_cmp(&b.figure))
    }
}

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
enum Bound {
    AtLeast(f64),
    AtMost(f64),
}

pub struct Comparison {
    above: Pick,
    below: Pick,
    divisor: f64,
    goal: Option<(String, Bound)>,
}

#[derive(Serialize)]
pub struct Ratio {
    numerator: String,
    denominator: String,
    /// How many times the work of the denominator is in the numerator.
    divisor: f64,
    value: f64,
    goal: Option<Goal>,
}

#[derive(Serialize)]
struct Goal {
    title: String,
    #[serde(flatten)]
    bound: Bound,
    is_met: bool,
}

impl Comparison {
    pub fn new(above: Pick, below: Pick) -> Self {
        Self {
            above,
            below,
            divisor: 1.0,
            goal: None,
        }
    }

    /// Allows for an upper row that does `times` the work of the lower one.
    pub fn for_work(&mut self, times: f64) -> &mut Self {
        self.divisor = times;
        self
    }

    pub fn at_least(&mut self, ratio: f64, title: &str) {
        self.goal = Some((title.into(), Bound::AtLeast(ratio)));
    }

    pub fn at_most(&mut self, ratio: f64, title: &str) {
        self.goal = Some((title.into(), Bound::AtMost(ratio)));
    }

    pub fn ratio(&self, rows: &[Row]) -> Option<Ratio> {
        let (above, below) = (self.above.find(rows)?, self.below.find(rows)?);
        let value = above.figure / below.figure / self.divisor;
        let title = |row: &Row| format!("{}: {}", row.target, row.label);
        let goal = self.goal.clone().map(|(title, bound)| Goal {
            title,
            bound,
            is_met: match bound {
                Bound::AtLeast(least) => value >= least,
                Bound::AtMost(most) => value <= most,
            },
        });
        Some(Ratio {
            numerator: title(above),
            denominator: title(below),
            divisor: self.divisor,
            value,
            goal,
        })
    }
}

impl Display for Ratio {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let (above, below) = (&self.numerator, &self.denominator);
        write!(f, "{:7.2} = [{above}] / [{below}]", self.value)?;
        if self.divisor != 1.0 {
            write!(f, " / {:.1}", self.divisor)?;
        }
        let Some(goal) = &self.goal else {
            return Ok(());
        };
        let verdict = if goal.is_met { "met" } else { "MISSED" };
        match goal.bound {
            Bound::AtLeast(least) => write!(f, "; at least {least}: {verdict}"),
            Bound::AtMost(most) => write!(f, "; at most {most}: {verdict}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rows() -> [Row; 5] {
        [
            ("a", Kind::Amfs, 2.0),
            ("a", Kind::Memory, 1.0),
            ("a", Kind::Xfs, 12.0),
            ("a", Kind::Other, 10.0),
            ("b", Kind::Xfs, 8.0),
        ]
        .map(|(label, kind, figure)| Row {
            label: label.into(),
            kind,
            figure,
            ..Row::default()
        })
    }

    #[test]
    fn the_peer_is_the_fastest_durable_one() {
        let ratio = |above| Comparison::new(above, Pick::amfs("a")).ratio(&rows());
        let value = |above| ratio(above).map(|ratio| ratio.value);
        assert_eq!(value(Pick::peer("a")), Some(5.0));
        assert_eq!(value(Pick::xfs("a")), Some(6.0));
        assert_eq!(value(Pick::peer("a").or("b")), Some(4.0));
        assert_eq!(value(Pick::peer("c")), None);
    }

    #[test]
    fn a_goal_can_be_missed_on_either_side() {
        let is_met = |set: fn(&mut Comparison, f64, &str), bound| {
            let mut comparison = Comparison::new(Pick::peer("a"), Pick::amfs("a"));
            set(comparison.for_work(2.0), bound, "");
            comparison.ratio(&rows()).unwrap().goal.unwrap().is_met
        };
        assert!(is_met(Comparison::at_least, 2.5) && !is_met(Comparison::at_least, 2.6));
        assert!(is_met(Comparison::at_most, 2.5) && !is_met(Comparison::at_most, 2.4));
    }
}
