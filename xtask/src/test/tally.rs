//! Counting the results that test programs print.

use std::fmt;
use std::ops::AddAssign;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Tally {
    pub passed: usize,
    pub failed: usize,
    pub skipped: usize,
}

impl Tally {
    pub const ONE_PASSED: Self = Self {
        passed: 1,
        failed: 0,
        skipped: 0,
    };

    /// Counts results in TAP, and the summaries that Rust's test harness and pjdfstest print.
    pub fn of(output: &str) -> Self {
        let mut tally = Self::default();
        for line in output.lines() {
            if line.starts_with("test result:") || line.starts_with("Summary:") {
                tally.passed += number_before("passed", line);
                tally.failed += number_before("failed", line);
                tally.skipped += number_before("ignored", line) + number_before("skipped", line);
            } else if line.starts_with("not ok ") {
                tally.failed += 1;
            } else if line.starts_with("ok ") && line.contains("# SKIP") {
                tally.skipped += 1;
            } else if line.starts_with("ok ") {
                tally.passed += 1;
            }
        }
        tally
    }
}

fn number_before(word: &str, line: &str) -> usize {
    let before = line.split_once(word).map_or("", |(before, _)| before);
    let number = before.split_whitespace().next_back();
    number.and_then(|text| text.parse().ok()).unwrap_or(0)
}

impl AddAssign for Tally {
    fn add_assign(&mut self, other: Self) {
        self.passed += other.passed;
        self.failed += other.failed;
        self.skipped += other.skipped;
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{} passed, {} failed", self.passed, self.failed)?;
        if self.skipped > 0 {
            write!(out, ", {} skipped", self.skipped)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_format_is_counted() {
        let count = |output| Tally::of(output).to_string();
        let tap = "1..3\nok 1 a\n# not ok 9 quoted\nnot ok 2 b\nok 3 c # SKIP why\nokay\n";
        assert_eq!(count(tap), "1 passed, 1 failed, 1 skipped");

        let rust = "test result: ok. 3 passed; 0 failed; 1 ignored; 0 measured\n\
                    test result: FAILED. 10 passed; 2 failed; 0 ignored; 0 measured\n";
        assert_eq!(count(rust), "13 passed, 2 failed, 1 skipped");

        let pjdfstest = "Summary: 1 failed, 2 skipped, 30 passed, 0 expected failures, 33 total";
        assert_eq!(count(pjdfstest), "30 passed, 1 failed, 2 skipped");
    }
}
