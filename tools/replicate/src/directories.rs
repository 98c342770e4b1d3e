// SPDX-License-Identifier: GPL-2.0

//! Directories go by themselves, through one node: before the files, and again after them.

use anyhow::{bail, Result};
use rustix::io::Errno;
use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use crate::sender::Sender;
use crate::stage::Stage;
use crate::transfer_status::TransferStatus;

/// The most directories in one call.
const CHUNK: usize = 16_384;

#[derive(Clone, Copy, PartialEq)]
pub enum Pass {
    /// Creates the directories and the scratch directories, and makes them writable by their owner.
    Open,
    /// Restores the attributes of the directories, which writing to them has changed.
    Close,
    Verify,
}

/// Makes a pass over `directories`, which must include all their own ancestors, and deletes the
/// `obsolete` names from the top of the copy. The result omits the directories that were not sent
/// because every node had failed.
pub fn send(
    sender: &Sender,
    directories: &BTreeMap<PathBuf, u64>,
    pass: Pass,
    obsolete: &[PathBuf],
) -> Result<BTreeMap<PathBuf, TransferStatus>> {
    let mut statuses = BTreeMap::new();
    let all: Vec<&Path> = directories.keys().map(PathBuf::as_path).collect();
    for (index, chunk) in all.chunks(CHUNK).enumerate() {
        let mut stage = sender.stage()?;
        if index == 0 {
            obsolete
                .iter()
                .try_for_each(|name| stage.add_deletion(name))?;
        }
        if index == 0 && pass == Pass::Open {
            stage.add_private_directory(&sender.scratch)?;
            for node in 0..sender.nodes.len() {
                stage.add_private_directory(&sender.scratch_of(node))?;
            }
        }
        // The chunk is sorted, so any ancestor that it lacks is an ancestor of its first directory.
        let upwards = chunk
            .iter()
            .rev()
            .copied()
            .chain(chunk[0].ancestors().skip(1));
        let staged: Vec<TransferStatus> = upwards
            .map(|name| add(sender, &mut stage, name, directories[name], pass))
            .collect();
        stage.names.sort();

        let differences = sender.on_any_node(|node| match pass {
            Pass::Verify => sender.compare(node, &stage, &[]),
            Pass::Open if index == 0 && !sender.create_top(node)? => Ok(None),
            _ => sender.deliver(node, &stage, &[], |_| {}),
        });
        let Some(differences) = differences? else {
            break;
        };
        if pass == Pass::Open
            && !TransferStatus::of_delivery(differences.get(&sender.scratch)).is_there()
        {
            bail!(
                "cannot write to the copy: {}",
                sender.take_complaints().join("; ")
            );
        }
        for (&name, status) in chunk.iter().rev().zip(staged) {
            let delivered = match stage
                .names
                .binary_search_by(|other| other.as_path().cmp(name))
            {
                Ok(_) => TransferStatus::of_delivery(differences.get(name)),
                Err(_) => TransferStatus::Moved,
            };
            statuses.insert(name.into(), status.max(delivered));
        }
    }
    Ok(statuses)
}

fn add(sender: &Sender, stage: &mut Stage, name: &Path, inode: u64, pass: Pass) -> TransferStatus {
    let more_mode = if pass == Pass::Open { 0o700 } else { 0 };
    let found = sender.source.find(name).and_then(|found| {
        if found.status.is_dir() {
            Ok(found)
        } else {
            Err(Errno::NOTDIR.into())
        }
    });
    // For a mount point, `readdir` gives the inode number of the directory under the mount.
    let is_same = matches!(&found, Ok(found) if found.status.ino() == inode || found.is_foreign);
    TransferStatus::of_staging(stage.add_directory(name, found, more_mode), is_same)
}
