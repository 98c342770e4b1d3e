// SPDX-License-Identifier: GPL-2.0

//! Keeps a run from destroying a copy that may be better than its source.
//!
//! The state vouches for a source that is the one of the last run, and whose history is unbroken.
//! It cannot vouch for what the copy held before the first run, which may be all that is left of a
//! machine that died with its state. So such a file is *foreign* unless the source has the same
//! content, and no run replaces or deletes it. Only `--accept-source` lifts either rule.

use amfs_abi::Continuity;
use amfs_files::printable;
use anyhow::{anyhow, Error, Result};
use std::collections::BTreeSet;
use std::mem;
use std::path::{Path, PathBuf};

use crate::catalog::{Catalog, Tables};
use crate::plan::BATCH_ITEMS;
use crate::report::Report;
use crate::sender::{is_scratch, Listing, Sender};
use crate::source::Source;
use crate::transcript::Difference;
use crate::{Fatal, Options};

const ANOTHER: &str = "the source is another volume or directory than before";
const ROLLED_BACK: &str = "the volume has been rolled back";
const LOSS: &str = "the volume has been repaired with loss";

/// Records that the source has been rolled back. This is a separate transaction, because the one in
/// which [`check_source`] refuses the run is aborted.
pub fn remember_rollback(source: &Source, catalog: &Catalog) -> Result<()> {
    let is_news = catalog.read(|Tables { header, .. }| {
        Ok(!header.is_rolled_back
            && header.source == Some(source.identity)
            && source.continuity(header.sealed)? == Continuity::Diverged)
    })?;
    if !is_news {
        return Ok(());
    }
    catalog.change(|tables| {
        tables.header.is_rolled_back = true;
        Ok(())
    })
}

/// Fails unless the source is the one that the last run copied, or the user has accepted another.
/// In the second case, returns why the source was in doubt.
pub fn check_source(
    options: &Options,
    source: &Source,
    tables: &mut Tables,
) -> Result<Option<&'static str>> {
    // If the run is refused, the transaction is aborted and the flag stays set.
    let was_rolled_back = mem::take(&mut tables.header.is_rolled_back);
    let Some(recorded) = tables.header.source else {
        return Ok(None);
    };
    let doubt = if recorded != source.identity {
        if tables.children(Path::new(""))?.is_empty() {
            // The earlier source may have been an empty mount point, which says nothing about the
            // copy. So treat this as a first run.
            tables.header.source = None;
            return Ok(None);
        }
        ANOTHER
    } else {
        match source.continuity(tables.header.sealed)? {
            Continuity::Forgotten if was_rolled_back => ROLLED_BACK,
            Continuity::Unbroken | Continuity::Forgotten => return Ok(None),
            Continuity::Diverged => ROLLED_BACK,
            Continuity::Loss => LOSS,
        }
    };
    if !options.accept_source {
        let is_elsewhere = recorded.volume != source.identity.volume;
        return Err(refusal(source, doubt, is_elsewhere));
    }
    Ok(Some(doubt))
}

/// Fails if the run would replace or delete a foreign file. Call this after the scan.
pub fn protect_foreign_files(
    sender: &Sender,
    tables: &mut Tables,
    is_first_run: bool,
    report: &mut Report,
) -> Result<()> {
    let options = sender.options;
    let has_doubt = tables.header.doubt.take().is_some();
    if options.accept_source {
        return tables.clear_foreign();
    }
    if (is_first_run || has_doubt) && !options.assume_copied && !options.dry_run {
        find_foreign_files(sender, tables, is_first_run, report)?;
    }
    let Some(any) = tables.any_foreign()? else {
        return Ok(());
    };
    let refuse = |verb: &str, path: &Path| {
        let cause = format!(
            "this run would {verb} {} in the copy, which has it from another source or from \
             before this state was made",
            printable(path)
        );
        Err(refusal(sender.source, &cause, true))
    };
    for (path, _) in tables.due()? {
        if tables.is_foreign(&path)? {
            return refuse("replace", &path);
        }
    }
    if options.delete {
        return refuse("delete", &any);
    }
    Ok(())
}

fn find_foreign_files(
    sender: &Sender,
    tables: &mut Tables,
    is_first_run: bool,
    report: &mut Report,
) -> Result<()> {
    let mut files = BTreeSet::new();
    let listing = sender.list(|path, is_directory| {
        if !is_directory && !is_scratch(&path) {
            files.insert(path);
        }
    })?;
    let listing = listing.ok_or_else(|| sender.unreachable())?;
    if is_first_run && !files.is_empty() && sender.source.continuity(None)? == Continuity::Loss {
        // The repair may have lost attributes, and comparing content would not reveal that.
        return Err(refusal(sender.source, LOSS, false));
    }
    if listing == Listing::Whole && files.is_empty() {
        tables.header.has_extra_links = false;
    }

    let mut shared = Vec::new();
    for path in files {
        match tables.get(&path)? {
            Some(entry) if !entry.is_directory => shared.push(path),
            _ => tables.set_foreign(&path)?,
        }
    }
    if listing == Listing::Forbidden {
        report.note("the copy is write-only, so what only it has cannot be protected".into());
        for row in tables.entries()? {
            let (path, entry) = row?;
            shared.extend((!entry.is_directory).then_some(path));
        }
    }
    if is_first_run {
        // One file is enough to refuse the run, because that file is due to be replaced.
        if let Some(path) = find_other_content(sender, &shared, listing)? {
            tables.set_foreign(&path)?;
        }
    }
    Ok(())
}

/// The first of these files whose copy cannot be shown to have the source's content.
fn find_other_content(
    sender: &Sender,
    names: &[PathBuf],
    listing: Listing,
) -> Result<Option<PathBuf>> {
    let mut names = names.iter().peekable();
    while names.peek().is_some() {
        let mut stage = sender.stage()?;
        while stage.bytes < sender.options.batch_size && stage.names.len() < BATCH_ITEMS {
            let Some(name) = names.next() else { break };
            let staged = match sender.source.find(name) {
                Ok(found) if !found.status.is_dir() => stage.add_file(name, &found).is_ok(),
                _ => false,
            };
            if !staged && listing != Listing::Forbidden {
                return Ok(Some(name.clone()));
            }
        }
        // rsync does not compare the content of a name that it would link to another.
        let flags = ["--no-hard-links".into()];
        let differences = sender.on_any_node(|node| sender.compare(node, &stage, &flags))?;
        let differences = differences.ok_or_else(|| sender.unreachable())?;
        let differs = |name: &&PathBuf| match differences.get(*name) {
            Some(Difference::Content) => true,
            // If the copy has the name, it has another type there, or cannot be read.
            Some(Difference::Missing | Difference::Unknown) => listing != Listing::Forbidden,
            _ => false,
        };
        if let Some(name) = stage.names.iter().find(differs) {
            return Ok(Some(name.clone()));
        }
    }
    Ok(None)
}

/// The error that refuses a run. It is fatal unless the source looks like an empty mount point,
/// whose volume may be mounted later.
fn refusal(source: &Source, cause: &str, may_be_unmounted: bool) -> Error {
    let is_empty = may_be_unmounted && source.is_empty();
    let hint = if is_empty {
        "; the source is empty, and may not be mounted"
    } else {
        ""
    };
    let text = format!(
        "refusing to change the copy: {cause}{hint}. Restore from the copy what the source has \
         lost. If the source is right, run once with --accept-source; add --dry-run to see what \
         that would do"
    );
    if is_empty && !source.is_amfs {
        return anyhow!(text);
    }
    Fatal(text).into()
}
