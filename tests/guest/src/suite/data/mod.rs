//! The data path outside sections: reading through to the media, mappings, and their costs.

mod buffers;
mod coherence;
mod counters;
mod durability;
mod holders;
pub mod huge;
mod mappings;
mod memory_calls;
mod read_through;

use crate::support::runner::Test;

pub const TOPICS: &[&[Test]] = &[
    read_through::TESTS,
    coherence::TESTS,
    mappings::TESTS,
    huge::TESTS,
    memory_calls::TESTS,
    buffers::TESTS,
    holders::TESTS,
    durability::TESTS,
    counters::TESTS,
];
