//! Appends, reads, fills and deletes files, and copies from and to pages that are mapped already.

use std::os::unix::fs::FileExt;
use std::rc::Rc;
use std::time::Instant;

use amfs_abi::PAGE;
use amfs_bench_common::Noise;
use amfs_mapping::Mapping;
use anyhow::{ensure, Result};
use rustix::fs::{fallocate, fstatvfs, syncfs, unlinkat, AtFlags, FallocateFlags};

use super::allocate::Grow;
use super::names::holds;
use super::sizes::MappedFile;
use crate::call::{Call, Place, Round};
use crate::plan::{size_name, Plan, Setup, Work, MIB};

const APPEND: &str = "append 4 KiB, fsync";

/// What a round reads or stores.
const ROUND_BYTES: usize = 16 * MIB;

#[derive(Clone, Copy, PartialEq)]
enum Method {
    Read,
    Load,
    Store,
}

/// A method, the bytes of one operation, and whether they come at random.
const WAYS: [(Method, usize, bool); 7] = [
    (Method::Read, PAGE, false),
    (Method::Read, PAGE, true),
    (Method::Read, MIB, false),
    (Method::Load, PAGE, false),
    (Method::Load, PAGE, true),
    (Method::Store, PAGE, false),
    (Method::Store, PAGE, true),
];

const CALLS: [Call; 3] = [
    Call {
        label: "write 1 MiB into allocated space",
        goal: 1.8,
        start: |place| {
            let (file, count) = (place.create("file")?, 32 * place.times);
            fallocate(&file, FallocateFlags::empty(), 0, (count * MIB) as u64)?;
            let (bytes, path) = (place.noise.slice(0, MIB), place.path.join("file"));
            Round::of(count, move |index| {
                Ok(file.write_all_at(bytes, (index * MIB) as u64)?)
            })?
            .checked(move || {
                ensure!(std::fs::read(path)?.chunks(MIB).all(|piece| piece == bytes));
                Ok(())
            })
        },
    },
    Call {
        label: "delete 128 MiB that has been mapped, syncfs",
        goal: 0.7,
        start: |place| delete(place, true),
    },
    Call {
        label: "delete 128 MiB, until it is free",
        goal: 1.0,
        start: |place| delete(place, false),
    },
];

fn delete(place: Place<'_>, is_mapped: bool) -> Result<Round<'_>> {
    let size = 128 * MIB * place.times;
    let file = place.filled("file", size)?;
    if is_mapped {
        let mapping = Mapping::shared(&file, size)?;
        (0..size)
            .step_by(PAGE)
            .for_each(|offset| _ = mapping.load(offset));
    }
    let check = holds(&place, Vec::new());
    let free = |directory: &_| fstatvfs(directory).map(|it| (it.f_bfree * it.f_frsize) as usize);
    drop(file);
    syncfs(&place.directory)?;
    let (before, start) = (free(&place.directory)?, Instant::now());
    Round::of(1, move |_| {
        unlinkat(&place.directory, "file", AtFlags::empty())?;
        syncfs(&place.directory)?;
        // XFS leaves the freeing to a worker, for which `syncfs` does not wait.
        while !is_mapped && free(&place.directory)? < before + size / 2 {
            ensure!(
                start.elapsed().as_secs() < 60,
                "the space has not come back"
            );
            std::thread::yield_now();
        }
        Ok(())
    })?
    .checked(check)
}

fn label((method, len, is_random): (Method, usize, bool)) -> String {
    let method = match method {
        Method::Read => "read",
        Method::Load => "load",
        Method::Store => "store",
    };
    let order = if is_random {
        "at random"
    } else {
        "in sequence"
    };
    format!("{method} {} {order}", size_name(len))
}

pub fn plan<'a>(setup: &Setup<'a>) -> Result<Plan<'a>> {
    let size = if setup.quick { ROUND_BYTES } else { 250 * MIB };
    let mut plan = Plan::default();
    for target in setup.targets {
        let work = Grow::new(
            target.path("grown"),
            setup.noise.slice(0, PAGE),
            500 * setup.times,
            true,
        );
        plan.add(APPEND, target, work);
        let file = MappedFile::new(target, size, setup.noise)?;
        for (seed, way @ (method, len, is_random)) in (0..).zip(WAYS) {
            let work = Access {
                file: file.clone(),
                noise: setup.noise,
                method,
                is_random,
                rng: fastrand::Rng::with_seed(seed),
                buffer: vec![0; len],
                offsets: Vec::new(),
            };
            // On AMFS a store leaves its page in the page cache, which would distort the other
            // cases.
            plan.add(&label(way), target, work)
                .in_stage((method == Method::Store).into());
        }
    }
    plan.against_peer(APPEND, APPEND)
        .at_least(10.0, "Append and fsync");
    plan.add_calls(setup, &CALLS);
    for way in WAYS {
        let label = label(way);
        let goal = match way {
            (Method::Read, PAGE, _) => 1.1,
            (Method::Read, ..) => 0.95,
            _ => 1.0,
        };
        let title = label[..1].to_uppercase() + &label[1..];
        plan.against_peer(&label, &label).at_least(goal, &title);
    }
    Ok(plan)
}

struct Access<'a> {
    file: Rc<MappedFile>,
    noise: &'a Noise,
    method: Method,
    is_random: bool,
    rng: fastrand::Rng,
    buffer: Vec<u8>,
    offsets: Vec<usize>,
}

impl Work for Access<'_> {
    fn start_round(&mut self) -> Result<usize> {
        let (mapping, len) = (&self.file.mapping, self.buffer.len());
        let (places, count) = (mapping.size() / len, ROUND_BYTES / len);
        let first = self.rng.usize(..=places - count);
        let mut place = |rank| {
            if self.is_random {
                self.rng.usize(..places)
            } else {
                first + rank
            }
        };
        self.offsets = (0..count).map(|rank| place(rank) * len).collect();
        for &offset in &self.offsets {
            match self.method {
                Method::Read => {}
                Method::Load => _ = mapping.load(offset),
                Method::Store => mapping.store(offset, 0),
            }
        }
        Ok(count)
    }

    fn operate(&mut self, index: usize) -> Result<()> {
        let (MappedFile { file, mapping }, offset) = (&*self.file, self.offsets[index]);
        let expected = self.noise.slice(offset, self.buffer.len());
        match self.method {
            Method::Read => file.read_exact_at(&mut self.buffer, offset as u64)?,
            Method::Load => mapping.read(offset, &mut self.buffer),
            Method::Store => mapping.write(offset, expected),
        }
        // Check only the first word, since comparing everything would take as long as the copy.
        let is_right = self.method == Method::Store || self.buffer[..8] == expected[..8];
        ensure!(is_right, "wrong bytes at {offset}");
        Ok(())
    }

    fn check_round(&mut self) -> Result<()> {
        let last = self.offsets[self.offsets.len() - 1];
        if self.method == Method::Store {
            self.file.file.sync_all()?;
            self.file
                .file
                .read_exact_at(&mut self.buffer, last as u64)?;
        }
        ensure!(self.buffer == self.noise.slice(last, self.buffer.len()));
        Ok(())
    }
}
