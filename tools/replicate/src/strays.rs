// SPDX-License-Identifier: GPL-2.0

//! Finds the names in the copy that the source lacks.

use anyhow::Result;
use std::path::{Path, PathBuf};

use crate::catalog::Tables;
use crate::courier::{Courier, Listing};
use crate::report::Report;
use crate::work::parent;

/// What to delete, each without what is below it.
#[derive(Default)]
pub struct Strays {
    /// Directories that stand where a file belongs.
    pub obstacles: Vec<PathBuf>,
    pub others: Vec<PathBuf>,
    /// Whether there may be more.
    pub is_partial: bool,
}

impl Strays {
    /// Lists the whole copy.
    pub fn find(courier: &Courier, tables: &Tables, report: &mut Report) -> Result<Self> {
        let (mut strays, mut outcome) = (Self::default(), Ok(()));
        let listing = courier.list(|path, is_directory| {
            if outcome.is_ok() {
                outcome = strays.judge(tables, path, is_directory);
            }
        })?;
        if listing != Some(Listing::Whole) {
            strays.is_partial = true;
            report.problem(
                Path::new(""),
                "cannot list all of the copy, to find what to delete".into(),
            );
        }
        // A second node starts the list again.
        for names in [&mut strays.obstacles, &mut strays.others] {
            names.sort();
            names.dedup();
        }
        outcome.map(|()| strays)
    }

    fn judge(&mut self, tables: &Tables, path: PathBuf, is_directory: bool) -> Result<()> {
        let dir = parent(&path);
        match tables.get(&path)? {
            Some(entry) if is_directory && !entry.is_directory => self.obstacles.push(path),
            Some(_) => {}
            None if tables.header.scratches.contains(&path) => {}
            None if !tables.get(dir)?.is_some_and(|entry| entry.is_directory) => {}
            // The source may well have it.
            None if tables.is_unread(dir)? => self.is_partial = true,
            None => self.others.push(path),
        }
        Ok(())
    }

    pub fn all(&self) -> impl Iterator<Item = &Path> {
        self.obstacles
            .iter()
            .chain(&self.others)
            .map(PathBuf::as_path)
    }
}
