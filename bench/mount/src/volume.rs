//! Makes the volumes, and leaves them as a power cut does. The core does both, outside the kernel.

use std::path::Path;

use amfs_core::{mkfs, Inode, Kind, Media, MkfsOptions, NewInode, Time, Volume, BLOCK_SIZE};
use amfs_host::{Host, Image};
use amfs_interrupt::Crash;
use anyhow::{ensure, Result};

const FILES_IN_A_DIRECTORY: u64 = 1000;
/// One file in so many has a block of data. The volume has no room for a block each.
const SPARSENESS: u64 = 100;
/// How many unlinked files are open at the crash, and the size of each.
pub const ORPHANS: u64 = 16;
const ORPHAN_SIZE: usize = 16 * BLOCK_SIZE;
/// The file whose creation is in the journal and nowhere else.
pub const IN_FLIGHT: &str = "in-flight";

const NOW: Time = Time {
    seconds: 0,
    nanoseconds: 0,
};

fn of_kind(kind: Kind) -> NewInode<'static> {
    NewInode {
        mode: kind.mode() | 0o700,
        ..NewInode::default()
    }
}

fn fill(volume: &Volume<Host>, file: &mut Inode, len: usize) -> Result<()> {
    volume.write(
        &volume.reservation(),
        file,
        0,
        len,
        &mut &*vec![1; len],
        NOW,
    )?;
    Ok(())
}

/// Formats a device and creates `files` files.
pub fn populate(device: &Path, files: u64) -> Result<()> {
    let image = Image::private(amfs_bench_common::open(device)?)?;
    mkfs::<Host>(&image, &MkfsOptions::default())?;
    let volume = Volume::<Host>::open(image.clone(), false)?;
    volume.make_writable(1)?;
    let mut root = volume.load(volume.root())?;
    for first in (0..files).step_by(FILES_IN_A_DIRECTORY as usize) {
        let create = |dir: &mut Inode, number: u64, kind| {
            volume.create(
                &volume.reservation(),
                dir,
                number.to_string().as_bytes(),
                &of_kind(kind),
                NOW,
            )
        };
        let mut dir = create(&mut root, first, Kind::Directory)?;
        for number in first..files.min(first + FILES_IN_A_DIRECTORY) {
            let mut file = create(&mut dir, number, Kind::Regular)?;
            if number.is_multiple_of(SPARSENESS) {
                fill(&volume, &mut file, BLOCK_SIZE)?;
            }
        }
    }
    // Making room for the name may take a commit of its own, which must not be the one in flight.
    let name = IN_FLIGHT.as_bytes();
    let mut file = volume.create(
        &volume.reservation(),
        &mut root,
        name,
        &of_kind(Kind::Regular),
        NOW,
    )?;
    volume.unlink(&mut root, name, &mut file, NOW)?;
    volume.evict(&mut file)?;

    image.write_through(true);
    image.fence();
    Ok(image.take_failure()?)
}

/// Leaves a clean volume with orphans, and with a record that is durable but has not been applied.
/// Returns how many inodes it had before.
pub fn crash(device: &Path) -> Result<u64> {
    let crash = Crash::prepare(device)?;
    let volume = &crash.volume;
    let inodes = volume.usage().inodes;
    for _ in 0..ORPHANS {
        let mut orphan =
            volume.create_orphan(&volume.reservation(), &of_kind(Kind::Regular), NOW)?;
        fill(volume, &mut orphan, ORPHAN_SIZE)?;
    }
    let mut root = volume.load(volume.root())?;
    let create = || {
        volume.create(
            &volume.reservation(),
            &mut root,
            IN_FLIGHT.as_bytes(),
            &of_kind(Kind::Regular),
            NOW,
        )
    };
    let found = crash.during(create)?.usage().inodes;
    ensure!(
        found == inodes + ORPHANS + 1,
        "the crash left {found} inodes, after {inodes}"
    );
    Ok(inodes)
}
