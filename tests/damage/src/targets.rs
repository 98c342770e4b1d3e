//! What the fuzzer runs. Any error is fine. A panic, a hang, a huge allocation or an access outside
//! the device is not, and neither is a repair that leaves damage or harms an undamaged file.

use std::collections::BTreeSet;

use amfs_core::check::{check, Problem};
use amfs_core::format::{
    struct_checksum, LaneState, OpHeader, Pointer, RecordHeader, JOURNAL_START, MIN_BLOCKS,
    XATTR_VALUE_MAX,
};
use amfs_core::repair::repair;
use amfs_core::{
    Block, Changes, Entry, Inode, Kind, Media, MountError, Page, Result, Volume, BLOCK_BYTES,
    BLOCK_SIZE, FIRST_COOKIE,
};
use amfs_host::{Host, Image};
use zerocopy::{FromZeros, IntoBytes};

use crate::complaints;
use crate::seed_image::{of_kind, user_xattr, SeedImage, EDIT_LEN, NOW};

fn assert_stayed_inside(image: &Image) {
    for damage in image.take_damage() {
        assert_ne!(damage.what, "access outside the device", "{damage}");
        complaints::note(&Problem::Damaged(damage));
    }
}

fn try_mount(image: &Image) -> Option<Volume<Host>> {
    let volume = Volume::open(image.clone(), true).ok()?;
    volume.make_writable(2).ok()?;
    volume.usage();
    Some(volume)
}

/// Opens the volume, and deletes its orphans.
pub fn mount(input: &[u8]) {
    let image = SeedImage::get().damaged(input).image;
    try_mount(&image);
    assert_stayed_inside(&image);
}

/// Reads, changes and deletes everything that a name leads to.
pub fn walk(input: &[u8]) {
    let image = SeedImage::get().damaged(input).image;
    if let Some(volume) = try_mount(&image) {
        if let Ok(mut root) = volume.load(volume.root()) {
            let _ = walk_directory(&volume, &mut root, &mut BTreeSet::from([volume.root().0]));
        }
    }
    assert_stayed_inside(&image);
}

/// An inode may be in DRAM only once, so `open` has those that are.
fn walk_directory(volume: &Volume<Host>, dir: &mut Inode, open: &mut BTreeSet<u64>) -> Result {
    let mut entries: Vec<(Vec<u8>, Entry)> = Vec::new();
    let _ = volume.read_dir(&dir.directory()?, FIRST_COOKIE, |_, name, entry| {
        entries.push((name.into(), entry));
        true
    });
    // In a crowded directory, enough to split a bucket.
    for number in 0..if entries.len() > 10 { 12 } else { 2 } {
        let _ = volume.create(
            &volume.reservation(),
            dir,
            &[b'a' + number; 255],
            &of_kind(Kind::Regular),
            NOW,
        );
    }
    for (name, entry) in entries.into_iter().take(40) {
        let _ = volume.lookup(&dir.directory()?, &name);
        if open.contains(&entry.ino.0) {
            continue;
        }
        let Ok(mut inode) = volume.load(entry.ino) else {
            continue;
        };
        use_xattrs(volume, &mut inode);
        if inode.kind() == Kind::Directory {
            open.insert(entry.ino.0);
            let _ = walk_directory(volume, &mut inode, open);
        } else if inode.attributes().links < 3 {
            use_content(volume, &mut inode);
        }
        let _ = volume.unlink(dir, &name, &mut inode, NOW);
        let _ = volume.evict(&mut inode);
    }
    Ok(())
}

fn use_xattrs(volume: &Volume<Host>, inode: &mut Inode) {
    let _ = volume.list_xattrs(inode, |name| {
        let _ = volume.get_xattr(inode, name, &mut vec![0; XATTR_VALUE_MAX]);
    });
    let _ = volume.update(
        &volume.reservation(),
        inode,
        &Changes {
            xattrs: &[user_xattr(b"large", b"no more")],
            ..Changes::default()
        },
    );
}

fn use_content(volume: &Volume<Host>, file: &mut Inode) {
    let write = |file: &mut Inode, position, len| {
        volume.write(
            &volume.reservation(),
            file,
            position,
            len,
            &mut &*vec![1; len],
            NOW,
        )
    };
    let _ = volume.read(file, 0, &mut [0; 8 * BLOCK_SIZE]);
    let _ = volume.map_blocks(file, Page::holding(file.size()), u64::MAX);
    let _ = volume.is_tail_zero(file);
    let _ = write(file, 10, 10);
    let _ = write(file, file.size(), 5000);
    if volume.begin_section(file).is_ok() {
        let _ = write(file, 0, 20 * BLOCK_SIZE);
        let _ = volume.reserve_page(&volume.reservation(), file, Page(0));
        let _ = volume.truncate(&volume.reservation(), file, 5, NOW);
        let _ = volume.abort_section(file, NOW);
        volume.end_section(file);
    }
    let _ = volume.zero_range(
        &volume.reservation(),
        file,
        100..9 * BLOCK_BYTES,
        false,
        NOW,
    );
    let _ = volume.punch_hole(&volume.reservation(), file, 200..700 * BLOCK_BYTES, NOW);
    let _ = volume.insert_range(&volume.reservation(), file, 0..BLOCK_BYTES, NOW);
    let _ = volume.truncate(&volume.reservation(), file, BLOCK_BYTES + 1, NOW);
}

/// Checks and repairs.
pub fn fsck(input: &[u8]) {
    let corrupt = SeedImage::get().damaged(input);
    let checked = corrupt.image.snapshot();
    for finding in check::<Host>(checked.clone())
        .into_iter()
        .flat_map(|report| report.findings)
    {
        if let Problem::Damaged(damage) = finding.problem {
            checked.report(damage);
        } else {
            complaints::note(&finding.problem);
        }
    }
    assert_stayed_inside(&checked);
    corrupt.repair();
    assert_stayed_inside(&corrupt.image);
}

/// Replays a record with a sound checksum, on a volume with one change. One input in eight has a
/// repair do it, and not a mount.
pub fn replay(input: &[u8]) {
    let (edit, input) = input.split_at(input.len().min(EDIT_LEN));
    let image = SeedImage::get().damaged(edit).image;
    let mut record = RecordHeader::new_zeroed().as_bytes().to_vec();
    // Raw bytes are seldom an operation, so most inputs are shaped into some.
    match input.split_first() {
        Some((0, raw)) => record.extend(raw),
        _ => input
            .chunks_exact(16)
            .for_each(|choice| record.extend(operation(choice))),
    }
    record.truncate(BLOCK_SIZE);
    let len = record.len() as u32;
    record[4..8].copy_from_slice(len.as_bytes());
    let sum = struct_checksum::<Host>(0, &*record);
    record[..4].copy_from_slice(sum.as_bytes());
    image.store(
        JOURNAL_START.addr() + size_of::<LaneState>() as u64,
        &record,
    );
    if sum.get() % 8 != 0 {
        try_mount(&image);
    } else {
        match repair::<Host>(&image, NOW) {
            Ok(outcome) => assert_eq!(outcome.report.findings, []),
            Err(error) => assert!(!matches!(error, MountError::Failed(_)), "{error}"),
        }
    }
    assert_stayed_inside(&image);
}

fn operation(choice: &[u8]) -> Vec<u8> {
    let block = |at: usize| {
        Block(u64::from(u16::from_le_bytes([choice[at], choice[at + 1]])) % (MIN_BLOCKS + 9))
    };
    let pointer = |at: usize| Pointer::new(block(at), u32::from(choice[at + 2] % 6), false).0;
    let (kind, len, subject, payload): (_, u32, _, _) = match choice[0] % 4 {
        0 => (
            OpHeader::STORE,
            8,
            block(1).addr().0 + block(3).0,
            u64::from_le_bytes(choice[8..].try_into().unwrap()),
        ),
        1 => (OpHeader::SWITCH, 8, pointer(1), pointer(4)),
        2 => (OpHeader::MOVE, 16, block(1).0, block(3).0),
        _ => (OpHeader::MARK, 2, block(1).0, block(3).0),
    };
    let header = OpHeader {
        kind: kind.into(),
        len: len.into(),
        subject: subject.into(),
    };
    let words = [payload, block(5).0 % 600];
    [
        header.as_bytes(),
        words[..len.div_ceil(8) as usize].as_bytes(),
    ]
    .concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn inputs() -> impl Iterator<Item = Vec<u8>> {
        (0..1000).map(crate::seed_image::random_input)
    }

    #[test]
    fn damage_gets_past_the_checksums() {
        assert!(check::<Host>(SeedImage::get().damaged(&[]).image)
            .unwrap()
            .is_clean());
        let (mut damaged, mut by_checksum) = (0, 0);
        for input in inputs() {
            let findings = check::<Host>(SeedImage::get().damaged(&input).image)
                .map_or(Vec::new(), |report| report.findings);
            damaged += usize::from(!findings.is_empty());
            by_checksum += usize::from(
                findings
                    .iter()
                    .any(|finding| finding.to_string().contains("checksum")),
            );
        }
        assert!(
            damaged > 500 && by_checksum < damaged / 4,
            "{by_checksum} of {damaged}"
        );
    }

    #[test]
    fn every_target_survives_seeded_inputs() {
        for input in inputs() {
            [mount, walk, fsck, replay]
                .iter()
                .for_each(|target| target(&input));
        }
    }
}
