// SPDX-License-Identifier: GPL-2.0

//! Presents the buffers of a `write` to the core.

use crate::{
    cache::{within, RegularFile},
    device::{Counter, Media},
};
use amfs_core::{Addr, Error, Page};
use amfs_vfs::{iov_iter::Source, task::NoFaults};
use core::ops::Range;
use kernel::sizes::SZ_64K;

/// So much of a buffer is faulted in at a time. The smallest cgroup can hold that.
const FAULT_STEP: usize = SZ_64K;

/// The caller's buffers.
pub(super) struct UserSource<'a, 'b> {
    source: &'a mut Source<'b>,
    file: RegularFile<'a>,
    /// Whether a copy to the media waits for pages that are not present.
    may_fault: bool,
    /// How many bytes the last copy to the media has written.
    copied: usize,
}

impl<'a, 'b> UserSource<'a, 'b> {
    /// For use under the locks of `file`. A copy fails where it would take a page fault.
    pub(super) fn without_faults(source: &'a mut Source<'b>, file: RegularFile<'a>) -> Self {
        Self {
            source,
            file,
            may_fault: false,
            copied: 0,
        }
    }

    /// For use with no lock past `i_rwsem`.
    pub(super) fn with_faults(source: &'a mut Source<'b>, file: RegularFile<'a>) -> Self {
        Self {
            may_fault: true,
            ..Self::without_faults(source, file)
        }
    }
}

impl amfs_core::Source<Media> for UserSource<'_, '_> {
    fn copy_to_media(&mut self, media: &Media, at: Addr, len: usize) -> amfs_core::Result {
        self.copied = 0;
        loop {
            let (at, rest) = (at + self.copied as u64, len - self.copied);
            let outcome = media.pmem().stream_from(at.0, rest, self.source);
            let copied = outcome.map_err(|error| media.refused(error, at))?;
            media.count(Counter::BytesFlushed, copied);
            self.copied += copied;
            if copied == rest {
                return Ok(());
            }
            let step = (rest - copied).min(FAULT_STEP);
            if !self.may_fault || amfs_vfs::task::is_killed() || self.source.fault_in(step) == 0 {
                return Err(Error::Fault);
            }
        }
    }

    fn copied_before_failure(&self) -> usize {
        self.copied
    }

    #[inline(always)]
    fn is_present(&mut self, len: usize) -> bool {
        let _no_faults = NoFaults::enter();
        self.source.fault_in(len) == len
    }

    fn copy_to_slice(&mut self, buffer: &mut [u8]) -> amfs_core::Result {
        let _no_faults = NoFaults::enter();
        if self.source.read(buffer) != buffer.len() {
            return Err(Error::Fault);
        }
        Ok(())
    }

    fn copy_cached(&self, media: &Media, bytes: Range<u64>, at: Addr) -> bool {
        let page = Page::holding(bytes.start);
        let (part, folio) = (within(page, &bytes), self.file.mapping().find(page.0));
        folio.is_some_and(|folio| folio.stream_to(part, media.pmem(), at.0).is_ok())
    }
}
