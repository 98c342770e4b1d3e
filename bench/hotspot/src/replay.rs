//! Times clients that each send a request as soon as their last is answered.

use amfs_bench_common::median;
use anyhow::{anyhow, Context, Result};
use serde_json::{json, Value};
use std::fs;
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;
use std::time::Instant;

use crate::data::{Buffer, Data};
use crate::workload::Request;

/// The milliseconds that each request took, and whether it was a write.
pub fn replay(data: &Data, requests: &[Request], clients: u16) -> Result<Vec<(f64, bool)>> {
    let next = AtomicUsize::new(0);
    let client = || -> Result<Vec<_>> {
        let (mut times, mut buffer) = (Vec::new(), Buffer::new());
        while let Some(&request) = requests.get(next.fetch_add(1, Ordering::Relaxed)) {
            let time = data.serve(request, &mut buffer)?;
            times.push((time.as_secs_f64() * 1e3, request.is_write));
        }
        Ok(times)
    };
    thread::scope(|scope| {
        let clients: Vec<_> = (0..clients).map(|_| scope.spawn(client)).collect();
        let mut all = Vec::new();
        for client in clients {
            all.extend(
                client
                    .join()
                    .map_err(|_| anyhow!("a client has panicked"))??,
            );
        }
        Ok(all)
    })
}

/// Replays the requests, and reports their times and what `disk` has done meanwhile.
pub fn measure(
    data: &Data,
    requests: &[Request],
    clients: u16,
    disk: Option<&Path>,
) -> Result<Value> {
    let (before, start) = (disk.map(statistics).transpose()?, Instant::now());
    let mut times = replay(data, requests, clients)?;
    let seconds = start.elapsed().as_secs_f64();
    times.sort_by(|a, b| a.0.total_cmp(&b.0));
    let mean = |kinds: &[bool]| {
        let chosen = || times.iter().filter(|time| kinds.contains(&time.1));
        chosen().map(|time| time.0).sum::<f64>() / chosen().count().max(1) as f64
    };
    let mut figures = json!({
        "requests": times.len(),
        "seconds": seconds,
        "mean_ms": mean(&[false, true]),
        "read_mean_ms": mean(&[false]),
        "write_mean_ms": mean(&[true]),
        "median_ms": median(times.iter().map(|time| time.0)),
        "p99_ms": times[times.len() * 99 / 100].0,
    });
    if let (Some(disk), Some(before)) = (disk, before) {
        let after = statistics(disk)?;
        let change = |field: usize| after[field] - before[field];
        figures["disk"] = json!({
            "reads": change(0),
            "read_bytes": change(2) * 512,
            "writes": change(4),
            "written_bytes": change(6) * 512,
            "flushes": change(15),
        });
    }
    Ok(figures)
}

fn statistics(path: &Path) -> Result<[u64; 16]> {
    let text = fs::read_to_string(path).with_context(|| format!("cannot read {path:?}"))?;
    let fields: Vec<_> = text
        .split_whitespace()
        .map_while(|word| word.parse().ok())
        .collect();
    let fields = fields.first_chunk().copied();
    fields.with_context(|| format!("{path:?} is not the stat file of a block device"))
}
