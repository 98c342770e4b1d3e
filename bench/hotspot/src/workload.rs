//! Generated requests: a spot that walks through the data, over an even background.

use clap::value_parser;
use fastrand::Rng;

/// The regions that the spot covers.
const WIDTH: f64 = 6.0;

/// The bytes of a request.
pub const CHUNK: usize = 16 << 10;

#[derive(Clone, Copy, clap::Args)]
pub struct Shape {
    /// The percentage of the requests that the spot takes
    #[arg(long, value_name = "PERCENT", default_value_t = 70, value_parser = value_parser!(u8).range(0..=100))]
    pub spot: u8,
    /// The requests in which it advances by a region
    #[arg(long, value_name = "N", default_value_t = 500, value_parser = value_parser!(u64).range(1..))]
    pub pace: u64,
    /// Chooses the requests, and where the spot starts
    #[arg(long, default_value_t = 1)]
    pub seed: u64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Request {
    pub chunk: u64,
    pub is_write: bool,
}

impl Shape {
    /// The spot moves with the count of requests, not with time, so that a slow system and a quick
    /// one get the same work.
    pub fn requests(self, bytes: u64, region: u64, reads: u8) -> impl Iterator<Item = Request> {
        let (chunks, per_region) = (bytes / CHUNK as u64, region as f64 / CHUNK as f64);
        let mut rng = Rng::with_seed(self.seed << 8 | u64::from(reads));
        let start = rng.u64(..chunks);
        (0u64..).map(move |index| {
            // The distribution is triangular, so that a region warms up and cools down as the spot
            // passes.
            let place = index as f64 / self.pace as f64 + (rng.f64() + rng.f64()) / 2.0 * WIDTH;
            let chunk = if rng.u8(..100) < self.spot {
                (start + (place * per_region) as u64) % chunks
            } else {
                rng.u64(..chunks)
            };
            let is_write = rng.u8(..100) >= reads;
            Request { chunk, is_write }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_spot_has_its_share_and_its_pace_and_reads_have_theirs() {
        let shape = Shape {
            spot: 58,
            pace: 50_000,
            seed: 1,
        };
        let all: Vec<_> = shape
            .requests(1000 << 21, 1 << 21, 56)
            .take(505_000)
            .collect();
        let busiest_seven = |requests: &[Request]| {
            let mut counts = [0; 1000];
            requests
                .iter()
                .for_each(|request| counts[request.chunk as usize / 128] += 1);
            let from = |first: usize| (first..first + 7).map(|at| counts[at % 1000]).sum::<u32>();
            (0..1000).map(|first| (from(first), first)).max().unwrap()
        };
        let (early, late) = (busiest_seven(&all[..5000]), busiest_seven(&all[500_000..]));
        assert!((2800..3050).contains(&early.0), "{early:?}");
        assert!(
            (9..=11).contains(&((late.1 + 1000 - early.1) % 1000)),
            "{early:?} {late:?}"
        );
        let writes = all.iter().filter(|request| request.is_write).count();
        assert_eq!((writes * 100 + all.len() / 2) / all.len(), 44);
    }
}
