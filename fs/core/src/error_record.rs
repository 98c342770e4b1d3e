// SPDX-License-Identifier: GPL-2.0

//! Remembers on media that a volume has met errors, and so needs a full check.

use crate::error::Result;
use crate::format::{ErrorEvent, ErrorRecord, ERROR_RECORD};
use crate::platform::{Media, MediaExt};
use core::fmt::{self, Write};
use zerocopy::{FromZeros, IntoBytes};

/// The record of the volume on `media`.
pub fn read(media: &impl Media) -> Result<ErrorRecord> {
    media.get(ERROR_RECORD)
}

/// Adds an error durably. The caller keeps other writers of the record out.
pub fn add(media: &impl Media, seconds: i64, message: fmt::Arguments<'_>) -> Result {
    let mut record = read(media)?;
    record.last = ErrorEvent::new(seconds, message);
    if record.count == 0 {
        record.first = record.last;
    }
    record.count = record.count.get().saturating_add(1).into();
    store(media, &record);
    Ok(())
}

/// Forgets all errors durably.
pub fn clear(media: &impl Media) {
    store(media, &ErrorRecord::new_zeroed());
}

fn store(media: &impl Media, record: &ErrorRecord) {
    media.put(ERROR_RECORD, record.as_bytes());
    media.fence();
}

impl ErrorEvent {
    fn new(seconds: i64, message: fmt::Arguments<'_>) -> Self {
        let mut event = Self {
            seconds: seconds.into(),
            ..Self::new_zeroed()
        };
        // A longer message is cut short.
        let _ = Filler(event.message.iter_mut()).write_fmt(message);
        event
    }

    /// The message, with backslash escapes for all but printable ASCII.
    pub fn text(&self) -> impl fmt::Display + '_ {
        let mut parts = self.message.split(|&byte| byte == 0);
        parts.next().unwrap_or_default().escape_ascii()
    }
}

struct Filler<'a>(core::slice::IterMut<'a, u8>);

impl Write for Filler<'_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        for byte in text.bytes() {
            *self.0.next().ok_or(fmt::Error)? = byte;
        }
        Ok(())
    }
}
