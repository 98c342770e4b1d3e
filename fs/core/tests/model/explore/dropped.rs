//! The test of the explorer itself.

use std::thread;

use amfs_explorer::sites::{drop_site, Site};

use super::extents::{extents_are_broken_up, extents_are_made};
use super::formatting::explore_mkfs;
use super::growth::{explore_error_record, explore_growth};
use super::operations::{every_operation, repacking};
use super::scenarios::explore_scenarios;
use super::sites;
use super::tiers::{every_operation_on_cold_data, moves};

/// Shows that the explorer can fail, and that no flush or fence is needless.
#[test]
fn every_dropped_flush_or_fence_is_caught() {
    let is_caught = |&site: &Site| {
        let run = move || {
            drop_site(site);
            // No other workload reaches these files, and this one is slow.
            if matches!(site.0, "grow.rs" | "superblock_update.rs") {
                explore_growth();
                return;
            }
            explore_error_record();
            explore_mkfs();
            explore_scenarios(|_| {});
            every_operation();
            repacking();
            moves();
            every_operation_on_cold_data();
            extents_are_made();
            extents_are_broken_up();
        };
        thread::spawn(run).join().is_err()
    };
    let sites = sites::all();
    assert!(sites.len() > 20, "the search for sites is broken");
    let missed: Vec<_> = sites.iter().filter(|site| !is_caught(site)).collect();
    assert!(
        missed.is_empty(),
        "nothing misses the flush or fence at {missed:?}"
    );
    println!("{} sites", sites.len());
}
