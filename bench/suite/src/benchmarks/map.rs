//! Maps the start of a file, and then may load a word from each page.

use std::fs::File;

use amfs_abi::PAGE;
use amfs_bench_common::Noise;
use amfs_mapping::Mapping;
use anyhow::{ensure, Context, Result};

use crate::plan::{size_name, Plan, Setup, Work, MIB};

const SIZES: [usize; 5] = [PAGE, 16 * PAGE, MIB, 16 * MIB, 250 * MIB];

fn curve(touches: bool) -> &'static str {
    if touches {
        "map and touch"
    } else {
        "map"
    }
}

pub fn plan<'a>(setup: &Setup<'a>) -> Result<Plan<'a>> {
    let sizes = &SIZES[..SIZES.len() - usize::from(setup.quick)];
    let largest = sizes[sizes.len() - 1];
    let label = |touches, size| format!("{} {}", curve(touches), size_name(size));
    let mut plan = Plan::default();
    for target in setup.targets {
        let path = target.filled_file("file", largest, setup.noise)?;
        for touches in [false, true] {
            for &size in sizes {
                let work = Map {
                    file: amfs_bench_common::open(&path)?,
                    noise: setup.noise,
                    size,
                    touches,
                    outcome: None,
                };
                plan.add(&label(touches, size), target, work)
                    .on_curve(curve(touches), size);
            }
        }
    }
    let label = &label(true, largest);
    plan.against_peer(label, label)
        .at_least(5.0, "Map and touch");
    Ok(plan)
}

struct Map<'a> {
    file: File,
    noise: &'a Noise,
    size: usize,
    touches: bool,
    /// The sum of the words, and the mapping, so that unmapping it is not timed.
    outcome: Option<(u64, Mapping)>,
}

impl Map<'_> {
    fn sum(&self, word_at: impl FnMut(usize) -> u64) -> u64 {
        let touched = if self.touches { self.size } else { 0 };
        (0..touched)
            .step_by(PAGE)
            .map(word_at)
            .fold(0, u64::wrapping_add)
    }
}

impl Work for Map<'_> {
    fn start_round(&mut self) -> Result<usize> {
        Ok((4 * MIB / self.size).clamp(1, 32))
    }

    fn prepare(&mut self, _: usize) -> Result<bool> {
        Ok(self.outcome.take().is_some())
    }

    fn operate(&mut self, _: usize) -> Result<()> {
        let mapping = Mapping::shared(&self.file, self.size)?;
        self.outcome = Some((self.sum(|offset| mapping.load(offset)), mapping));
        Ok(())
    }

    fn check_round(&mut self) -> Result<()> {
        let (sum, mapping) = self.outcome.take().context("nothing is mapped")?;
        let written = |offset| {
            let word = self.noise.slice(offset, 8).first_chunk();
            u64::from_ne_bytes(*word.expect("the slice has eight bytes"))
        };
        let last = self.size - PAGE;
        ensure!(
            sum == self.sum(written) && mapping.load(last) == written(last),
            "the mapping differs from what was written"
        );
        Ok(())
    }
}
