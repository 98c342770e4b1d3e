//! Snapshots, which must go on showing what was committed when they were opened.

use amfs_core::{Ino, Page, Storage, BLOCK_SIZE, MAX_SNAPSHOTS};

use crate::world::World;

impl World {
    pub fn open_snapshot(&mut self, ino: Ino) {
        if self.open[&ino].snapshots.len() == MAX_SNAPSHOTS.into() {
            return;
        }
        let snapshot = self.volume.open_snapshot(&mut self.inode(ino)).unwrap();
        let open = self.open_mut(ino);
        open.snapshots.push((snapshot, open.committed.clone()));
        if open.in_section {
            self.note("snapshot in a section");
        }
    }

    /// Checks and closes the oldest `count`.
    pub fn close_snapshots(&mut self, ino: Ino, count: usize) {
        for _ in 0..count.min(self.open[&ino].snapshots.len()) {
            let (snapshot, expected) = self.open_mut(ino).snapshots.remove(0);
            assert_eq!(
                (snapshot.size, snapshot.mtime),
                (expected.size, expected.mtime)
            );
            let (mut page, end) = (Page(0), Page::after(expected.size));
            let mut written = expected
                .pages
                .iter()
                .filter_map(|(page, bytes)| Some((*page, bytes.as_ref()?)));
            while page < end {
                let run = snapshot.map(page, end.0 - page.0);
                if run.storage == Storage::Hole {
                    page = page + run.pages;
                    continue;
                }
                let mut found = [0; BLOCK_SIZE];
                self.volume
                    .read_snapshot(&snapshot, page.start(), &mut found)
                    .unwrap();
                let is_right = written
                    .next()
                    .is_some_and(|(at, bytes)| at == page && *bytes.0 == found);
                assert!(is_right, "a snapshot of {ino:?} differs at {page:?}");
                page = page + 1;
            }
            assert!(
                written.next().is_none(),
                "a snapshot of {ino:?} lacks a page"
            );
            if expected.pages != self.open[&ino].committed.pages {
                self.note("snapshot outdated");
            }
            self.volume.close_snapshot(&mut self.inode(ino), snapshot);
        }
    }
}
