// SPDX-License-Identifier: GPL-2.0

//! `amfs inspect`: prints structures of a volume, for people or as JSON.

use crate::device;
use amfs_core::format::{Pointer, Superblock, VolumeState, STATE_BLOCK, SUPERBLOCK};
use amfs_core::tier::Tier;
use amfs_core::{Addr, Ino, Inode, Kind, Media, Time, Volume, BLOCK_SIZE, FIRST_COOKIE};
use amfs_host::{Host, Image};
use anyhow::{Context, Result};
use serde_json::{json, Value};
use std::ffi::OsString;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::process::ExitCode;
use zerocopy::{FromBytes, IntoBytes};

/// Prints a structure of a volume that is not mounted, as the next mount would find it.
#[derive(clap::Parser)]
pub struct Options {
    /// Print JSON.
    #[arg(long, global = true)]
    json: bool,
    /// A block device or an image file.
    device: PathBuf,
    #[command(subcommand)]
    subject: Subject,
}

#[derive(clap::Subcommand)]
enum Subject {
    /// The superblock, the label and the use of space.
    Superblock,
    /// An inode's attributes, and a directory's entries or a link's target.
    Inode {
        /// An inode number, or a path from the volume's root that starts with a slash.
        file: OsString,
    },
    /// The nodes and the runs of blocks in the tree of an inode.
    Tree {
        /// An inode number, or a path from the volume's root that starts with a slash.
        file: OsString,
    },
}

pub fn run(options: &Options) -> Result<ExitCode> {
    let path = &options.device;
    let image = device::open(path, false).and_then(|file| Ok(Image::private(file)?));
    let image = image.with_context(|| format!("cannot open {path:?}"))?;
    let value =
        describe(&image, &options.subject).map_err(|error| match image.take_damage().pop() {
            Some(damage) => anyhow::anyhow!("{error:#}: {damage}"),
            None => error,
        });
    let value = value.with_context(|| format!("cannot inspect {path:?}"))?;
    let mut out = io::stdout().lock();
    if options.json {
        writeln!(out, "{value:#}")?;
    } else {
        print(&mut out, &value)?;
    }
    Ok(ExitCode::SUCCESS)
}

fn describe(image: &Image, subject: &Subject) -> Result<Value> {
    let volume = Volume::<Host>::open(image.clone(), true)?;
    match subject {
        Subject::Superblock => superblock(&volume),
        Subject::Inode { file } => inode(&volume, &find(&volume, file)?),
        Subject::Tree { file } => tree(&volume, &find(&volume, file)?),
    }
}

fn find(volume: &Volume<Host>, file: &OsString) -> Result<Inode> {
    let Some(path) = file.as_bytes().strip_prefix(b"/") else {
        let number = file.to_str().and_then(|text| text.parse().ok());
        let number = number.with_context(|| {
            format!("{file:?} is no inode number, and does not start with a slash")
        })?;
        return volume
            .load(Ino(number))
            .with_context(|| format!("inode {number}"));
    };
    let step = |dir: Inode, name: &[u8]| {
        let entries = dir
            .directory()
            .ok()
            .with_context(|| format!("{file:?} leads through a file"))?;
        let entry = volume
            .lookup(&entries, name)
            .with_context(|| format!("{file:?}"))?;
        Ok(volume.load(entry.ino)?)
    };
    let mut names = path
        .split(|&byte| byte == b'/')
        .filter(|name| !name.is_empty());
    names.try_fold(volume.load(volume.root())?, step)
}

/// Any bytes as text, with backslash escapes for all but printable ASCII.
fn text(bytes: &[u8]) -> String {
    bytes.escape_ascii().to_string()
}

fn get<T: FromBytes + IntoBytes>(volume: &Volume<Host>, at: Addr) -> Result<T> {
    let mut value = T::new_zeroed();
    volume.media().read(at, value.as_mut_bytes())?;
    Ok(value)
}

fn superblock(volume: &Volume<Host>) -> Result<Value> {
    let found: Superblock = get(volume, SUPERBLOCK.addr())?;
    let state: VolumeState = get(volume, STATE_BLOCK.addr())?;
    let usage = volume.usage();
    let mut value = json!({
        "version": found.version.get(),
        "uuid": uuid::Uuid::from_bytes(found.uuid).to_string(),
        "label": state.label.split(|&byte| byte == 0).next().map(text),
        "compatible_features": found.compatible.get(),
        "read_only_features": found.read_only.get(),
        "incompatible_features": found.incompatible.get(),
        "blocks": found.blocks.get(),
        "free_blocks": usage.free_blocks,
        "inodes": usage.inodes,
        "root": found.root.get(),
        "bitmaps": found.maps.get(),
        "journal": volume.journal_start().0,
        "lanes": found.lanes.get(),
        "recorded_errors": amfs_core::error_record::read(volume.media())?.count.get(),
        "mounts": state.mounts.get(),
    });
    if let Some(pairing) = volume.pairing() {
        value["cold_uuid"] = uuid::Uuid::from_bytes(pairing.uuid).to_string().into();
        value["cold_path"] = text(pairing.path().to_bytes()).into();
        value["cold_blocks"] = pairing.blocks.into();
        value["cold_free_blocks"] = volume.tier_usage(Tier::Cold).free.into();
        value["cold_generation"] = state.cold_generation.get().into();
        value["cold_bitmap"] = found.cold_map.get().into();
    }
    Ok(value)
}

fn inode(volume: &Volume<Host>, inode: &Inode) -> Result<Value> {
    let found = inode.attributes();
    let time = |time: Time| json!({ "seconds": time.seconds, "nanoseconds": time.nanoseconds });
    let mut xattrs = Vec::new();
    volume.list_xattrs(inode, |name| {
        xattrs.push(
            json!({ "namespace": format!("{:?}", name.namespace), "name": text(name.suffix) }),
        );
    })?;
    let mut value = json!({
        "inode": inode.ino().0,
        "type": format!("{:?}", inode.kind()),
        "mode": format!("{:04o}", found.mode & 0o7777),
        "uid": found.uid,
        "gid": found.gid,
        "links": found.links,
        "flags": found.flags,
        "size": found.size,
        "blocks": found.blocks,
        "generation": found.generation,
        "change": found.change,
        "atime": time(found.atime),
        "mtime": time(found.mtime),
        "ctime": time(found.ctime),
        "btime": time(found.btime),
        "xattrs": xattrs,
    });
    match inode.kind() {
        Kind::Directory => {
            let mut entries = Vec::new();
            volume.read_dir(&inode.directory()?, FIRST_COOKIE, |_, name, entry| {
                entries.push(json!({ "inode": entry.ino.0, "type": format!("{:?}", entry.kind), "name": text(name) }));
                true
            })?;
            value["parent"] = found.parent.0.into();
            value["entries"] = entries.into();
        }
        Kind::Symlink => {
            let mut target = [0; BLOCK_SIZE];
            let len = volume.read(inode, 0, &mut target)?;
            value["target"] = text(&target[..len]).into();
        }
        Kind::BlockDevice | Kind::CharDevice => value["device"] = found.device.into(),
        Kind::Regular | Kind::Fifo | Kind::Socket => {}
    }
    Ok(value)
}

fn tree(volume: &Volume<Host>, inode: &Inode) -> Result<Value> {
    let mut nodes = Vec::new();
    let mut runs: Vec<(u64, Pointer, u64)> = Vec::new();
    volume.walk_content(inode, |page, pointer| match runs.last_mut() {
        _ if pointer.level() > 0 => {
            nodes.push(
                json!({ "level": pointer.level(), "page": page.0, "block": pointer.block().0 }),
            );
        }
        Some((start, first, pages))
            if page.0 == *start + *pages
                && pointer == Pointer::new(first.block() + *pages, 0, first.is_unwritten()) =>
        {
            *pages += 1;
        }
        _ => runs.push((page.0, pointer, 1)),
    })?;
    let run = |&(page, first, pages): &(u64, Pointer, u64)| json!({ "page": page, "pages": pages, "block": first.block().on_device(), "cold": first.is_cold(), "unwritten": first.is_unwritten() });
    Ok(
        json!({ "inode": inode.ino().0, "nodes": nodes, "runs": runs.iter().map(run).collect::<Vec<_>>() }),
    )
}

/// Prints each field on a line, and each element of a list on a line below the list's name.
fn print(out: &mut impl Write, value: &Value) -> io::Result<()> {
    for (name, field) in value.as_object().into_iter().flatten() {
        match field.as_array() {
            Some(list) => {
                writeln!(out, "{name}: {}", list.len())?;
                list.iter()
                    .try_for_each(|element| writeln!(out, "  {}", inline(element)))?;
            }
            None => writeln!(out, "{name}: {}", inline(field))?,
        }
    }
    Ok(())
}

fn inline(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Object(fields) => {
            let fields = fields
                .iter()
                .map(|(name, field)| format!("{name}={}", inline(field)));
            fields.collect::<Vec<_>>().join(" ")
        }
        other => other.to_string(),
    }
}
