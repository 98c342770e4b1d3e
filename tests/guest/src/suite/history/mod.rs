//! What replication asks of the module: the inodes that have changed, and committed states.

mod changes;
mod snapshots;

use crate::support::prelude::*;

pub const TOPICS: &[&[Test]] = &[changes::TESTS, snapshots::TESTS];
