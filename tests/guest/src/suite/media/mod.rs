//! A device that fails, in part or as a whole, and holders that would keep its memory for ever.

pub mod driver;
mod pins;
mod poison;
mod removal;

use crate::support::runner::Test;

pub const TOPICS: &[&[Test]] = &[poison::TESTS, removal::TESTS, pins::TESTS];
