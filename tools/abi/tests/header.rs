//! Has the C compiler check each number and offset of the Rust view against `fs/uapi/amfs.h`.

use std::io::Write;
use std::mem::{align_of, offset_of, size_of};
use std::process::{Command, Stdio};

use amfs_abi::{
    request, Attributes, Change, Changes, Commit, Continuity, Counters, Defrag, Demote, Direction,
    FileId, FreeSpace, Grow, Heat, HeatList, History, Mark, Move, Section, Sections, Snapshot,
    Tiers, BATCH_FEATURE, COLD_OFFSET, COMMIT_MAX, DEMOTE_MAX, HEAT_MAX, SECTIONS_MAX,
    SNAPSHOT_MAX, SUPER_MAGIC,
};

const HEADER: &str = include_str!("../../../fs/uapi/amfs.h");
const RELEASED: &str = include_str!("../../../tests/released/uapi.txt");

/// The size, the alignment and the offsets of a struct.
macro_rules! layout {
    ($rust:ty, $c:literal: $($field:ident),*) => {
        [
            (concat!("sizeof(struct ", $c, ")"), size_of::<$rust>() as u64),
            (concat!("_Alignof(struct ", $c, ")"), align_of::<$rust>() as u64),
            $((
                concat!("__builtin_offsetof(struct ", $c, ", ", stringify!($field), ")"),
                offset_of!($rust, $field) as u64,
            )),*
        ]
    };
}

/// C expressions, each with the value that Rust believes it has.
fn beliefs() -> Vec<(&'static str, u64)> {
    let mut beliefs = vec![
        ("AMFS_SUPER_MAGIC", SUPER_MAGIC.into()),
        (
            "AMFS_FREE_CLASSES",
            FreeSpace::default().extents.len() as u64,
        ),
        ("AMFS_IOC_MAGIC", request::FBEGIN >> 8),
        ("AMFS_IOC_FBEGIN", request::FBEGIN),
        ("AMFS_IOC_FABORT", request::FABORT),
        ("AMFS_IOC_FEND", request::FEND),
        ("AMFS_IOC_PREFAULT", request::PREFAULT),
        ("AMFS_IOC_FBEGIN_REPEAT", request::FBEGIN_REPEAT),
        ("AMFS_IOC_FBEGIN_ENCLOSING", request::FBEGIN_ENCLOSING),
        ("AMFS_IOC_GET_COUNTERS", request::GET_COUNTERS),
        ("AMFS_IOC_GET_FREE_SPACE", request::GET_FREE_SPACE),
        ("AMFS_IOC_DEFRAG", request::DEFRAG),
        ("AMFS_IOC_COMMIT", request::COMMIT),
        ("AMFS_IOC_GET_ATTRIBUTES", request::GET_ATTRIBUTES),
        ("AMFS_IOC_SET_ATTRIBUTES", request::SET_ATTRIBUTES),
        ("AMFS_IOC_START_BATCH", request::START_BATCH),
        ("AMFS_IOC_COMMIT_BATCH", request::COMMIT_BATCH),
        ("AMFS_IOC_ABORT_BATCH", request::ABORT_BATCH),
        ("AMFS_IOC_GET_BATCH_FEATURES", request::GET_BATCH_FEATURES),
        ("AMFS_BATCH_FEATURE", BATCH_FEATURE.into()),
        ("AMFS_COMMIT_MAX", COMMIT_MAX as u64),
        ("AMFS_ATTRIBUTE_ATOMIC", Attributes::ATOMIC),
        ("AMFS_ATTRIBUTE_PINNED", Attributes::PINNED),
        ("AMFS_IOC_GET_TIERS", request::GET_TIERS),
        ("AMFS_IOC_GET_HEAT", request::GET_HEAT),
        ("AMFS_IOC_MOVE", request::MOVE),
        ("AMFS_IOC_DEMOTE", request::DEMOTE),
        ("AMFS_IOC_GROW", request::GROW),
        ("AMFS_GROW_COLD", Grow::COLD),
        ("AMFS_DEMOTE_MAX", DEMOTE_MAX as u64),
        ("AMFS_IOC_MARK", request::MARK),
        ("AMFS_IOC_GET_CHANGES", request::GET_CHANGES),
        ("AMFS_IOC_GET_HISTORY", request::GET_HISTORY),
        ("AMFS_HISTORY_UNBROKEN", Continuity::Unbroken as u64),
        ("AMFS_HISTORY_FORGOTTEN", Continuity::Forgotten as u64),
        ("AMFS_HISTORY_DIVERGED", Continuity::Diverged as u64),
        ("AMFS_HISTORY_LOSS", Continuity::Loss as u64),
        ("AMFS_IOC_SNAPSHOT", request::SNAPSHOT),
        ("AMFS_COLD_OFFSET", COLD_OFFSET),
        ("AMFS_HEAT_MAX", HEAT_MAX as u64),
        ("AMFS_MOVE_NOWHERE", Direction::Nowhere as u64),
        ("AMFS_MOVE_TO_FAST", Direction::ToFast as u64),
        ("AMFS_MOVE_TO_COLD", Direction::ToCold as u64),
        ("AMFS_SNAPSHOT_MAX", SNAPSHOT_MAX as u64),
        ("AMFS_IOC_GET_SECTIONS", request::GET_SECTIONS),
        ("AMFS_SECTION_ONCE", Section::ONCE.into()),
        ("AMFS_SECTION_REPEATING", Section::REPEATING.into()),
        ("AMFS_SECTION_BATCH", Section::BATCH.into()),
        ("AMFS_SECTION_ATOMIC", Section::ATOMIC.into()),
        ("AMFS_SECTION_ENCLOSING", Section::ENCLOSING.into()),
        ("AMFS_SECTIONS_MAX", SECTIONS_MAX as u64),
    ];
    beliefs.extend(
        layout!(Section, "amfs_section": inode, generation, seconds, kind, pid, bytes, reserved),
    );
    beliefs.extend(layout!(Grow, "amfs_grow": flags, bytes, old_bytes, needed, reserved));
    beliefs.extend(layout!(Sections, "amfs_sections":
        flags, entries, capacity, count, total, reserved));
    beliefs.extend(layout!(Tiers, "amfs_tiers":
        flags, region_bytes, watermark, fast_bytes, fast_free_bytes, cold_bytes, cold_free_bytes,
        cold_device, reads, writes, cold_waits, cold_wait_ns, promoted_bytes, demoted_bytes,
        throttles, cold_errors, reserved));
    beliefs.extend(layout!(Heat, "amfs_heat": inode, generation, offset, serial, reads, writes));
    beliefs.extend(layout!(HeatList, "amfs_heat_list": flags, entries, capacity, count, reserved));
    beliefs.extend(layout!(Move, "amfs_move":
        flags, inode, generation, direction, offset, length, moved, fast_bytes, cold_bytes,
        reserved));
    beliefs.extend(layout!(FileId, "amfs_file_id": inode, generation));
    beliefs.extend(layout!(Demote, "amfs_demote": flags, files, count, moved, reserved));
    beliefs.extend(layout!(Mark, "amfs_mark": flags, uuid, epoch, change, reserved));
    beliefs.extend(layout!(History, "amfs_history": flags, since, now, continuity, reserved));
    beliefs.extend(layout!(Change, "amfs_change": inode, generation, change, size, mode, links));
    beliefs.extend(layout!(Changes, "amfs_changes":
        flags, since, cursor, entries, capacity, count, reserved));
    beliefs.extend(layout!(Snapshot, "amfs_snapshot":
        flags, fd, size, change, mtime_sec, mtime_nsec, reserved));
    beliefs.extend(layout!(Commit, "amfs_commit": flags, fds, count, reserved));
    beliefs.extend(layout!(Attributes, "amfs_attributes": flags, mask, values, reserved));
    beliefs.extend(layout!(Counters, "amfs_counters":
        flags, commits, aborts, faults, pages_copied, bytes_flushed, fences,
        checks_by_bits, checks_by_cache, checks_from_media, reserved));
    beliefs.extend(layout!(FreeSpace, "amfs_free_space":
        flags, window_blocks, peak_window_blocks, reserved, extents, blocks));
    beliefs.extend(layout!(Defrag, "amfs_defrag": flags, offset, length, moved, reserved));
    beliefs
}

#[test]
fn numbers_and_layout_match_the_header() {
    assert_in_header(beliefs());
}

#[test]
fn what_was_released_stays() {
    let parse = |line: &'static str| {
        let (value, expression) = line.split_once(' ').unwrap();
        (expression, u64::from_str_radix(&value[2..], 16).unwrap())
    };
    let released = Vec::from_iter(RELEASED.lines().map(parse));
    // New fields take their place from the reserved ones.
    let is_new =
        |belief: &(&str, u64)| !released.contains(belief) && !belief.0.contains("reserved");
    let line = |(expression, value)| format!("{value:#x} {expression}\n");
    let new = String::from_iter(beliefs().into_iter().filter(is_new).map(line));
    assert_in_header(released);
    assert!(new.is_empty(), "add to tests/released/uapi.txt:\n{new}");
}

fn assert_in_header(values: Vec<(&str, u64)>) {
    let mut source = HEADER.to_owned();
    for (expression, value) in values {
        source += &format!("_Static_assert({expression} == {value}ULL, \"{expression}\");\n");
    }
    let mut compiler = Command::new("cc")
        .args(["-Wall", "-Werror", "-fsyntax-only", "-x", "c", "-"])
        .stdin(Stdio::piped())
        .spawn()
        .expect("this test needs a C compiler named cc");
    let mut input = compiler.stdin.take().unwrap();
    input.write_all(source.as_bytes()).unwrap();
    drop(input);
    assert!(compiler.wait().unwrap().success());
}

#[test]
fn every_constant_of_the_header_is_checked() {
    let beliefs = beliefs();
    let defined: Vec<_> = HEADER
        .lines()
        .filter_map(|line| line.strip_prefix("#define ")?.split_whitespace().next())
        .filter(|name| name.starts_with("AMFS_"))
        .collect();
    assert!(!defined.is_empty());
    for name in defined {
        let known = beliefs.iter().any(|(expression, _)| *expression == name);
        assert!(known, "{name} has no Rust view");
    }
}
