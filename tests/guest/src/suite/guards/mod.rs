//! What a user without privilege cannot do to the kernel or to other users, and what a lack of
//! memory cannot do to a file.

mod arguments;
mod failures;
pub mod memory;
mod readers;
mod secrets;

use crate::support::runner::Test;

pub const TOPICS: &[&[Test]] = &[
    readers::TESTS,
    secrets::TESTS,
    arguments::TESTS,
    memory::TESTS,
    failures::TESTS,
];
