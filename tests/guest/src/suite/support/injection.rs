//! Makes one chosen allocation or user copy of this process fail. Only the debug kernel can.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;

use super::files::open;
use super::outcome::Outcome;

const COUNTDOWN: &str = "/proc/self/fail-nth";

/// Nothing fails until a countdown runs out. These let that be any allocation, and keep it quiet.
const SETTINGS: &[(&str, &str)] = &[
    ("failslab/ignore-gfp-wait", "N"),
    ("failslab/verbose", "0"),
    ("fail_page_alloc/ignore-gfp-wait", "N"),
    ("fail_page_alloc/ignore-gfp-highmem", "N"),
    ("fail_page_alloc/min-order", "0"),
    ("fail_page_alloc/verbose", "0"),
    ("fail_usercopy/verbose", "0"),
];

/// Why nothing can be made to fail, if that is so.
pub fn obstacle() -> Option<&'static str> {
    let reason = "this kernel has no fault injection: use `cargo xtask --debug`";
    (!Path::new(COUNTDOWN).exists()).then_some(reason)
}

/// The countdown of the process that made it, which had to be root then.
pub struct Injector(File);

impl Injector {
    pub fn new() -> Outcome<Self> {
        for (name, value) in SETTINGS {
            fs::write(format!("/sys/kernel/debug/{name}"), value)?;
        }
        Ok(Self(open(COUNTDOWN)?))
    }

    /// Runs `body` so that the `nth` of its allocations and copies fails, counted from 1. Also tells
    /// whether it got that far.
    pub fn failing<T>(&self, nth: u32, body: impl FnOnce() -> T) -> Outcome<(T, bool)> {
        self.0.write_all_at(nth.to_string().as_bytes(), 0)?;
        let result = body();
        // These calls make copies too. One that fails has used up the countdown.
        let mut left = [0; 2];
        let has_struck = self.0.read_at(&mut left, 0).is_ok() && left == *b"0\n";
        let _ = self.0.write_at(b"0", 0);
        Ok((result, has_struck))
    }
}
