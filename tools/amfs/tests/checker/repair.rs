// SPDX-License-Identifier: GPL-2.0

//! What a repair saves, and what it says that it lost.

use crate::sample::{slot, Sample, CROWD, NOW};
use amfs_core::check::{check, Problem};
use amfs_core::format::{
    LaneState, Map, Pointer, Superblock, EPOCHS, FANOUT, INODE_SIZE, JOURNAL_START, STATE_BLOCK,
    SUPERBLOCK,
};
use amfs_core::repair::{repair, Lost};
use amfs_core::{
    Block, Continuity, Error, Ino, Mark, Media, Namespace, Page, Result, Volume, XattrName,
    BLOCK_BYTES, BLOCK_SIZE, FIRST_COOKIE,
};
use amfs_host::{Host, Image};
use std::collections::BTreeMap;
use std::env;
use std::ops::Range;
use std::sync::{Arc, Mutex};
use zerocopy::IntoBytes;

fn open(image: &Image) -> Volume<Host> {
    Volume::open(image.snapshot(), true).unwrap()
}

/// Every path of a volume.
fn paths(image: &Image) -> BTreeMap<String, Ino> {
    let volume = open(image);
    let mut found = BTreeMap::new();
    let mut pending = vec![(String::new(), volume.root())];
    while let Some((path, ino)) = pending.pop() {
        if let Ok(dir) = volume.load(ino).unwrap().directory() {
            let add = |_, name: &[u8], entry: amfs_core::Entry| {
                pending.push((format!("{path}/{}", name.escape_ascii()), entry.ino));
                true
            };
            volume.read_dir(&dir, FIRST_COOKIE, add).unwrap();
        }
        found.insert(path, ino);
    }
    found
}

/// The pages of an inode that have a block.
fn content(volume: &Volume<Host>, ino: Ino) -> Result<BTreeMap<Page, Vec<u8>>> {
    let inode = volume.load(ino)?;
    let mut pages = BTreeMap::new();
    volume.walk_content(&inode, |page, pointer| {
        if pointer.level() == 0 {
            let mut bytes = vec![0; BLOCK_SIZE];
            volume.read(&inode, page.start(), &mut bytes).unwrap();
            pages.insert(page, bytes);
        }
    })?;
    Ok(pages)
}

impl Sample {
    /// Repairs the image, and returns each loss with its path.
    #[track_caller]
    fn repair(&self) -> Vec<(String, Lost)> {
        assert!(!self.check().is_clean(), "there is nothing to repair");
        let outcome = repair::<Host>(&self.image, NOW).unwrap();
        assert_eq!(self.check().findings, []);
        let losses = outcome.losses.into_iter();
        losses
            .map(|loss| (String::from_utf8(loss.path).unwrap(), loss.what))
            .collect()
    }

    /// Repairs the image, and returns what an interruption would have left at each step.
    fn stops_of_repair(&self) -> Vec<Image> {
        let stops = Arc::new(Mutex::new(Vec::new()));
        let kept = stops.clone();
        let keep = move |image: &Image| kept.lock().unwrap().push(image.snapshot());
        repair::<Host>(&self.image.clone().with_observer(keep), NOW).unwrap();
        let stops = stops.lock().unwrap();
        stops.clone()
    }

    fn wipe(&self, block: Block) {
        self.image.store(block.addr(), &[0xee; BLOCK_SIZE]);
    }
}

fn loss(path: &str, what: Lost) -> (String, Lost) {
    (path.into(), what)
}

#[test]
fn the_superblock_and_every_bitmap_come_back_for_nothing() {
    let sample = Sample::new();
    let (before, data) = (
        paths(&sample.image),
        content(&open(&sample.image), sample.file),
    );
    let maps = Block(sample.get::<Superblock>(SUPERBLOCK.addr()).maps.get());
    sample.wipe(SUPERBLOCK);
    sample.wipe(maps + Map::Used as u64);
    sample
        .image
        .zero((maps + Map::Inodes as u64).addr(), BLOCK_SIZE);
    sample.wipe(maps + Map::Vacant as u64);
    assert_eq!(sample.repair(), []);
    assert_eq!(paths(&sample.image), before);
    assert_eq!(content(&open(&sample.image), sample.file), data);
}

#[test]
fn the_volume_state_costs_the_label() {
    let sample = Sample::new();
    sample.wipe(STATE_BLOCK);
    assert_eq!(sample.repair(), [loss("", Lost::Label)]);
    // Nothing says any more that it has none.
    assert!(open(&sample.image).has_rich_acls());
}

#[test]
fn a_lost_inode_is_told_by_each_of_its_names() {
    let sample = Sample::new();
    sample.flip(slot(sample.file) + 9);
    assert_eq!(
        sample.repair(),
        [
            loss("/file", Lost::Inode),
            loss("/second-name", Lost::Inode)
        ]
    );
}

#[test]
fn the_content_of_a_lost_directory_goes_to_lost_and_found() {
    let sample = Sample::new();
    sample.flip(slot(sample.outer) + 9);
    let home = format!("/lost+found/#{}", sample.inner.0);
    assert_eq!(
        sample.repair(),
        [loss("/outer", Lost::Inode), loss(&home, Lost::Place)]
    );
    assert_eq!(paths(&sample.image)[&format!("{home}/leaf")], sample.leaf);
}

#[test]
fn a_lost_root_keeps_every_file() {
    let sample = Sample::new();
    sample.flip(slot(sample.root) + 9);
    assert_eq!(sample.repair()[0], loss("/", Lost::Root));
    let after = paths(&sample.image);
    assert_eq!(
        after[&format!("/lost+found/#{}", sample.file.0)],
        sample.file
    );
    let crowd = format!("/lost+found/#{}/", sample.crowd.0);
    assert_eq!(
        after.keys().filter(|path| path.starts_with(&crowd)).count() as u64,
        CROWD
    );
}

#[test]
fn entries_outlive_the_header_of_their_bucket() {
    let sample = Sample::new();
    let before = paths(&sample.image);
    sample.flip(sample.first_block(sample.crowd).addr());
    assert_eq!(sample.repair(), [loss("/crowd", Lost::Certainty)]);
    assert_eq!(paths(&sample.image), before);
}

#[test]
fn a_lost_bucket_costs_only_its_own_names() {
    let sample = Sample::new();
    let inside = sample.entries(sample.crowd).len();
    sample.wipe(sample.first_block(sample.crowd));
    let losses = sample.repair();
    assert_eq!(
        (&losses[0], losses.len()),
        (&loss("/crowd", Lost::Entries), 1 + inside)
    );
    let after = paths(&sample.image);
    let below = |dir: &str| after.keys().filter(|path| path.starts_with(dir)).count();
    assert_eq!(
        (below("/crowd/"), below("/lost+found/")),
        (CROWD as usize - inside, inside)
    );
}

#[test]
fn a_bad_pointer_costs_the_bytes_below_it() {
    let sample = Sample::new();
    let mut data = content(&open(&sample.image), sample.file).unwrap();
    sample.flip(sample.root_slot(sample.file, 0));
    assert_eq!(
        sample.repair(),
        [loss("/file", Lost::Bytes(0..FANOUT * BLOCK_BYTES))]
    );
    data.retain(|page, _| page.0 >= FANOUT);
    assert_eq!(content(&open(&sample.image), sample.file), Ok(data));
}

#[test]
fn a_poisoned_page_costs_its_own_bytes() {
    let sample = Sample::new();
    let mut data = content(&open(&sample.image), sample.file).unwrap();
    let (page, block) = sample.written_from(sample.file, Page(1));
    sample.image.poison(block);
    sample.finds_only(sample.file, Problem::PoisonedPage(page, block));
    assert_eq!(sample.repair(), [loss("/file", Lost::Bytes(4096..8192))]);
    data.remove(&page);
    assert_eq!(content(&open(&sample.image), sample.file), Ok(data));
}

#[test]
fn poison_in_the_journal_is_a_loss_only_where_a_record_may_have_been() {
    let sample = Sample::new();
    sample.image.poison(JOURNAL_START + 1);
    sample.finds_damage(None, "unreadable memory at block 3");
    assert_eq!(sample.repair(), []);
    sample.image.poison(JOURNAL_START);
    assert_eq!(sample.repair(), [loss("", Lost::Lane)]);
}

#[test]
fn a_file_keeps_a_block_that_another_points_to() {
    let sample = Sample::new();
    let target = content(&open(&sample.image), sample.link);
    let leaf = Pointer(sample.get(sample.root_slot(sample.file, 0)));
    let stolen = Pointer::new(sample.first_block(sample.link), 0, false);
    sample.image.store(leaf.block().addr(), stolen.0.as_bytes());
    sample.repair();
    assert_eq!(content(&open(&sample.image), sample.link), target);
    assert_ne!(
        sample.first_block(sample.link),
        sample.first_block(sample.file)
    );
}

#[test]
fn a_damaged_value_costs_only_its_own_attribute() {
    let sample = Sample::new();
    let root = Pointer(sample.record(sample.tagged).xattrs.get());
    sample.wipe(Pointer(sample.get(root.block().addr() + 64 * 8)).block());
    assert_eq!(
        sample.repair(),
        [loss("/tagged", Lost::Xattr(b"big".into()))]
    );
    let (volume, mut value) = (open(&sample.image), [0]);
    let name = XattrName {
        namespace: Namespace::User,
        suffix: b"two",
    };
    volume
        .get_xattr(&volume.load(sample.tagged).unwrap(), name, &mut value)
        .unwrap();
    assert_eq!(&value, b"2");
}

#[test]
fn an_interrupted_repair_can_be_run_again() {
    let sample = Sample::new();
    sample.image.poison(sample.first_block(sample.crowd));
    sample.flip(slot(sample.outer) + 9);
    sample.flip(sample.root_slot(sample.file, 1));
    sample.flip(sample.entries(sample.root)[0] + 16);
    sample.toggle(Map::Used, Block(5000));
    sample.wipe(SUPERBLOCK);
    let stops = sample.stops_of_repair();
    let whole = paths(&sample.image);
    assert!(stops.len() > 20);
    for image in stops.iter() {
        assert_eq!(repair::<Host>(image, NOW).unwrap().report.findings, []);
        let found = paths(image);
        for (path, ino) in whole.iter().filter(|(path, _)| *path != "/lost+found") {
            assert_eq!(found.get(path), Some(ino), "{path}");
        }
    }
}

/// Mounts the image for writing, and takes a mark.
fn mark(image: &Image) -> Mark {
    let volume = Volume::<Host>::open(image.clone(), true).unwrap();
    volume.make_writable(7).unwrap();
    volume.take_mark().unwrap()
}

#[test]
fn only_a_repair_with_loss_ends_a_mark() {
    let sample = Sample::new();
    let continuity = |since| open(&sample.image).continuity(since);
    let list = |mark| open(&sample.image).changed_inodes(Some(mark), &mut Ino(0), |_| true);
    let before = mark(&sample.image);
    sample.wipe(SUPERBLOCK);
    assert_eq!(sample.repair(), []);
    assert_eq!(continuity(None), Continuity::Unbroken);
    assert!(list(before).is_ok());

    sample.flip(sample.root_slot(sample.file, 0));
    assert_ne!(sample.repair(), []);
    assert_eq!(list(before), Err(Error::Stale));
    let after = mark(&sample.image);

    // Neither a harmless repair nor any number of mounts hides the loss.
    sample.wipe(SUPERBLOCK);
    assert_eq!(sample.repair(), []);
    assert_eq!(continuity(Some(after)), Continuity::Unbroken);
    for _ in 0..2 * EPOCHS {
        mark(&sample.image);
    }
    assert_eq!(continuity(Some(before)), Continuity::Loss);
    assert_eq!(continuity(None), Continuity::Loss);
}

#[test]
fn the_loss_of_the_history_itself_is_never_forgotten() {
    let sample = Sample::new();
    let mut before = Vec::from_iter((0..5).map(|_| mark(&sample.image)));
    // The inodes tell of this mount, but not of those that follow.
    let volume = Volume::<Host>::open(sample.image.clone(), true).unwrap();
    volume.make_writable(8).unwrap();
    let mut file = volume.load(sample.file).unwrap();
    volume
        .write(&volume.reservation(), &mut file, 0, 1, &mut &b"x"[..], NOW)
        .unwrap();
    before.extend((0..2 * EPOCHS).map(|_| mark(&sample.image)));
    sample.wipe(STATE_BLOCK);
    for image in sample.stops_of_repair() {
        repair::<Host>(&image, NOW).unwrap();
        let after = mark(&image);
        let volume = open(&image);
        assert_eq!(volume.continuity(Some(after)), Continuity::Unbroken);
        for since in before.iter().copied().map(Some).chain([None]) {
            assert_eq!(volume.continuity(since), Continuity::Loss);
        }
    }
}

#[test]
fn a_loss_in_the_journal_is_on_record_before_its_traces_are_gone() {
    for lost in [Lost::Lane, Lost::JournalRecord] {
        let sample = Sample::new();
        let before = mark(&sample.image);
        if lost == Lost::Lane {
            sample.image.poison(JOURNAL_START);
        } else {
            let record = JOURNAL_START.addr() + size_of::<LaneState>() as u64;
            sample.image.store(record, &[0xff; 8]);
        }
        let whole = repair::<Host>(&sample.image.snapshot(), NOW).unwrap();
        assert_eq!(whole.losses[0].what, lost);
        for image in sample.stops_of_repair() {
            repair::<Host>(&image, NOW).unwrap();
            assert_eq!(open(&image).continuity(Some(before)), Continuity::Loss);
        }
    }
}

#[test]
fn a_loss_is_on_record_wherever_its_repair_is_interrupted() {
    let sample = Sample::new();
    let before = mark(&sample.image);
    let slot = sample.root_slot(sample.file, 0);
    sample.flip(slot);
    let mut cut = 0;
    for image in sample.stops_of_repair() {
        // The volume may be mounted as it is, or be repaired again.
        if image.load(slot) == Ok(0) {
            assert_eq!(open(&image).continuity(Some(before)), Continuity::Loss);
            cut += 1;
        }
        repair::<Host>(&image, NOW).unwrap();
        assert_eq!(open(&image).continuity(Some(before)), Continuity::Loss);
    }
    assert!(cut > 0);
}

/// Damages the image, and returns where.
fn damage(image: &Image, blocks: &[Block], random: &mut fastrand::Rng) -> Range<u64> {
    let [block, other] = [(); 2].map(|()| blocks[random.usize(..blocks.len())]);
    let len = [8, 8, 64, 256, BLOCK_SIZE][random.usize(..5)];
    // Most blocks are used from their start.
    let reach = [512, BLOCK_SIZE][random.usize(..2)].max(len);
    let offset = (random.usize(..reach / len) * len) as u64;
    let mut bytes = vec![0; len];
    match random.u8(..3) {
        0 => random.fill(&mut bytes),
        1 => image.read(other.addr() + offset, &mut bytes).unwrap(),
        _ => {}
    }
    image.store(block.addr() + offset, &bytes);
    block.addr().0 + offset..block.addr().0 + offset + len as u64
}

/// `AMFS_DAMAGED_IMAGES` sets how many images it tries.
#[test]
fn files_that_random_damage_does_not_touch_stay_intact() {
    let sample = Sample::new();
    let volume = Volume::<Host>::open(sample.image.clone(), true).unwrap();
    volume.make_writable(2).unwrap();
    let mut random = fastrand::Rng::with_seed(1);
    let crowd = paths(&sample.image)
        .into_iter()
        .filter(|(path, _)| path.starts_with("/crowd/"));
    let files: Vec<Ino> = crowd
        .map(|(_, ino)| ino)
        .step_by(15)
        .chain([sample.file])
        .collect();
    let mut places: BTreeMap<Ino, Vec<Range<u64>>> = BTreeMap::new();
    for &ino in &files {
        let (mut inode, mut bytes) = (
            volume.load(ino).unwrap(),
            vec![0; random.usize(1..3 * BLOCK_SIZE)],
        );
        random.fill(&mut bytes);
        let position = [0, 1 << 22, 1 << 31][random.usize(..3)];
        volume
            .write(
                &volume.reservation(),
                &mut inode,
                position,
                bytes.len(),
                &mut &*bytes,
                NOW,
            )
            .unwrap();
        let place = places.entry(ino).or_default();
        place.push(slot(ino).0..slot(ino).0 + INODE_SIZE);
        let add = |_, pointer: Pointer| {
            place.push(pointer.block().addr().0..(pointer.block() + 1).addr().0)
        };
        volume.walk_content(&inode, add).unwrap();
    }
    let all = (0..sample.image.size() / BLOCK_BYTES).map(Block);
    let used: Vec<Block> = all
        .filter(|block| sample.get::<[u64; 512]>(block.addr()) != [0; 512])
        .collect();

    let mut damaged = 0;
    let images = env::var("AMFS_DAMAGED_IMAGES").map_or(150, |count| count.parse().unwrap());
    for seed in 0..images {
        let (image, mut random) = (sample.image.snapshot(), fastrand::Rng::with_seed(seed));
        let hits: Vec<_> = (0..random.usize(1..12))
            .map(|_| damage(&image, &used, &mut random))
            .collect();
        let is_hit = |place: &Range<u64>| {
            hits.iter()
                .any(|hit| hit.start < place.end && place.start < hit.end)
        };
        let Ok(outcome) = check::<Host>(image.snapshot()).and_then(|report| {
            damaged += u64::from(!report.is_clean());
            repair::<Host>(&image, NOW)
        }) else {
            assert!(
                is_hit(&(0..BLOCK_BYTES)),
                "seed {seed}: only a volume with no superblock is beyond repair"
            );
            continue;
        };
        assert_eq!(outcome.report.findings, [], "seed {seed}");
        let repaired = open(&image);
        for (&ino, _) in places
            .iter()
            .filter(|(_, places)| !places.iter().any(is_hit))
        {
            // With its entry and its bit in the bitmap both gone, nothing leads to an inode.
            let maps =
                Block(sample.get::<Superblock>(SUPERBLOCK.addr()).maps.get()) + Map::Inodes as u64;
            if repaired.load(ino).is_ok() || !is_hit(&(maps.addr().0..(maps + 1).addr().0)) {
                assert!(
                    content(&repaired, ino) == content(&volume, ino),
                    "seed {seed}: {ino:?} changed"
                );
            }
        }
    }
    assert!(damaged > images / 2, "only {damaged} images were damaged");
}
