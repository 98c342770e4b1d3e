// SPDX-License-Identifier: GPL-2.0

//! Directories go by themselves, through one node: before the files, and again after them.

use anyhow::{bail, Result};
use rustix::io::Errno;
use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use crate::courier::Courier;
use crate::fate::Fate;
use crate::stage::Stage;

/// The most directories in one call.
const CHUNK: usize = 16_384;

#[derive(Clone, Copy, PartialEq)]
pub enum Pass {
    /// Creates them and the scratch directories, and lets their owner write to them.
    Open,
    /// Gives them their true attributes, which writing to them has disturbed.
    Close,
    Verify,
}

/// Makes a pass over directories, among which are all their ancestors, and deletes `obsolete` names
/// from the top. The result leaves out those that no node was left for.
pub fn send(
    courier: &Courier,
    directories: &BTreeMap<PathBuf, u64>,
    pass: Pass,
    obsolete: &[PathBuf],
) -> Result<BTreeMap<PathBuf, Fate>> {
    let mut fates = BTreeMap::new();
    let all: Vec<&Path> = directories.keys().map(PathBuf::as_path).collect();
    for (index, chunk) in all.chunks(CHUNK).enumerate() {
        let mut stage = courier.stage()?;
        if index == 0 {
            obsolete.iter().try_for_each(|name| stage.doom(name))?;
        }
        if index == 0 && pass == Pass::Open {
            stage.add_private_directory(&courier.scratch)?;
            for node in 0..courier.nodes.len() {
                stage.add_private_directory(&courier.scratch_of(node))?;
            }
        }
        // The ancestors that a sorted chunk lacks are all ancestors of its first.
        let upwards = chunk
            .iter()
            .rev()
            .copied()
            .chain(chunk[0].ancestors().skip(1));
        let staged: Vec<Fate> = upwards
            .map(|name| add(courier, &mut stage, name, directories[name], pass))
            .collect();
        stage.names.sort();

        let differences = courier.on_any_node(|node| match pass {
            Pass::Verify => courier.compare(node, &stage, &[]),
            Pass::Open if index == 0 && !courier.create_top(node)? => Ok(None),
            _ => courier.deliver(node, &stage, &[], |_| {}),
        });
        let Some(differences) = differences? else {
            break;
        };
        if pass == Pass::Open && !Fate::of_delivery(differences.get(&courier.scratch)).is_there() {
            bail!(
                "cannot write to the copy: {}",
                courier.take_complaints().join("; ")
            );
        }
        for (&name, fate) in chunk.iter().rev().zip(staged) {
            let delivered = match stage
                .names
                .binary_search_by(|other| other.as_path().cmp(name))
            {
                Ok(_) => Fate::of_delivery(differences.get(name)),
                Err(_) => Fate::Moved,
            };
            fates.insert(name.into(), fate.max(delivered));
        }
    }
    Ok(fates)
}

fn add(courier: &Courier, stage: &mut Stage, name: &Path, inode: u64, pass: Pass) -> Fate {
    let more_mode = if pass == Pass::Open { 0o700 } else { 0 };
    let found = courier
        .source
        .find(name)
        .and_then(|found| match found.status.is_dir() {
            true => Ok(found),
            false => Err(Errno::NOTDIR.into()),
        });
    // `readdir` gives the number of the directory that a mount hides.
    let is_same = matches!(&found, Ok(found) if found.status.ino() == inode || found.is_foreign);
    Fate::of_staging(stage.add_directory(name, found, more_mode), is_same)
}
