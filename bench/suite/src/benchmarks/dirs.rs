//! Looks up and creates names in a small and in a large directory.

use std::fs::{self, File};
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use anyhow::{ensure, Context, Result};
use rustix::fs::{openat, statat, unlinkat, AtFlags, Mode, OFlags};

use crate::plan::{Plan, Setup, Work};
use crate::target::Mount;

/// A round uses so few names that it hardly changes the size of even the small directory, or how
/// much of it is cached.
const NAMES_PER_ROUND: usize = 500;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Call {
    /// `stat` of a name that is not in the dentry cache, and so has to be found by the file system.
    Lookup,
    Create,
}

const CASES: [(Call, bool); 4] = [
    (Call::Lookup, false),
    (Call::Lookup, true),
    (Call::Create, false),
    (Call::Create, true),
];

fn label(call: Call, after_mount: bool, entries: usize) -> String {
    let call = match call {
        Call::Lookup => "lookup",
        Call::Create => "create",
    };
    let when = if after_mount {
        ", right after mount"
    } else {
        ""
    };
    format!("{call} among {entries}{when}")
}

pub fn plan<'a>(setup: &Setup<'a>) -> Result<Plan<'a>> {
    let sizes @ [small, large] = if setup.quick {
        [2_000, 10_000]
    } else {
        [10_000, 1_000_000]
    };
    let mut plan = Plan::default();
    if !setup.cold {
        plan.skipped
            .push("lookups and the cases right after mount need --cold".into());
    }
    for target in setup.targets {
        let mount = if setup.cold { target.mount()? } else { None };
        if setup.cold && mount.is_none() {
            plan.skipped.push(format!(
                "lookups and remounts on {}: not the mount point of a device",
                target.name
            ));
        }
        for entries in sizes {
            eprintln!("creating {entries} files on {}", target.name);
            let directory = Rc::new(Directory::fill(target.path(&entries.to_string()), entries)?);
            for (seed, (call, after_mount)) in (0..).zip(CASES) {
                if mount.is_some() || (call == Call::Create && !after_mount) {
                    let work = Names {
                        call,
                        directory: directory.clone(),
                        remount: mount.clone().filter(|_| after_mount),
                        rng: fastrand::Rng::with_seed(seed),
                        round: None,
                    };
                    plan.add(&label(call, after_mount, entries), target, work);
                }
            }
        }
    }
    for (call, after_mount) in CASES {
        let larger = &label(call, after_mount, large);
        plan.growth(&label(call, after_mount, small), larger);
        plan.against_peer(larger, larger);
    }
    Ok(plan)
}

struct Directory {
    path: PathBuf,
    /// The inode number of each entry.
    inodes: Vec<u64>,
}

impl Directory {
    fn fill(path: PathBuf, entries: usize) -> Result<Self> {
        fs::create_dir(&path)?;
        let directory = File::open(&path)?;
        let add = |index| Ok(rustix::fs::fstat(create(&directory, &entry_name(index))?)?.st_ino);
        let inodes = (0..entries).map(add).collect::<Result<_>>();
        let inodes = inodes.with_context(|| format!("cannot fill {}", path.display()))?;
        rustix::fs::syncfs(directory)?;
        Ok(Self { path, inodes })
    }
}

pub(super) fn entry_name(index: usize) -> String {
    format!("entry-{index:010}")
}

pub(super) fn create(directory: &File, name: &str) -> rustix::io::Result<OwnedFd> {
    openat(
        directory,
        name,
        OFlags::CREATE | OFlags::EXCL | OFlags::WRONLY,
        Mode::RUSR,
    )
}

struct Names {
    call: Call,
    directory: Rc<Directory>,
    /// The mount to cycle before each round.
    remount: Option<Mount>,
    rng: fastrand::Rng,
    /// Nothing stays open between rounds, when another case may unmount the volume.
    round: Option<Round>,
}

struct Round {
    directory: File,
    /// Each name, and the index of the entry that it was made from.
    names: Vec<(String, usize)>,
    inodes_found: Vec<u64>,
}

impl Names {
    /// Starts a round with different names from all over the directory.
    fn draw(&mut self, directory: &Path) -> Result<()> {
        let stride = self.directory.inodes.len() / NAMES_PER_ROUND;
        let suffix = match self.call {
            Call::Lookup => String::new(),
            Call::Create => format!("-{:08x}", self.rng.u32(..)),
        };
        let indexes = (0..NAMES_PER_ROUND).map(|slot| slot * stride + self.rng.usize(..stride));
        let mut names: Vec<_> = indexes
            .map(|index| (entry_name(index) + &suffix, index))
            .collect();
        self.rng.shuffle(&mut names);
        let inodes_found = vec![u64::MAX; NAMES_PER_ROUND];
        self.round = Some(Round {
            directory: File::open(directory)?,
            names,
            inodes_found,
        });
        Ok(())
    }
}

impl Work for Names {
    fn start_round(&mut self) -> Result<usize> {
        let path = &self.directory.path.clone();
        if let Some(mount) = &self.remount {
            mount.cycle()?;
        } else {
            // Another case may just have remounted the volume: warm it with a round that is not timed.
            self.draw(path)?;
            (0..NAMES_PER_ROUND).try_for_each(|index| self.operate(index))?;
            self.check_round()?;
            if self.call == Call::Lookup {
                fs::write("/proc/sys/vm/drop_caches", "2")
                    .context("cannot drop the dentry cache")?;
            }
        }
        self.draw(path)?;
        Ok(NAMES_PER_ROUND)
    }

    fn operate(&mut self, index: usize) -> Result<()> {
        let round = self.round.as_mut().context("no round is open")?;
        let (name, _) = &round.names[index];
        match self.call {
            Call::Lookup => {
                round.inodes_found[index] = statat(&round.directory, name, AtFlags::empty())?.st_ino
            }
            Call::Create => drop(create(&round.directory, name)?),
        }
        Ok(())
    }

    fn check_round(&mut self) -> Result<()> {
        let round = self.round.take().context("no round is open")?;
        for ((name, index), found) in round.names.iter().zip(round.inodes_found) {
            match self.call {
                Call::Lookup => {
                    let inode = self.directory.inodes[*index];
                    ensure!(found == inode, "{name} led to inode {found}, not {inode}");
                }
                Call::Create => unlinkat(&round.directory, name, AtFlags::empty())
                    .with_context(|| format!("{name} was created and cannot be removed"))?,
            }
        }
        Ok(())
    }
}
