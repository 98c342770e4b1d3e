// SPDX-License-Identifier: GPL-2.0

//! `amfs probe`: what `blkid` would say of a device if it knew the format.

use crate::device;
use amfs_core::format::{
    ColdHeader, Superblock, VolumeState, COLD_MAGIC, FEATURE_COLD, MAGIC, STATE_BLOCK,
};
use amfs_core::{MountError, BLOCK_SIZE};
use anyhow::{ensure, Context, Result};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::thread;
use std::time::{Duration, Instant};
use uuid::Uuid;
use zerocopy::FromBytes;

/// As in blkid(8).
const NOT_IDENTIFIED: u8 = 2;

/// Prints the type, the UUID and the label of a volume or a cold device, mounted or not.
#[derive(clap::Parser)]
#[command(
    after_help = "Exit status: 0 identified, 1 not readable or waited in vain, 2 not AMFS, 16 wrong usage."
)]
pub struct Options {
    /// Print properties for a rule of udev to import.
    #[arg(long)]
    udev: bool,
    /// If the volume has a cold device, wait so long for udev to find it.
    #[arg(long, value_name = "TIME", value_parser = amfs_units::interval)]
    wait: Option<Duration>,
    /// A block device or an image file.
    device: PathBuf,
}

struct Identity {
    kind: &'static str,
    usage: &'static str,
    uuid: Uuid,
    label: Vec<u8>,
    cold: Option<Uuid>,
}

pub fn run(options: &Options) -> Result<ExitCode> {
    let path = &options.device;
    let Some(found) = identify(path).with_context(|| format!("cannot probe {path:?}"))? else {
        if !options.udev {
            explain(path);
        }
        return Ok(NOT_IDENTIFIED.into());
    };
    if let Some((cold, limit)) = found.cold.zip(options.wait) {
        await_device(cold, limit).with_context(|| format!("{path:?} lacks its cold device"))?;
    }
    let (kind, usage, uuid) = (found.kind, found.usage, found.uuid);
    if options.udev {
        writeln!(
            io::stdout(),
            "ID_FS_TYPE={kind}\nID_FS_USAGE={usage}\nID_FS_UUID={uuid}\nID_FS_UUID_ENC={uuid}"
        )?;
        if !found.label.is_empty() {
            writeln!(
                io::stdout(),
                "ID_FS_LABEL={}",
                encode(&found.label, |_| "_".into())
            )?;
            writeln!(io::stdout(), "ID_FS_LABEL_ENC={}", link_name(&found.label))?;
        }
    } else {
        let label = found.label.escape_ascii();
        writeln!(
            io::stdout(),
            "{path:?}: TYPE=\"{kind}\" UUID=\"{uuid}\" LABEL=\"{label}\""
        )?;
    }
    Ok(ExitCode::SUCCESS)
}

fn await_device(uuid: Uuid, limit: Duration) -> Result<()> {
    let (link, start) = (format!("/dev/disk/by-uuid/{uuid}"), Instant::now());
    while !Path::new(&link).exists() {
        ensure!(start.elapsed() < limit, "{link} has not appeared");
        thread::sleep(Duration::from_millis(50));
    }
    Ok(())
}

/// Says why a device was not identified.
fn explain(path: &Path) {
    let opened = device::peek(path).and_then(|file| device::recovered(&file));
    match opened.err().and_then(|error| error.downcast().ok()) {
        Some(error @ MountError::OnlyBackup) => eprintln!("amfs: {path:?}: {error}"),
        Some(MountError::ColdDevice) => eprintln!(
            "amfs: {path:?} is a cold device that has lost a header: run fsck.amfs on its volume"
        ),
        _ => eprintln!("amfs: {path:?} holds no AMFS volume: blkid may know what it is"),
    }
}

/// Goes by the magic number alone, so that fsck and mount can find a damaged volume and say what
/// is wrong with it.
fn identify(path: &Path) -> Result<Option<Identity>> {
    let (mut start, state) = (Vec::new(), STATE_BLOCK.addr().0 as usize);
    let wanted = (state + BLOCK_SIZE) as u64;
    device::peek(path)?.take(wanted).read_to_end(&mut start)?;

    let volume = || {
        let (found, _) = Superblock::read_from_prefix(&start).ok()?;
        let (state, _) = VolumeState::read_from_prefix(start.get(state..)?).ok()?;
        (found.magic == MAGIC).then(|| Identity {
            kind: "amfs",
            usage: "filesystem",
            uuid: Uuid::from_bytes(found.uuid),
            label: state
                .label
                .into_iter()
                .take_while(|&byte| byte != 0)
                .collect(),
            cold: (found.incompatible.get() & FEATURE_COLD != 0)
                .then(|| Uuid::from_bytes(found.cold_uuid)),
        })
    };
    let cold = || {
        let (found, _) = ColdHeader::read_from_prefix(&start).ok()?;
        (found.magic == COLD_MAGIC).then(|| Identity {
            kind: "amfs_cold",
            usage: "other",
            uuid: Uuid::from_bytes(found.uuid),
            label: Vec::new(),
            cold: None,
        })
    };
    Ok(volume().or_else(cold))
}

/// The name of the link that udev makes for a label or a UUID.
pub fn link_name(value: &[u8]) -> String {
    encode(value, |byte| format!("\\x{byte:02x}"))
}

/// Replaces each byte that libblkid does not allow in the name of a link in /dev/disk.
fn encode(label: &[u8], replace: impl Fn(u8) -> String) -> String {
    let mut text = String::new();
    for chunk in label.utf8_chunks() {
        for letter in chunk.valid().chars() {
            let is_kept =
                !letter.is_ascii() || letter.is_alphanumeric() || "#+-.:=@_".contains(letter);
            if is_kept {
                text.push(letter);
            } else {
                text += &replace(letter as u8);
            }
        }
        text.extend(chunk.invalid().iter().map(|&byte| replace(byte)));
    }
    text
}
