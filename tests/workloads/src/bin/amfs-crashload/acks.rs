//! The record of each file's last acknowledged commit, kept where a power cut cannot reach.
//!
//! A line printed by a guest can still be in a queue when the guest dies, and the host then
//! knows of fewer commits than have returned. So an acknowledgement is a direct write to a file
//! of the host, which returns only once the host has it, and a file's next section waits for
//! that. A file is thus never behind its record, nor more than one commit ahead.

use std::fs::File;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use amfs_abi::PAGE;
use anyhow::{ensure, Context, Result};
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize)]
pub struct Ack {
    pub seed: u64,
    /// The number of the last section whose commit returned.
    pub section: u64,
    /// Commits since the file was created.
    pub commits: u64,
    /// Time from the start of each section to the return of the call that ended it.
    pub micros_in_sections: u64,
    /// That time, and the time between sections.
    pub micros: u64,
}

/// One record, as JSON padded with spaces. Direct I/O needs the alignment, and a write within one
/// page of the host's file is not cut short by `SIGKILL`.
#[repr(align(4096))]
struct Slot([u8; PAGE]);

pub struct Acks(File);

impl Acks {
    pub fn open(path: &Path) -> Result<Self> {
        let mut options = File::options();
        options.read(true).write(true).custom_flags(libc::O_DIRECT);
        let file = options.open(path);
        Ok(Self(file.with_context(|| {
            format!("cannot open {} for direct I/O", path.display())
        })?))
    }

    pub fn record(&self, index: usize, ack: &Ack) -> Result<()> {
        let mut slot = Slot([b' '; PAGE]);
        serde_json::to_writer(&mut slot.0[..], ack)?;
        let written = self.0.write_all_at(&slot.0, (index * PAGE) as u64);
        written.context("cannot record an acknowledgement")
    }

    /// The last record of a file, which must come from a load with the same seed.
    pub fn last(&self, index: usize, seed: u64) -> Result<Ack> {
        let mut slot = Slot([0; PAGE]);
        let read = self.0.read_exact_at(&mut slot.0, (index * PAGE) as u64);
        read.context("cannot read its acknowledgement")?;
        let ack: Ack = serde_json::from_slice(&slot.0).context("its acknowledgement is garbled")?;
        ensure!(
            ack.seed == seed,
            "it was written with seed {}, not {seed}",
            ack.seed
        );
        Ok(ack)
    }
}
