//! Moves between the tiers. The model does not change at all.

use amfs_core::tier::{Stage, Tier};
use amfs_core::{Error, Ino, Page};

use crate::ops::{FileOp, Pick};
use crate::world::World;

impl World {
    pub fn move_leaf(&mut self, file: Pick, ino: Ino, from: Page, to: Tier, meanwhile: &[FileOp]) {
        let (volume, mut stage) = (self.volume.clone(), Stage::new().unwrap());
        let survey = |world: &Self| volume.survey(&world.inode(ino), from..from + 512).unwrap();
        let (before, free) = (survey(self), volume.room(to).free);
        let planned = volume.plan_move(&self.inode(ino), from..from + 512, to, &mut stage);
        let transferred = match planned.unwrap().transfer() {
            Err(Error::NoSpace) if free == 0 || (to == Tier::Fast && free < before.cold) => {
                return self.note("no space")
            }
            transferred => transferred.unwrap(),
        };

        meanwhile.iter().for_each(|op| self.change_file(file, op));
        let (open, middle) = (&self.open[&ino], survey(self));
        let (in_section, keeps_blocks) = (
            open.in_section,
            !open.dirty.is_empty() || !open.snapshots.is_empty(),
        );
        let commit = |world: &Self| transferred.commit(&mut world.inode(ino));
        let moved = self.attempt(None, None, commit).unwrap();

        let [before, middle, after] = [before, middle, survey(self)].map(|part| match to {
            Tier::Cold => part.fast,
            Tier::Fast => part.cold,
        });
        assert_eq!(moved, middle - after);
        if meanwhile.is_empty() && !in_section && !keeps_blocks && free >= 1024 {
            assert_eq!(after, 0, "nothing keeps these pages from {to:?}");
        }
        if moved > 0 {
            self.note(if to == Tier::Cold {
                "demotion"
            } else {
                "promotion"
            });
            if in_section {
                self.note("move in a section");
            } else if !meanwhile.is_empty() && moved < before {
                self.note("move overtaken");
            }
        }
    }
}
