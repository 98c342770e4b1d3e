// SPDX-License-Identifier: GPL-2.0

//! Finds the hard links that only the copy has.
//!
//! rsync never unlinks two names that it finds up to date, and sets the attributes of both on their
//! shared inode. A dry run that sends does not show such a link, but one that fetches does.

use anyhow::Result;
use std::collections::{BTreeSet, HashMap};
use std::path::PathBuf;

use crate::catalog::{Due, Tables};
use crate::options::Feature;
use crate::report::Report;
use crate::sender::{Listing, Sender};

/// The names that share an inode in the copy with a name that is another file in the source.
#[derive(Default)]
pub struct ExtraLinks {
    /// All such names. Sending a regular file again gives it an inode of its own.
    pub names: BTreeSet<PathBuf>,
    /// The names that are not regular files in the copy. They must be deleted before they are sent
    /// again, or they keep the shared inode.
    pub special: Vec<PathBuf>,
}

impl ExtraLinks {
    /// Lists the hard links of the whole copy. Returns `None` if every node has failed.
    pub fn find(sender: &Sender, tables: &Tables, report: &mut Report) -> Result<Option<Self>> {
        let mut inodes: HashMap<_, BTreeSet<PathBuf>> = HashMap::new();
        let listing = sender.list_links(|link| {
            let names = inodes.entry((link.first.clone(), link.is_regular));
            names.or_default().extend([link.first, link.name]);
        })?;
        match listing {
            None => return Ok(None),
            Some(Listing::Whole) => {}
            Some(_) => report
                .note("cannot list all of the copy, to find hard links that only it has".into()),
        }

        let mut links = Self::default();
        for ((_, is_regular), names) in inodes {
            let (count, mut files, mut originals) = (names.len(), Vec::new(), BTreeSet::new());
            for name in names {
                if let Some(entry) = tables.get(&name)?.filter(|entry| !entry.is_directory) {
                    originals.insert(entry.inode);
                    files.push(name);
                }
            }
            let is_one_file = files.len() == count && originals.len() == 1;
            if is_one_file && sender.options.keeps(Feature::HardLinks) {
                continue;
            }
            if !is_regular {
                links.special.extend(files.iter().cloned());
            }
            links.names.extend(files);
        }
        Ok(Some(links))
    }

    /// Marks the names as due. If some are not regular files, each later run searches again until
    /// it finds none of those.
    pub fn make_due(&self, tables: &mut Tables) -> Result<()> {
        tables.header.has_extra_links = !self.special.is_empty();
        self.names
            .iter()
            .try_for_each(|name| tables.make_due(name, Due::Send))
    }
}
