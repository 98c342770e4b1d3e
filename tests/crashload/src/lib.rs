//! The record of what each thread of a load, its *lane*, has had acknowledged. It is kept where
//! a power cut cannot reach.
//!
//! A line printed by a guest can still be in a queue when the guest dies, and the host then
//! knows of fewer commits than have returned. So an acknowledgement is a direct write to a second
//! device, whose memory is the host's, and a lane's next change waits for that. A lane is thus never
//! behind its record, nor more than one commit ahead.
//!
//! A cut can tear that write. So records go to two slots in turn, and each has a checksum.

use std::fs::File;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use amfs_abi::PAGE;
use anyhow::{ensure, Context, Result};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

#[derive(Clone, Copy, Debug, Default, FromBytes, Hash, Immutable, IntoBytes, PartialEq)]
#[repr(C)]
pub struct Ack {
    seed: u64,
    /// The number of the last section or operation that returned.
    pub number: u64,
    /// How many have been acknowledged since the lane was created.
    pub count: u64,
}

impl Ack {
    fn checksum(&self) -> u64 {
        let mut hasher = DefaultHasher::new();
        self.hash(&mut hasher);
        hasher.finish()
    }
}

/// Direct I/O needs the size and the alignment.
#[derive(FromBytes, Immutable, IntoBytes)]
#[repr(C, align(4096))]
struct Slot {
    ack: Ack,
    checksum: u64,
    padding: [u8; PAGE - size_of::<Ack>() - size_of::<u64>()],
}

pub fn open(path: &Path, create: bool) -> Result<File> {
    let mut options = File::options();
    options.read(true).write(true).create(create);
    let file = options.custom_flags(libc::O_DIRECT).open(path);
    file.with_context(|| format!("cannot open {} for direct I/O", path.display()))
}

/// One lane's part of the file.
pub struct Record<'a> {
    file: &'a File,
    lane: u64,
    pub last: Ack,
}

impl<'a> Record<'a> {
    pub fn create(file: &'a File, lane: u64, seed: u64) -> Result<Self> {
        let last = Ack {
            seed,
            ..Ack::default()
        };
        let record = Self { file, lane, last };
        (0..2).try_for_each(|turn| record.write(turn))?;
        Ok(record)
    }

    /// The record must come from a load with the same seed.
    pub fn read(file: &'a File, lane: u64, seed: u64) -> Result<Self> {
        let mut slots = <[Slot; 2]>::new_zeroed();
        let read = file.read_exact_at(slots.as_mut_bytes(), offset(lane, 0));
        read.context("cannot read its acknowledgements")?;
        let whole = slots
            .iter()
            .filter(|slot| slot.checksum == slot.ack.checksum());
        let last = whole.map(|slot| slot.ack).max_by_key(|ack| ack.count);
        let last = last.context("its acknowledgements are garbled")?;
        ensure!(
            last.seed == seed,
            "it was written with seed {}, not {seed}",
            last.seed
        );
        Ok(Self { file, lane, last })
    }

    pub fn acknowledge(&mut self, number: u64) -> Result<()> {
        self.last.number = number;
        self.last.count += 1;
        self.write(self.last.count % 2)
    }

    fn write(&self, turn: u64) -> Result<()> {
        let mut slot = Slot::new_zeroed();
        (slot.ack, slot.checksum) = (self.last, self.last.checksum());
        let written = self
            .file
            .write_all_at(slot.as_bytes(), offset(self.lane, turn));
        written.context("cannot record an acknowledgement")
    }
}

fn offset(lane: u64, turn: u64) -> u64 {
    (2 * lane + turn) * PAGE as u64
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_torn_record_gives_way_to_the_one_before() {
        let file = &tempfile::tempfile().unwrap();
        let last = || Record::read(file, 3, 9).map(|record| record.last.number);
        let mut record = Record::create(file, 3, 9).unwrap();
        for number in [10, 20, 30] {
            record.acknowledge(number).unwrap();
            assert_eq!(last().unwrap(), number);
        }
        file.write_all_at(&[40], offset(3, 1) + 8).unwrap();
        assert_eq!(last().unwrap(), 20);
        file.write_all_at(&[40], offset(3, 0) + 8).unwrap();
        assert!(last().is_err());
    }
}
