//! Every other interface, on small and on large inputs.
//!
//! A call that changes something is followed by `fsync`, so that all file systems do the same job.

mod extents;
mod metadata;
mod transfers;
mod xattrs;

use crate::plan::{Plan, Setup};

/// How often a round makes a call that takes little time.
const REPEATS: usize = 100;

pub fn plan<'a>(setup: &Setup<'a>) -> Plan<'a> {
    let mut plan = Plan::default();
    for calls in [
        metadata::CALLS,
        xattrs::CALLS,
        extents::CALLS,
        transfers::CALLS,
    ] {
        plan.add_calls(setup, calls);
    }
    plan
}
