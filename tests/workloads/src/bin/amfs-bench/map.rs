//! Maps a large file and loads a word from each page.

use std::fs::File;

use amfs_abi::{Mapping, PAGE};
use anyhow::{ensure, Result};

use crate::plan::{Plan, Setup, Work, MIB};

pub fn plan<'a>(setup: &Setup<'a>) -> Result<Plan<'a>> {
    let size = if setup.quick { 10 * MIB } else { 250 * MIB };
    let first_word = |offset| {
        setup
            .noise
            .slice(offset, 8)
            .try_into()
            .map(u64::from_ne_bytes)
    };
    let words = (0..size)
        .step_by(PAGE)
        .map(first_word)
        .collect::<Result<Vec<_>, _>>()?;
    let expected = words.into_iter().fold(0, u64::wrapping_add);

    let mut plan = Plan::default();
    let label = &format!("map {} MiB and touch each page", size / MIB);
    for target in setup.targets {
        let file = amfs_workloads::open(&target.filled_file("file", size, setup.noise)?)?;
        plan.add(
            label,
            target,
            Touch {
                file,
                size,
                expected,
                outcome: None,
            },
        );
    }
    plan.against_peer(label, label);
    Ok(plan)
}

struct Touch {
    file: File,
    size: usize,
    expected: u64,
    /// The sum of the words, and the mapping, so that unmapping it is not timed.
    outcome: Option<(u64, Mapping)>,
}

impl Work for Touch {
    fn start_round(&mut self) -> Result<usize> {
        Ok(1)
    }

    fn operate(&mut self, _: usize) -> Result<()> {
        let mapping = Mapping::shared(&self.file, self.size)?;
        let words = (0..self.size)
            .step_by(PAGE)
            .map(|offset| mapping.load(offset));
        self.outcome = Some((words.fold(0, u64::wrapping_add), mapping));
        Ok(())
    }

    fn check_round(&mut self) -> Result<()> {
        let sum = self.outcome.take().map(|(sum, _)| sum);
        ensure!(
            sum == Some(self.expected),
            "the mapping differs from what was written"
        );
        Ok(())
    }
}
