// SPDX-License-Identifier: GPL-2.0

//! Finds the names in the copy that the source lacks.

use anyhow::Result;
use std::path::{Path, PathBuf};

use crate::catalog::Tables;
use crate::report::Report;
use crate::sender::{Listing, Sender};
use crate::work::parent;

/// The names to delete from the copy. Names below them are not listed.
#[derive(Default)]
pub struct Extraneous {
    /// Directories in the copy whose names belong to files in the source.
    pub obstacles: Vec<PathBuf>,
    pub others: Vec<PathBuf>,
    /// Whether the copy may have more such names than were found.
    pub is_partial: bool,
}

impl Extraneous {
    /// Lists the whole copy.
    pub fn find(sender: &Sender, tables: &Tables, report: &mut Report) -> Result<Self> {
        let (mut extraneous, mut outcome) = (Self::default(), Ok(()));
        let listing = sender.list(|path, is_directory| {
            if outcome.is_ok() {
                outcome = extraneous.classify(tables, path, is_directory);
            }
        })?;
        if listing != Some(Listing::Whole) {
            extraneous.is_partial = true;
            report.problem(
                Path::new(""),
                "cannot list all of the copy, to find what to delete".into(),
            );
        }
        // If a node failed midway, the next one has listed some names again.
        for names in [&mut extraneous.obstacles, &mut extraneous.others] {
            names.sort();
            names.dedup();
        }
        outcome.map(|()| extraneous)
    }

    fn classify(&mut self, tables: &Tables, path: PathBuf, is_directory: bool) -> Result<()> {
        let dir = parent(&path);
        match tables.get(&path)? {
            Some(entry) if is_directory && !entry.is_directory => self.obstacles.push(path),
            Some(_) => {}
            None if tables.header.scratches.contains(&path) => {}
            None if !tables.get(dir)?.is_some_and(|entry| entry.is_directory) => {}
            // The source's directory could not be read, so it may have this name.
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
