//! Plays a record into the explorer's device.

use std::panic::{self, AssertUnwindSafe};

use amfs_core::Media;
use amfs_explorer::{Device, Explorer, Image};
use amfs_host::Host;
use amfs_model::{Durable, Model};
use anyhow::{anyhow, ensure, Context, Result};

use crate::event::Kind;
use crate::record::{Access, Entry, Mark, Record, Site};

/// Does `access`. At the `weakened` site, a flush or a fence does nothing, and a non-temporal store
/// goes through the cache.
fn play(device: &Device, access: &Access, weakened: Option<Site>) {
    <Host>::set_cpu(access.thread);
    match (access.site.kind, weakened == Some(access.site)) {
        (Kind::NonTemporalStore, false) => device.stream(access.at, access.bytes),
        (Kind::NonTemporalStore | Kind::Store, _) => device.store(access.at, access.bytes),
        (Kind::Flush, false) => device.flush(access.at, access.len),
        (Kind::Fence, false) => device.fence(),
        _ => {}
    }
}

/// Fails unless `accesses` turn `initial` into exactly `last`.
pub fn compare<'a>(
    initial: &Image,
    accesses: impl Iterator<Item = &'a Access<'a>>,
    last: &[u8],
) -> Result<()> {
    let device = Device::new(initial.clone());
    accesses.for_each(|access| play(&device, access, None));
    let replayed = device.visible().to_vec();
    ensure!(last.len() == replayed.len(), "the image has another size");
    match replayed.iter().zip(last).position(|(a, b)| a != b) {
        Some(at) => Err(anyhow!("the record does not account for byte {at:#x}")),
        None => Ok(()),
    }
}

/// Tries up to `outcomes` crash states at each fence, and returns how many there were in all.
pub fn explore(
    initial: &Image,
    record: &Record,
    outcomes: usize,
    weakened: Option<Site>,
) -> Result<u64> {
    let device = Device::new(initial.clone());
    let mut model = Model::default();
    let mut explorer = Explorer::new(&device, Durable::of(&model), outcomes, record.workload.seed);
    let mut follow = |model: &Model| violation(|| explorer.follow(&device, Durable::of(model)));
    let mut calls = record.workload.calls().into_iter().enumerate().peekable();
    for entry in &record.entries {
        let next = || "the record has more calls than its workload";
        match entry {
            Entry::Access(access) => play(&device, access, weakened),
            Entry::Mark(Mark::Workload(_)) => follow(&model).context("in the mount")?,
            Entry::Mark(Mark::Call) => {
                let (number, call) = calls.peek().with_context(next)?;
                follow(&model).with_context(|| format!("before call {number}, {call:?}"))?;
            }
            Entry::Mark(Mark::Return) => {
                let (number, call) = calls.next().with_context(next)?;
                model.play(&call);
                follow(&model).with_context(|| format!("call {number}, {call:?}"))?;
            }
        }
    }
    ensure!(
        calls.next().is_none(),
        "the record ends before its workload"
    );
    follow(&model).context("in the unmount")?;
    Ok(explorer.states)
}

/// The explorer and the core's checks report by panicking.
fn violation(check: impl FnOnce()) -> Result<()> {
    let hook = panic::take_hook();
    panic::set_hook(Box::new(|_| {}));
    let outcome = panic::catch_unwind(AssertUnwindSafe(check));
    panic::set_hook(hook);
    outcome.map_err(|payload| {
        let text = payload.downcast_ref::<String>().map(String::as_str);
        let text = text.or(payload.downcast_ref::<&str>().copied());
        let words: Vec<&str> = text.unwrap_or("a panic").split_whitespace().collect();
        anyhow!(words.join(" "))
    })
}
