//! Runs the core against the model of `tests/model`: random operations, and crash exploration.

mod explore;
mod random;
mod workloads;

use std::env;

/// The number in an environment variable, if it is set.
fn setting(variable: &str) -> Option<u64> {
    let text = env::var(variable).ok()?;
    let number = text.parse();
    Some(number.unwrap_or_else(|_| panic!("{variable} is not a number")))
}
