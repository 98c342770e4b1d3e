// SPDX-License-Identifier: GPL-2.0

//! Requests by place and time, in a space that does not grow with the trace's length.

use indicatif::HumanBytes;
use serde::Serialize;
use std::collections::HashMap;
use std::fmt;

use super::Summary;
use crate::policy::{Region, Sample};

/// From no request to the most.
const SHADES: &[u8] = b" .:-=+*#%@";

/// When the columns run out, each pair of them becomes one.
pub struct Columns {
    columns: Vec<HashMap<Region, u64>>,
    most: usize,
    intervals_each: u64,
    intervals: u64,
}

impl Columns {
    pub fn new(most: usize) -> Self {
        Self {
            columns: Vec::new(),
            most,
            intervals_each: 1,
            intervals: 0,
        }
    }

    /// Adds `idle` intervals without requests, and then that of `sample`.
    pub fn add(&mut self, idle: u64, sample: &Sample) {
        self.intervals += idle;
        while self.intervals / self.intervals_each >= self.most as u64 {
            self.columns = self.columns.chunks(2).map(merged).collect();
            self.intervals_each *= 2;
        }
        let at = (self.intervals / self.intervals_each) as usize;
        self.columns.resize_with(at + 1, HashMap::new);
        for &(region, counts) in &sample.regions {
            *self.columns[at].entry(region).or_default() += counts.sum();
        }
        self.intervals += 1;
    }

    /// The requests of the whole trace.
    pub fn totals(&self) -> HashMap<Region, u64> {
        merged(&self.columns)
    }

    /// Each disk gets its share of about `rows` rows, and at least one.
    pub fn draw(&self, summary: &Summary, rows: u64) -> HeatMap {
        let regions_each = summary.regions().div_ceil(rows);
        let (mut rows, mut firsts) = (Vec::new(), Vec::new());
        for disk in &summary.disks {
            firsts.push(rows.len());
            rows.extend((0..disk.regions.div_ceil(regions_each)).map(|row| Row {
                disk: disk.name.clone(),
                offset: row * regions_each * summary.region_bytes,
                requests: vec![0; self.columns.len()],
            }));
        }
        for (at, column) in self.columns.iter().enumerate() {
            for (region, requests) in column {
                let row =
                    firsts[region.file.number as usize] + (region.index / regions_each) as usize;
                rows[row].requests[at] += requests;
            }
        }
        HeatMap {
            column_seconds: self.intervals_each as f64 * summary.interval_seconds,
            row_bytes: regions_each.saturating_mul(summary.region_bytes),
            rows,
        }
    }
}

fn merged(columns: &[HashMap<Region, u64>]) -> HashMap<Region, u64> {
    let mut sum = HashMap::new();
    for (&region, requests) in columns.iter().flatten() {
        *sum.entry(region).or_default() += requests;
    }
    sum
}

#[derive(Serialize)]
pub struct HeatMap {
    column_seconds: f64,
    row_bytes: u64,
    rows: Vec<Row>,
}

#[derive(Serialize)]
struct Row {
    disk: String,
    offset: u64,
    requests: Vec<u64>,
}

impl fmt::Display for HeatMap {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let most = self.rows.iter().flat_map(|row| &row.requests).max();
        let (most, size) = (most.copied().unwrap_or(0), HumanBytes(self.row_bytes));
        let (seconds, shades) = (self.column_seconds, SHADES[1..].escape_ascii());
        writeln!(
            out,
            "A row is {size}, a column {seconds} s, and {shades} are 1 to {most} requests."
        )?;
        let shade = |&requests: &u64| {
            let level = (requests * (SHADES.len() as u64 - 1)).div_ceil(most.max(1));
            char::from(SHADES[level as usize])
        };
        for disk in self.rows.chunk_by(|a, b| a.disk == b.disk) {
            writeln!(out, "{}", disk[0].disk)?;
            for row in disk {
                let cells: String = row.requests.iter().map(shade).collect();
                writeln!(out, "{:>11} |{cells}|", HumanBytes(row.offset).to_string())?;
            }
        }
        Ok(())
    }
}
