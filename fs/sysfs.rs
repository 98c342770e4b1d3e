// SPDX-License-Identifier: GPL-2.0

//! The files in `/sys/fs/amfs/DEVICE`. `Documentation/monitoring.md` describes them.

use crate::{device::Counter, Amfs, SuperBlock};
use amfs_core::{
    error_record,
    format::{ErrorEvent, ErrorRecord},
    tier::Tier,
    BLOCK_BYTES,
};
use amfs_vfs::sysfs::{self, Attribute};
use core::fmt;

/// A file with a number, which `$value` takes from the `$volume`.
macro_rules! number {
    ($name:literal, |$volume:ident| $value:expr) => {
        Attribute {
            name: $name,
            show: |$volume, out| write!(out, "{}", $value),
        }
    };
    ($name:literal, $counter:ident $(* $unit:expr)?) => {
        number!($name, |volume| volume.data().media().total(Counter::$counter) $(* $unit)?)
    };
}

impl sysfs::Operations for Amfs {
    const ATTRIBUTES: &'static [Attribute<Self>] = &[
        number!(c"commits", Commits),
        number!(c"aborts", Aborts),
        number!(c"faults", Faults),
        number!(c"pages_copied", PagesCopied),
        number!(c"bytes_flushed", BytesFlushed),
        number!(c"fences", Fences),
        number!(c"checks_by_bits", ChecksByBits),
        number!(c"checks_by_cache", ChecksByCache),
        number!(c"checks_from_media", ChecksFromMedia),
        number!(c"reads", Reads),
        number!(c"writes", Writes),
        number!(c"cold_waits", ColdWaits),
        number!(c"cold_wait_ns", ColdWaitNanoseconds),
        number!(c"promoted_bytes", Promoted * BLOCK_BYTES),
        number!(c"demoted_bytes", Demoted * BLOCK_BYTES),
        number!(c"throttles", Throttles),
        number!(c"cold_errors", ColdErrors),
        number!(c"errors", |volume| volume.data().media().reporter.errors()),
        number!(c"recorded_errors", |volume| record(volume)?.count.get()),
        number!(c"poisoned_blocks", |volume| volume
            .data()
            .media()
            .pmem()
            .poisoned_pages()),
        number!(c"open_sections", |volume| open_sections(volume)),
        number!(c"read_only", |volume| u8::from(state(volume) != "rw")),
        number!(c"size_bytes", |volume| volume.data().core.size(Tier::Fast)),
        number!(c"cold_size_bytes", |volume| volume
            .data()
            .core
            .size(Tier::Cold)),
        number!(c"journal_lanes", |volume| volume.data().core.lanes()),
        Attribute {
            name: c"state",
            show: |volume, out| out.write_str(state(volume)),
        },
        Attribute {
            name: c"first_error",
            show: |volume, out| show_error(volume, out, |record| &record.first),
        },
        Attribute {
            name: c"last_error",
            show: |volume, out| show_error(volume, out, |record| &record.last),
        },
    ];
}

fn state(volume: &SuperBlock) -> &'static str {
    if volume.data().check_alive().is_err() {
        "shutdown"
    } else if volume.data().media().policy.has_stopped() {
        "emergency_ro"
    } else if volume.is_read_only() {
        "ro"
    } else {
        "rw"
    }
}

fn open_sections(volume: &SuperBlock) -> u64 {
    let [closed, opened] = [Counter::SectionsClosed, Counter::SectionsOpened]
        .map(|counter| volume.data().media().total(counter));
    opened.saturating_sub(closed)
}

fn record(volume: &SuperBlock) -> Result<ErrorRecord, fmt::Error> {
    error_record::read(volume.data().media()).map_err(|_| fmt::Error)
}

fn show_error(
    volume: &SuperBlock,
    out: &mut dyn fmt::Write,
    choose: fn(&ErrorRecord) -> &ErrorEvent,
) -> fmt::Result {
    let record = record(volume)?;
    if record.count == 0 {
        return Ok(());
    }
    let event = choose(&record);
    let text = event.text();
    write!(out, "{} {text}", event.seconds.get())
}
