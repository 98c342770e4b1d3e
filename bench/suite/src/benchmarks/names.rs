//! Creates, removes and moves names. Nothing is synced, so only AMFS makes each one durable.

use std::fs::{self, File};
use std::path::PathBuf;

use anyhow::{ensure, Result};
use rustix::fs::{mkdirat, renameat, unlinkat, AtFlags, Mode};

use super::dirs::{create, entry_name};
use crate::plan::{Plan, Setup, Work};

const NAMES: usize = 500;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Call {
    Create,
    Unlink,
    Rename,
    Mkdir,
}

pub fn plan<'a>(setup: &Setup<'a>) -> Result<Plan<'a>> {
    let mut plan = Plan::default();
    for call in [Call::Create, Call::Unlink, Call::Rename, Call::Mkdir] {
        let title = format!("{call:?}");
        let label = &title.to_lowercase();
        for target in setup.targets {
            let path = target.path(label);
            fs::create_dir(&path)?;
            let work = Change {
                call,
                directory: File::open(&path)?,
                path,
                names: Vec::new(),
                rounds: 0,
            };
            plan.add(label, target, work);
        }
        plan.against_peer(label, label).at_least(3.0, &title);
    }
    Ok(plan)
}

struct Change {
    call: Call,
    path: PathBuf,
    directory: File,
    /// For each operation, a name that it may take away and one that it may add.
    names: Vec<[String; 2]>,
    rounds: usize,
}

impl Work for Change {
    fn start_round(&mut self) -> Result<usize> {
        let indexes = self.rounds * NAMES..(self.rounds + 1) * NAMES;
        self.names = indexes
            .map(|index| [2 * index, 2 * index + 1].map(entry_name))
            .collect();
        self.rounds += 1;
        if matches!(self.call, Call::Unlink | Call::Rename) {
            for [old, _] in &self.names {
                create(&self.directory, old)?;
            }
        }
        self.directory.sync_all()?;
        Ok(NAMES)
    }

    fn operate(&mut self, index: usize) -> Result<()> {
        let (directory, [old, new]) = (&self.directory, &self.names[index]);
        match self.call {
            Call::Create => drop(create(directory, new)?),
            Call::Unlink => unlinkat(directory, old, AtFlags::empty())?,
            Call::Rename => renameat(directory, old, directory, new)?,
            Call::Mkdir => mkdirat(directory, new, Mode::RWXU)?,
        }
        Ok(())
    }

    fn check_round(&mut self) -> Result<()> {
        let flags = match self.call {
            Call::Mkdir => AtFlags::REMOVEDIR,
            _ => AtFlags::empty(),
        };
        if self.call != Call::Unlink {
            for [_, new] in &self.names {
                unlinkat(&self.directory, new, flags)?;
            }
        }
        ensure!(fs::read_dir(&self.path)?.next().is_none(), "a name is left");
        // Sync, so that work which the file system has deferred is not charged to the next round.
        Ok(rustix::fs::syncfs(&self.directory)?)
    }
}
