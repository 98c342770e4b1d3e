// SPDX-License-Identifier: GPL-2.0

//! Shows and clears the errors that the module has recorded in a volume.

use amfs_core::error_record;
use amfs_host::Image;
use anyhow::{Context, Result};
use std::io::Write;

pub(super) fn list(found: &Image, out: &mut impl Write) -> Result<()> {
    // The check reports a superblock that cannot be read.
    let Some(record) = error_record::read(&found.snapshot())
        .ok()
        .filter(|it| it.count != 0)
    else {
        return Ok(());
    };
    writeln!(
        out,
        "Errors recorded since the last check: {}",
        record.count
    )?;
    for (name, event) in [("first", record.first), ("last", record.last)] {
        let time = crate::date(event.seconds.get());
        writeln!(out, "  {name}: {time}: {}", event.text())?;
    }
    Ok(())
}

/// Follows a full check that has found nothing.
pub(super) fn clear(found: &Image) -> Result<()> {
    if error_record::read(found)?.count != 0 {
        found.write_through(true);
        error_record::clear(found);
    }
    found.take_failure().context("writing failed")
}
