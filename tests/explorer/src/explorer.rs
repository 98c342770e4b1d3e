//! Tries the states that a crash could leave at each fence: recovers each, runs the checker, and
//! compares it with the model.

use amfs_core::{Kind, Page, Platform, Time, BLOCK_SIZE};
use amfs_host::Host;
use fastrand::Rng;

use crate::moment::Moment;
use crate::state::{self, Nodes};
use crate::{fsck, mount, observe, Device, Image, Volume};

const SECOND_CRASH_OUTCOMES: usize = 3;

/// What a workload's model says that a mount should find.
pub trait Expected: Clone + PartialEq {
    /// Says what is wrong with `found`, if anything is.
    fn difference(&self, found: &Nodes) -> Option<String>;
}

impl Expected for Nodes {
    fn difference(&self, found: &Nodes) -> Option<String> {
        state::difference(found, self)
    }
}

pub struct Explorer<E = Nodes> {
    /// What was durable when the running call began.
    before: E,
    /// The most states to try at one fence.
    outcomes: usize,
    /// One crash state in so many is followed by crashes inside its recovery.
    pub second_crash_odds: u8,
    rng: Rng,
    /// How many it has tried.
    pub states: u64,
}

impl<E: Expected> Explorer<E> {
    pub fn new(device: &Device, durable: E, outcomes: usize, seed: u64) -> Self {
        device.take_moments();
        Self {
            before: durable,
            outcomes,
            second_crash_odds: 16,
            rng: Rng::with_seed(seed),
            states: 0,
        }
    }

    /// Follows a call. A crash inside it must leave what was durable before it or `after` it, and a
    /// crash from now on only the latter.
    pub fn follow(&mut self, device: &Device, after: E) {
        let before = std::mem::replace(&mut self.before, after.clone());
        let moments = device.take_moments();
        if moments.is_empty() && before == after {
            return;
        }
        // The machine that recovers has one CPU, however many the workload used.
        let cpu = <Host>::cpu();
        <Host>::set_cpu(0);
        for (fence, moment) in moments.iter().enumerate() {
            self.explore(
                moment,
                &[&before, &after],
                &format!("at fence {fence} of a call"),
            );
        }
        self.explore(&device.now(), &[&after], "after a call");
        <Host>::set_cpu(cpu);
    }

    fn explore(&mut self, moment: &Moment, allowed: &[&E], when: &str) {
        for survivors in moment.outcomes(self.outcomes, &mut self.rng) {
            let crashes_again = self.rng.u8(..self.second_crash_odds) == 0;
            let (found, recovery) = self.recover(moment.image(&survivors), crashes_again);
            let differences = allowed.iter().map(|state| state.difference(&found));
            if let Some(differences) = differences.collect::<Option<Vec<_>>>() {
                panic!("a crash {when} leaves {differences:#?}");
            }
            for moment in recovery {
                for survivors in moment.outcomes(SECOND_CRASH_OUTCOMES, &mut self.rng) {
                    let (again, _) = self.recover(moment.image(&survivors), false);
                    assert_eq!(
                        state::difference(&again, &found),
                        None,
                        "a crash {when} and one in recovery"
                    );
                }
            }
        }
    }

    /// What a mount finds, and if `records`, the moments of that mount.
    fn recover(&mut self, image: Image, records: bool) -> (Nodes, Vec<Moment>) {
        self.states += 1;
        fsck(&image);
        let device = Device::new(image);
        if records {
            device.take_moments();
        }
        let volume = mount(device.clone());
        let (found, moments) = (observe::volume(&volume), device.take_moments());
        extend_files(&volume, &found);
        (found, moments)
    }
}

/// A crash may leave bytes past the end of a file. They must not show when it grows.
fn extend_files(volume: &Volume, nodes: &Nodes) {
    for (&ino, node) in nodes {
        if node.kind() != Kind::Regular {
            continue;
        }
        let mut inode = volume.load(ino).unwrap();
        if !volume.is_tail_zero(&inode).unwrap() {
            let size = node.content.size;
            let end = Page::after(size).start();
            volume
                .truncate(&volume.reservation(), &mut inode, end, Time::default())
                .unwrap();
            let mut tail = [0; BLOCK_SIZE];
            volume.read(&inode, size, &mut tail).unwrap();
            assert!(
                tail == [0; BLOCK_SIZE],
                "after a crash, {ino:?} grows over old bytes at {size}"
            );
        }
    }
}
