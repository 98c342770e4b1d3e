//! Tries the states that a crash could leave at each fence: recovers each, runs the checker, and
//! compares it with the model.

use fastrand::Rng;

use crate::device::Device;
use crate::image::Image;
use crate::moment::Moment;
use crate::state::{self, Nodes};
use crate::world::mount;
use crate::{fsck, observe};

/// One crash state in so many is followed by crashes inside its recovery.
const SECOND_CRASH_ODDS: u8 = 16;
const SECOND_CRASH_OUTCOMES: usize = 3;

pub struct Explorer {
    /// What was durable when the running call began.
    before: Nodes,
    /// The most states to try at one fence.
    outcomes: usize,
    rng: Rng,
    /// How many it has tried.
    pub states: u64,
}

impl Explorer {
    pub fn new(device: &Device, durable: Nodes, outcomes: usize, seed: u64) -> Self {
        device.take_moments();
        Self {
            before: durable,
            outcomes,
            rng: Rng::with_seed(seed),
            states: 0,
        }
    }

    /// Follows a call. A crash inside it must leave what was durable before it or `after` it, and a
    /// crash from now on only the latter.
    pub fn follow(&mut self, device: &Device, after: Nodes) {
        let before = std::mem::replace(&mut self.before, after.clone());
        let moments = device.take_moments();
        if moments.is_empty() && before == after {
            return;
        }
        for (fence, moment) in moments.iter().enumerate() {
            self.explore(
                moment,
                &[&before, &after],
                &format!("at fence {fence} of a call"),
            );
        }
        self.explore(&device.now(), &[&after], "after a call");
    }

    fn explore(&mut self, moment: &Moment, allowed: &[&Nodes], when: &str) {
        for survivors in moment.outcomes(self.outcomes, &mut self.rng) {
            let crashes_again = self.rng.u8(..SECOND_CRASH_ODDS) == 0;
            let (found, recovery) = self.recover(moment.image(&survivors), crashes_again);
            if !allowed.contains(&&found) {
                let differences = allowed.iter().map(|state| state::difference(&found, state));
                panic!(
                    "a crash {when} leaves {:#?}",
                    differences.collect::<Vec<_>>()
                );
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
        let found = observe::volume(&mount(device.clone()));
        (found, device.take_moments())
    }
}
