//! Mounts damaged images in a guest and uses them. Calls may fail, but the kernel must stay silent
//! and every call must end. Each image must then be repairable, as the module has left it.

use std::fs::{self, File, OpenOptions};
use std::io::{Read, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use amfs_core::format::MIN_BLOCKS;
use amfs_core::repair::repair;
use amfs_core::{Block, Media, MountError, BLOCK_SIZE};
use amfs_damage::seed_image::{random_input, SeedImage, NOW};
use amfs_host::{Host, Image};
use anyhow::{bail, ensure, Context, Result};
use clap::Parser;
use rustix::fs::{fadvise, fallocate, Advice, FallocateFlags, SeekFrom, XattrFlags};
use rustix::mm::Advice::{LinuxPopulateRead, LinuxPopulateWrite};
use rustix::mount::{mount, unmount, MountFlags, UnmountFlags};

/// The seed image, and whatever the module adds to it, lies within so many blocks and the last.
const FRONT: u64 = 128;

/// Mounts damaged images and uses them. The device is overwritten.
#[derive(Parser)]
struct Options {
    /// How many images
    #[arg(long, default_value_t = 100)]
    images: u64,
    /// The seed of the first
    #[arg(long, default_value_t = 0)]
    seed: u64,
    device: PathBuf,
    mount_point: PathBuf,
}

fn main() -> Result<()> {
    let options = Options::parse();
    let mut mounted = 0;
    for seed in options.seed..options.seed + options.images {
        mounted += u64::from(try_image(&options, seed).with_context(|| format!("seed {seed}"))?);
    }
    ensure!(
        mounted > options.images / 2,
        "only {mounted} images could be mounted"
    );
    println!(
        "ok - {} damaged images, of which {mounted} mounted",
        options.images
    );
    Ok(())
}

/// Returns whether the module mounted it.
fn try_image(options: &Options, seed: u64) -> Result<bool> {
    let image = SeedImage::get().damaged(&random_input(seed)).image;
    let device = OpenOptions::new()
        .read(true)
        .write(true)
        .open(&options.device)?;
    for (start, count) in [(0, FRONT), (MIN_BLOCKS - 1, 1)] {
        let mut bytes = vec![0; count as usize * BLOCK_SIZE];
        for (block, bytes) in (start..).zip(bytes.chunks_mut(BLOCK_SIZE)) {
            // Poison on a real device would outlast this image, so write zeros in its place.
            let _poisoned = image.read(Block(block).addr(), bytes);
        }
        device.write_all_at(&bytes, Block(start).addr().0)?;
    }
    device.sync_data()?;

    let policy = if seed.is_multiple_of(4) {
        c"errors=remount-ro"
    } else {
        c"errors=continue"
    };
    let is_mounted = mount(
        &options.device,
        &options.mount_point,
        "amfs",
        MountFlags::NODEV,
        policy,
    )
    .is_ok();
    if is_mounted {
        use_directory(&options.mount_point, 0);
        unmount(&options.mount_point, UnmountFlags::empty())?;
    }

    fadvise(&device, 0, None, Advice::DontNeed)?;
    fadvise(&device, 0, None, Advice::Random)?;
    match repair::<Host>(&Image::private(device)?, NOW) {
        Ok(outcome) => ensure!(
            outcome.report.is_clean(),
            "the repair left {:?}",
            outcome.report.findings
        ),
        Err(MountError::Failed(error)) => bail!("the repair failed: {error}"),
        Err(_) => {}
    }
    Ok(is_mounted)
}

fn use_directory(dir: &Path, depth: usize) {
    let entries = fs::read_dir(dir)
        .into_iter()
        .flatten()
        .map_while(Result::ok);
    let paths: Vec<PathBuf> = entries.map(|entry| entry.path()).take(6).collect();
    let _ = fs::write(dir.join("n".repeat(255)), "new");
    for path in paths {
        let Ok(kind) = fs::symlink_metadata(&path).map(|found| found.file_type()) else {
            continue;
        };
        let _ = rustix::fs::llistxattr(&path, &mut [0u8; 256][..]);
        let _ = rustix::fs::lgetxattr(&path, "user.large", &mut [0u8; 8192][..]);
        let _ = rustix::fs::lsetxattr(&path, "user.small", b"other", XattrFlags::empty());
        let _ = fs::read_link(&path);
        if kind.is_dir() && depth < 4 {
            use_directory(&path, depth + 1);
        } else if kind.is_file() {
            let _ = OpenOptions::new()
                .read(true)
                .write(true)
                .open(&path)
                .map(use_file);
        }
        let moved = dir.join("moved");
        let _ = fs::rename(&path, &moved);
        let _ = fs::remove_file(&moved).or_else(|_| fs::remove_dir(&moved));
    }
}

fn use_file(mut file: File) {
    let _ = file.read(&mut [0; 8 * BLOCK_SIZE]);
    let _ = rustix::fs::seek(&file, SeekFrom::Data(1 << 20));
    // These calls take the page faults, and report a bad page by an error instead of a signal.
    if let Ok(mut mapping) = amfs_mapping::Mapping::shared(&file, 2 * BLOCK_SIZE) {
        let _ = mapping.advise(LinuxPopulateRead);
        let _ = mapping.advise(LinuxPopulateWrite);
    }
    let _ = amfs_abi::fbegin(&file);
    let _ = file.write(b"in a section");
    let _ = file.sync_all();
    let _ = fallocate(
        &file,
        FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE,
        100,
        1 << 22,
    );
    let _ = file.set_len(5);
}
