// SPDX-License-Identifier: GPL-2.0

//! What blkparse prints around its events: summaries, warnings, and pieces of warnings.
//!
//! blkparse has two buffers for standard output. Events and summaries go through one that is
//! flushed after each line. `Input file ... added` and the start of each warning of `-t`, which
//! has no line end, go through one that is flushed when it is full. So that text is cut at any
//! byte, an event follows the cut on the same line, and the rest comes many lines later.

/// How the lines of the summaries start, and those warnings that do not mean a lost event.
const STARTS: [&str; 24] = [
    "CPU",
    "Total",
    "Read",
    "Write",
    "PC ",
    "IO unplugs",
    "Throughput",
    "Events",
    "Skips",
    INPUT_START,
    "Allocation wait",
    "Dispatch wait",
    "Completion wait",
    "Trace started",
    "discarded traces containing",
    // With `2>&1`, and in a copy of a terminal.
    "merge not found",
    "issue not found",
    "complete not found",
    "sector alias",
    // blktrace's own summary.
    "===",
    "You have",
    "Consider using a larger buffer",
    // Where somebody has shortened the trace.
    "...",
    "[...]",
];

const INPUT_START: &str = "Input file";
const INPUT_END: &str = " added";
/// The [`shape`] of the start of a warning, `(8,16) request 0 + 4096`. A colon follows it.
const WARNING: &str = "(0,0)request0+0";
/// The [`shape`] of what `-v` says about a gap in the sequence numbers.
const GAP: &str = "(0,0):skipping0->0";
/// The longest name of a process, in bytes. It may hold any byte but NUL.
const NAME_MAX: usize = 15;

/// Whether the line is a remark. The caller has made sure that it holds no event.
pub fn is_remark(line: &str) -> bool {
    let line = after_warnings(line);
    STARTS.iter().any(|start| line.starts_with(start))
        || line.ends_with(INPUT_END)
        || INPUT_END.ends_with(line)
        || shape(line) == GAP
}

/// Whether blkparse can have put `text` before an event, on the event's line.
pub fn may_precede_event(text: &str) -> bool {
    // The end of a warning goes to standard error, and has no line end either.
    let text = match text.rsplit_once("confused about ") {
        Some((before, what)) if what.trim_end().ends_with(" time") => before,
        _ => text,
    };
    let cut = after_warnings(text).trim_end();
    WARNING.starts_with(&shape(cut)) || INPUT_START.starts_with(cut) || cut.starts_with(INPUT_START)
}

/// Whether it is `name (pid)` or `name (pid, ...)`, with which `-s` heads a process's figures.
pub fn is_process_heading(line: &str) -> bool {
    line.rsplit_once('(').is_some_and(|(name, pid)| {
        fits_name(name.trim_end()) && matches!(&*shape(pid), "0)" | "0,...)")
    })
}

/// Whether it is the end of an event whose process has a line end in its name.
pub fn is_end_of_name(line: &str) -> bool {
    // An unplug has a count after the name.
    line.rsplit_once(']')
        .is_some_and(|(name, count)| fits_name(name) && matches!(&*shape(count), "" | "0"))
}

pub fn fits_name(text: &str) -> bool {
    text.chars().count() <= NAME_MAX
}

/// Removes the starts of warnings, of which the first may lack its beginning.
fn after_warnings(text: &str) -> &str {
    // A terminal echoes the interrupt that ends a live trace.
    let mut text = text.trim_start_matches("^C");
    while let Some((piece, rest)) = text.split_once(':') {
        if !WARNING.ends_with(&shape(piece)) {
            break;
        }
        text = rest;
    }
    text.trim_start()
}

/// The text without its spaces, and with a zero for each number.
fn shape(text: &str) -> String {
    let zero = |c: char| if c.is_ascii_digit() { '0' } else { c };
    let mut shape: Vec<_> = text.chars().map(zero).collect();
    shape.dedup_by(|a, b| (*a, *b) == ('0', '0'));
    shape.into_iter().filter(|c| !c.is_whitespace()).collect()
}
