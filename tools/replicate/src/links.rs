// SPDX-License-Identifier: GPL-2.0

//! Finds the hard links that only the copy has.
//!
//! rsync never parts two names that it finds up to date, and sets the attributes of both on their
//! one inode. A dry run towards the copy does not show such a link, but one from the copy does.

use anyhow::Result;
use std::collections::{BTreeSet, HashMap};
use std::path::PathBuf;

use crate::catalog::{Due, Tables};
use crate::courier::{Courier, Listing};
use crate::options::Feature;
use crate::report::Report;

/// The names whose copy shares its inode with a name that it should not.
#[derive(Default)]
pub struct StrayLinks {
    /// Sending a regular file again parts it.
    pub names: BTreeSet<PathBuf>,
    /// Those of them that are not regular files in the copy, and part only if they are removed.
    pub special: Vec<PathBuf>,
}

impl StrayLinks {
    /// Lists the whole copy. Returns nothing if no node is left.
    pub fn find(courier: &Courier, tables: &Tables, report: &mut Report) -> Result<Option<Self>> {
        let mut inodes: HashMap<_, BTreeSet<PathBuf>> = HashMap::new();
        let listing = courier.list_links(|link| {
            let names = inodes.entry((link.first.clone(), link.is_regular));
            names.or_default().extend([link.first, link.name]);
        })?;
        match listing {
            None => return Ok(None),
            Some(Listing::Whole) => {}
            Some(_) => report
                .note("cannot list all of the copy, to find hard links that only it has".into()),
        }

        let mut strays = Self::default();
        for ((_, is_regular), names) in inodes {
            let (count, mut files, mut originals) = (names.len(), Vec::new(), BTreeSet::new());
            for name in names {
                if let Some(entry) = tables.get(&name)?.filter(|entry| !entry.is_directory) {
                    originals.insert(entry.inode);
                    files.push(name);
                }
            }
            let is_one_file = files.len() == count && originals.len() == 1;
            if is_one_file && courier.options.keeps(Feature::HardLinks) {
                continue;
            }
            if !is_regular {
                strays.special.extend(files.iter().cloned());
            }
            strays.names.extend(files);
        }
        Ok(Some(strays))
    }

    /// The special ones are looked for again by each run, until one finds them gone.
    pub fn make_due(&self, tables: &mut Tables) -> Result<()> {
        tables.header.has_stray_links = !self.special.is_empty();
        self.names
            .iter()
            .try_for_each(|name| tables.make_due(name, Due::Send))
    }
}
