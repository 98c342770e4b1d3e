//! The volume as a whole: mounting it, filling it, stopping it, and stacking things on it.

mod compat;
mod control;
mod events;
pub mod export;
mod full;
mod grow;
mod monitoring;
mod mounting;
mod read_only;
mod reclaim;
pub mod stacking;

pub use mounting::is_refused;

use crate::support::runner::Test;

pub const TOPICS: &[&[Test]] = &[
    mounting::TESTS,
    read_only::TESTS,
    control::TESTS,
    compat::TESTS,
    full::TESTS,
    reclaim::TESTS,
    stacking::TESTS,
    events::TESTS,
    grow::TESTS,
    monitoring::TESTS,
    export::TESTS,
];
