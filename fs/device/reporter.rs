// SPDX-License-Identifier: GPL-2.0

//! Makes the errors of a volume known: in the kernel's log, to fanotify, and in the record on its device.

use crate::Amfs;
use amfs_core::{error_record, Media};
use amfs_vfs::{dax, fserror, log, super_block::NewSuperBlock, time};
use core::{
    ops::Range,
    sync::atomic::{
        AtomicBool, AtomicU64,
        Ordering::{Acquire, Relaxed, Release},
    },
};
use kernel::{fmt::Arguments, prelude::*, str::CString};

/// The reporting of one volume. The DAX core may call it for a while after the unmount.
pub(crate) struct Reporter {
    pub(super) name: CString,
    events: fserror::Reporter,
    errors: AtomicU64,
    /// Whether the record may be written. A read-only mount writes nothing, nor does one that is shut down.
    may_record: AtomicBool,
    is_recording: AtomicBool,
    /// The uptime before which no further error is recorded.
    next_record: AtomicU64,
}

impl Reporter {
    pub(super) fn new(new: &NewSuperBlock<Amfs>) -> Result<Self> {
        Ok(Self {
            name: new.name().try_into()?,
            events: fserror::Reporter::new(new),
            errors: AtomicU64::new(0),
            may_record: AtomicBool::new(false),
            is_recording: AtomicBool::new(false),
            next_record: AtomicU64::new(0),
        })
    }

    /// Logs a line with the name of the device, unless there have been too many lately.
    pub(crate) fn log(&self, line: Arguments<'_>) {
        log::error(fmt!("{}: {}", &*self.name, line));
    }

    /// Logs and counts an error, and tells the listeners.
    pub(super) fn announce(&self, error: Error, line: Arguments<'_>) {
        self.log(line);
        self.errors.fetch_add(1, Relaxed);
        self.events.report(error.to_errno());
    }

    /// Adds an error to the record on `media`, so that the next boot checks the volume. Any user can repeat
    /// an error, so only one in each second is added. Nor is a failure of the recording itself.
    pub(super) fn record(&self, media: &impl Media, line: Arguments<'_>) {
        let now = time::uptime();
        if self.may_record.load(Relaxed)
            && self.next_record.fetch_max(now + 1, Relaxed) <= now
            && !self.is_recording.swap(true, Acquire)
        {
            // A superblock that cannot be read gets a check too.
            _ = error_record::add(media, time::real_seconds(), line);
            self.is_recording.store(false, Release);
        }
    }

    pub(crate) fn set_may_record(&self, value: bool) {
        self.may_record.store(value, Relaxed);
    }

    pub(crate) fn announce_shutdown(&self) {
        self.set_may_record(false);
        self.log(fmt!("the volume is shut down"));
        self.events.report(fserror::ESHUTDOWN);
    }

    /// How many errors there have been since the mount.
    pub(crate) fn errors(&self) -> u64 {
        self.errors.load(Relaxed)
    }
}

impl dax::Holder for Reporter {
    /// The memory may be free, so this is recorded only when an access meets it.
    fn poisoned(&self, Range { start, end }: Range<u64>) {
        self.announce(
            EIO,
            fmt!("bytes {} to {} have lost their content", start, end),
        );
    }

    fn removed(&self) {
        // The block layer goes on to shut the volume down.
        self.log(fmt!("the device is being removed"));
    }
}
