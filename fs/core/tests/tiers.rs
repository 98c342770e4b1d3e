//! What moves cost, what a failing cold device does to them, and the counts that guide them.

use amfs_core::format::{FANOUT, MIN_BLOCKS};
use amfs_core::tier::{
    Access, Heat, MigrationBuffer, Mismatch, Region, Tier, HEAT_ENTRIES, MAX_PARTS,
};
use amfs_core::{Error, Ino, Inode, Kind, NewInode, Page, Result, Storage, Time, BLOCK_BYTES};
use amfs_explorer::state::Bytes;
use amfs_explorer::{
    add_cold, check_cold, format, fsck, mount, observe, Device, Explorer, Image, Luck, Simulated,
    Volume,
};

const LEAF: usize = (FANOUT * BLOCK_BYTES) as usize;

/// A file of one full leaf, and what it should hold.
struct Subject {
    volume: Volume,
    inode: Inode,
    buffer: MigrationBuffer<Simulated>,
    expected: Vec<u8>,
}

impl Subject {
    fn new() -> Self {
        let device = format(MIN_BLOCKS as usize);
        add_cold(&device, 4 * MIN_BLOCKS);
        let volume = mount(device);
        let new = NewInode {
            mode: Kind::Regular.mode(),
            ..NewInode::default()
        };
        let root = &mut volume.load(volume.root()).unwrap();
        let inode = volume
            .create(&volume.reservation(), root, b"file", &new, Time::default())
            .unwrap();
        let mut subject = Self {
            inode,
            buffer: MigrationBuffer::new().unwrap(),
            expected: vec![0; LEAF],
            volume,
        };
        subject.write(0, LEAF).unwrap();
        subject
    }

    /// A cold leaf with every eighth page written again.
    fn scattered() -> Self {
        let mut subject = Self::new();
        subject.move_to(Tier::Cold).unwrap();
        for page in (0..FANOUT).step_by(8) {
            subject.write(page * BLOCK_BYTES, 4096).unwrap();
        }
        subject
    }

    fn write(&mut self, at: u64, len: usize) -> Result {
        let bytes = Bytes::random(at + len as u64, len).0;
        (self.volume).write(
            &self.volume.reservation(),
            &mut self.inode,
            at,
            len,
            &mut &*bytes,
            Time::default(),
        )?;
        self.expected[at as usize..][..len].copy_from_slice(&bytes);
        Ok(())
    }

    /// Returns how many pages moved, and how many requests that took.
    fn move_to(&mut self, to: Tier) -> Result<(u64, u64)> {
        let (volume, before) = (&self.volume, self.volume.media().cold_requests());
        let mut planned = volume.start_move(to, &mut self.buffer);
        assert!(planned.add(&self.inode, Page(0)..Page(FANOUT))?);
        let moved = planned
            .transfer(&volume.reservation())?
            .commit(&mut self.inode)?;
        Ok((moved, volume.media().cold_requests() - before))
    }

    /// Gives the cold device one new page.
    fn demote_a_page(&mut self) -> Result {
        self.write(0, 4096)?;
        self.move_to(Tier::Cold).map(drop)
    }

    /// Cuts the power. Of what was not durable yet, `percent` survives.
    fn cut_power(&mut self, percent: u8) {
        let image = self.volume.media().after_cut(Luck { percent, seed: 1 });
        self.volume = mount(Device::new(image));
        self.inode = self.volume.load(self.inode.ino()).unwrap();
        self.buffer = MigrationBuffer::new().unwrap();
    }

    fn copy_devices(&self) -> Image {
        self.volume.media().visible()
    }

    fn verify(&self) {
        let mut found = vec![0; LEAF];
        assert_eq!(self.volume.read(&self.inode, 0, &mut found), Ok(LEAF));
        assert!(found == self.expected);
        fsck(&self.volume.media().visible());
    }
}

#[test]
fn a_leaf_goes_cold_with_a_write_of_data_one_of_the_header_and_a_flush() {
    let mut subject = Subject::new();
    let usage = subject.volume.usage();
    assert_eq!(subject.move_to(Tier::Cold), Ok((FANOUT, 3)));
    assert_eq!(subject.volume.usage(), usage);
    subject.verify();
}

#[test]
fn a_promotion_reads_once_and_keeps_the_newer_blocks() {
    let mut subject = Subject::scattered();
    let block = |subject: &Subject| {
        subject
            .volume
            .map_blocks(&subject.inode, Page(8), 1)
            .unwrap()
    };
    let newer = block(&subject);
    assert_eq!(subject.move_to(Tier::Fast), Ok((FANOUT - FANOUT / 8, 1)));
    assert_eq!(block(&subject), newer);
    subject.verify();
}

#[test]
fn scattered_writes_go_back_as_one_extent() {
    let mut subject = Subject::new();
    subject.move_to(Tier::Cold).unwrap();
    for page in (0..FANOUT).step_by(32) {
        subject.write(page * BLOCK_BYTES, 4096).unwrap();
    }
    assert_eq!(subject.move_to(Tier::Cold), Ok((FANOUT / 32, 3)));
    subject.verify();
    // One read for each of the two demotions.
    assert_eq!(subject.move_to(Tier::Fast), Ok((FANOUT, 2)));
    subject.verify();
}

#[test]
fn a_leaf_in_many_pieces_is_written_anew() {
    let mut subject = Subject::scattered();
    assert_eq!(subject.move_to(Tier::Cold), Ok((FANOUT / 8, 4)));
    let run = subject
        .volume
        .map_blocks(&subject.inode, Page(0), FANOUT)
        .unwrap();
    assert!(matches!(run.storage, Storage::Cold(_)) && run.pages == FANOUT);
    subject.verify();
}

#[test]
fn a_failed_request_at_any_point_of_a_move_loses_nothing() {
    for (to, request, moves) in [
        // What cannot be read stays cold, and the rest joins it.
        (Tier::Cold, 0, true),
        (Tier::Cold, 1, false),
        (Tier::Cold, 2, false),
        (Tier::Cold, 3, false),
        (Tier::Fast, 0, false),
    ] {
        let mut subject = Subject::scattered();
        let fast = subject.volume.tier_usage(Tier::Fast);
        subject
            .volume
            .media()
            .fail_cold_requests(request..request + 1);
        let outcome = subject.move_to(to).map(|(moved, _)| moved);
        if moves {
            assert_eq!(outcome, Ok(FANOUT / 8));
        } else {
            assert_eq!(outcome, Err(Error::ColdFailed));
            assert_eq!(subject.volume.tier_usage(Tier::Fast), fast);
            assert!(subject.move_to(to).unwrap().0 > 0);
        }
        subject.verify();
    }
}

#[test]
fn a_copy_of_either_device_from_before_a_demotion_is_refused() {
    let mut subject = Subject::new();
    let new = subject.copy_devices();
    subject.move_to(Tier::Cold).unwrap();
    assert_eq!(check_cold(&subject.volume, &new), Err(Mismatch::Older));
    let (unused, current) = (mount(Device::new(new)), subject.copy_devices());
    assert_eq!(check_cold(&unused, &current), Err(Mismatch::Newer));

    // A promotion, a write and a mount leave the cold device as it is.
    let copy = subject.copy_devices();
    subject.move_to(Tier::Fast).unwrap();
    subject.write(0, 4096).unwrap();
    subject.cut_power(0);
    assert_eq!(check_cold(&subject.volume, &copy), Ok(()));

    subject.demote_a_page().unwrap();
    assert_eq!(check_cold(&subject.volume, &copy), Err(Mismatch::Older));
    let older = mount(Device::new(copy));
    let current = subject.copy_devices();
    assert_eq!(check_cold(&older, &current), Err(Mismatch::Newer));
}

#[test]
fn copies_that_were_used_separately_do_not_match() {
    let subject = Subject::scattered();
    let [first, second] = [5, 6].map(|epoch| {
        let mut copy = Subject::new();
        copy.volume = Volume::open(Device::new(subject.copy_devices()), true).unwrap();
        copy.volume.make_writable(epoch).unwrap();
        copy.inode = copy.volume.load(subject.inode.ino()).unwrap();
        copy.demote_a_page().unwrap();
        copy
    });
    assert!(check_cold(&first.volume, &second.copy_devices()).is_err());
    assert!(check_cold(&second.volume, &first.copy_devices()).is_err());
}

/// The explorer mounts each crash state, and so fails if the cold device is refused in any.
#[test]
fn after_an_unfinished_demotion_no_power_cut_leaves_a_refused_device() {
    const HEADER: u64 = 1;
    const FLUSH: u64 = 2;
    // The device has the old generation or the new one, and the volume cannot know which.
    for (failing, survives) in [
        (HEADER, None),
        (FLUSH, None),
        (FLUSH, Some(0)),
        (FLUSH, Some(100)),
    ] {
        let mut subject = Subject::new();
        subject.move_to(Tier::Cold).unwrap();
        (subject.volume.media()).fail_cold_requests(failing..failing + 1);
        assert_eq!(subject.demote_a_page(), Err(Error::ColdFailed));
        if let Some(percent) = survives {
            subject.cut_power(percent);
        }
        let unfinished = subject.copy_devices();

        let (device, files) = (
            subject.volume.media().clone(),
            observe::volume(&subject.volume),
        );
        let mut explorer = Explorer::new(&device, files.clone(), 4, 1);
        assert_eq!(subject.move_to(Tier::Cold).unwrap().0, 1);
        explorer.follow(&device, files);
        assert!(explorer.states > 20);
        assert_eq!(
            check_cold(&subject.volume, &unfinished),
            Err(Mismatch::Older)
        );
    }
}

#[test]
fn only_a_write_to_a_part_of_a_cold_page_needs_the_device() {
    let mut subject = Subject::new();
    subject.move_to(Tier::Cold).unwrap();
    subject.volume.media().fail_cold_requests(0..1);
    assert_eq!(subject.write(0, 8192), Ok(()));
    assert_eq!(subject.write(8192, 5000), Err(Error::ColdFailed));
    subject.verify();
}

#[test]
fn fallocate_reaches_past_persistent_memory_with_no_request() {
    let mut subject = Subject::new();
    let (volume, bytes) = (&subject.volume, 0..4 * MIN_BLOCKS * BLOCK_BYTES);
    let requests = volume.media().cold_requests();
    volume
        .allocate(
            &volume.reservation(),
            &mut subject.inode,
            bytes,
            false,
            Time::default(),
        )
        .unwrap();
    assert_eq!(subject.inode.attributes().blocks, 4 * MIN_BLOCKS);
    assert_eq!(volume.media().cold_requests(), requests);
    subject.verify();
}

#[test]
fn a_busy_region_is_counted_exactly_amid_more_regions_than_there_are_entries() {
    let heat = Heat::<Simulated>::new().unwrap();
    let region = |ino, index: u64| Region {
        ino: Ino(ino),
        generation: 1,
        offset: index << 21,
    };
    for index in 0..100_000 {
        heat.note(region(100 + index % 50, index), Access::Read);
        if index % 100 == 0 {
            heat.note(region(7, 3), Access::Write);
        }
    }
    let busy = heat
        .entries()
        .find(|entry| entry.region == region(7, 3))
        .unwrap();
    assert_eq!((busy.reads, busy.writes), (0, 1000));
    assert_eq!(heat.entries().count(), HEAT_ENTRIES);
    assert_eq!(
        [true, false, false].map(|cools| heat.warmth(region(7, 3), cools)),
        [1000, 250, 250]
    );
}

#[test]
fn small_files_share_the_requests_of_one_move() {
    let mut subject = Subject::new();
    subject.demote_a_page().unwrap();
    let (volume, now) = (&subject.volume, Time::default());
    let content = |number| Bytes::random(number, (1 + number as usize % 9) * 4096).0;
    let write = |inode: &mut Inode, bytes: &[u8]| {
        let written = volume.write(
            &volume.reservation(),
            inode,
            0,
            bytes.len(),
            &mut &*bytes,
            now,
        );
        assert_eq!(written, Ok(bytes.len()));
    };
    let mut files = Vec::from_iter((0..=MAX_PARTS as u64).map(|number| {
        let new = NewInode {
            mode: Kind::Regular.mode(),
            ..NewInode::default()
        };
        let mut inode = volume
            .create_orphan(&volume.reservation(), &new, now)
            .unwrap();
        write(&mut inode, &content(number));
        inode
    }));

    let mut planned = volume.start_move(Tier::Cold, &mut subject.buffer);
    let fit = files
        .iter()
        .take_while(|inode| planned.add(inode, Page(0)..Page(FANOUT)).unwrap());
    assert_eq!(fit.count(), MAX_PARTS);
    let before = volume.media().cold_requests();
    let mut transferred = planned.transfer(&volume.reservation()).unwrap();
    assert!(volume.media().cold_requests() - before <= 4);

    // The second file changes in place before its commit, and the third is left out.
    write(&mut files[1], b"changed");
    for (number, inode) in (0..).zip(&mut files[..MAX_PARTS]) {
        let (mut expected, mut found) = (content(number).to_vec(), vec![0; 9 * 4096]);
        let pages = expected.len() as u64 / BLOCK_BYTES;
        match number {
            1 => {
                expected[..7].copy_from_slice(b"changed");
                assert_eq!(transferred.commit(inode), Ok(pages - 1));
            }
            2 => transferred.skip(),
            _ => assert_eq!(transferred.commit(inode), Ok(pages)),
        }
        assert_eq!(inode.has_cold_data(), number != 2);
        assert_eq!(volume.read(inode, 0, &mut found), Ok(expected.len()));
        assert!(found.starts_with(&expected), "file {number}");
    }
    drop(transferred);
    fsck(&volume.media().visible());
}
