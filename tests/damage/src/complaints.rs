//! Prints each kind of damage the first time that it is reported. That shows how far past the
//! checksums the inputs get. `cargo xtask fuzz` collects the lines.

use std::collections::HashSet;
use std::mem::{discriminant, Discriminant};
use std::sync::{LazyLock, Mutex};

use amfs_core::check::Problem;

#[derive(Eq, Hash, PartialEq)]
enum Kind {
    OfParser(&'static str),
    OfChecker(Discriminant<Problem>),
}

pub fn note(problem: &Problem) {
    static SEEN: LazyLock<Mutex<HashSet<Kind>>> = LazyLock::new(Mutex::default);
    let is_new = |kind| SEEN.lock().unwrap().insert(kind);
    match problem {
        Problem::Damaged(damage) => {
            if is_new(Kind::OfParser(damage.what)) {
                eprintln!("complaint: {}", damage.what);
            }
        }
        _ => {
            if is_new(Kind::OfChecker(discriminant(problem))) {
                eprintln!("complaint: {problem}");
            }
        }
    }
}
