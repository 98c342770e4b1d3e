// SPDX-License-Identifier: GPL-2.0

mod fuzz;
mod real_blkparse;

use flate2::write::GzEncoder;
use std::io::{Cursor, Write};

use super::heat_map::Columns;
use super::*;

const HEADER: &str = "Timestamp,Hostname,DiskNumber,Type,Offset,Size,ResponseTime\n";
const MSR: &str = "\
128166372000000000,web,0,Read,3221225472,4096,100
128166372010000000,web,0,Write,3221229568,8192,90
128166373300000000,web,1,Read,0,512,80
";

const BLKPARSE: &str = "\
$ blkparse -t -s -i sda
Input file sda.blktrace.0 added
  8,0    3        1     0.000000000   697  A   W 6291456 + 8 <- (8,1) 6289408
  8,0    3        2     0.000001000   697  Q  WS 6291456 + 8 [Web Content]
  8,0    3        3     0.000002000   697  G  WS 6291456 + 8 [Web Content]
  8,0    3        4     0.000003000   697  P   N [Web Content]
  8,0    3        0     0.000004000     0  m   N cfq697 insert_request
  8,0    3        5     0.000005000   697 UT   N [Web Content] 1
  8,0    3        6     0.000006000   697  D  WS 6291456 + 8 (    4000) [Web Content]
  8,0    3        7     0.000900000     0  C  WS 6291456 + 8 (  894000) [0]
  8,0    1        1     1.000000000   300  Q FWS [jbd2/sda1-8]
  8,0    1        2     1.000100000     0  C  WS 0 [0]
  8,0    1        3     2.000000000   301  Q  DS 4096 + 2048 [fstrim]
  8,0    1        4     3.000000000   302  D   R 36 (12 00 00 00 24 00 ..) [smartd]
^C  8,0    0        1    61.000000000   303  Q  RA 16 + 32 [cat]
cat (303)
 Reads Queued:           1,       16KiB\t Writes Queued:           0,        0KiB
 Allocation wait:        0        \t Allocation wait:         0

CPU0 (sda):
 Read Dispatches:        0,        0KiB\t Write Dispatches:        1,        4KiB
 IO unplugs:             0        \t Timer unplugs:           1
Total (sda):
Throughput (R/W): 0KiB/s / 0KiB/s
Events (sda): 13 entries
Skips: 0 forward (0 -   0.0%)
";

/// For each interval: the disk, the region, its reads and its writes.
type Intervals = Vec<Vec<(u64, u64, u64, u64)>>;

fn stream(
    bytes: impl Into<Vec<u8>>,
    skips: bool,
    each: impl FnMut(u64, &Sample),
) -> Result<Summary> {
    let reader = Reader::new(Box::new(Cursor::new(bytes.into())), skips)?;
    cut(reader, 1 << 30, Duration::from_secs(60), each)
}

fn read(bytes: impl Into<Vec<u8>>) -> Result<Intervals> {
    let flat =
        |(at, counts): &(Region, Counts)| (at.file.number, at.index, counts.reads, counts.writes);
    let mut all = Vec::new();
    stream(bytes, false, |idle, sample| {
        all.extend((0..idle).map(|_| Vec::new()));
        all.push(sample.regions.iter().map(flat).collect())
    })?;
    Ok(all)
}

fn gzip(text: &str) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn msr_reads_the_same_however_it_was_saved() {
    let headed = format!("{HEADER}{MSR}");
    let (first, rest) = MSR.split_once('\n').unwrap();
    let each_line = |change: fn(&str) -> String| headed.lines().map(change).collect::<String>();
    let texts = [
        MSR.into(),
        MSR.replace(",512,", ",512.0,"),
        MSR.trim_end().into(),
        format!("\u{feff}{}", headed.replace('\n', "\r\n")),
        headed.replace('\n', "\r"),
        headed.replace(',', ";"),
        headed.replace(',', "\t"),
        headed.replace(',', " , ").to_uppercase(),
        format!("Traces of the web server\n# by day\n\n{headed},,,,,,\n"),
        format!("{HEADER}{first}\n\u{feff}{HEADER}{rest}"),
        each_line(|line| format!("\"{}\"\n", line.replace(',', "\",\""))),
        each_line(|line| line.rsplit(',').collect::<Vec<_>>().join(",") + "\n"),
        each_line(|line| format!("7,{line},\n")),
    ];
    let utf16 = format!("\u{feff}{headed}")
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    let joined = [gzip(&format!("{first}\n")), gzip(rest)].concat();
    for bytes in texts
        .map(String::into_bytes)
        .into_iter()
        .chain([utf16, gzip(MSR), joined])
    {
        let expected = [vec![(0, 3, 1, 1)], vec![], vec![(1, 0, 1, 0)]];
        assert_eq!(
            read(bytes.clone()).unwrap(),
            expected,
            "{}",
            bytes.escape_ascii()
        );
    }
}

#[test]
fn blkparse_counts_each_read_and_write_once() {
    let expected = [vec![(0, 3, 0, 1)], vec![(0, 0, 1, 0)]];
    assert_eq!(read(BLKPARSE).unwrap(), expected);
    assert_eq!(
        read(gzip(&BLKPARSE.replace('\n', "\r\n"))).unwrap(),
        expected
    );
}

#[test]
fn a_filtered_blkparse_counts_the_earliest_stage_that_it_has() {
    for (without, stage) in [(&[" Q "][..], "D"), (&[" Q ", " D "], "C")] {
        let kept = BLKPARSE
            .lines()
            .filter(|line| !without.iter().any(|word| line.contains(word)));
        let summary = stream(kept.collect::<Vec<_>>().join("\n"), false, |_, _| {}).unwrap();
        assert_eq!(summary.format, format!("blkparse, {stage} events"));
        assert_eq!((summary.reads, summary.writes), (0, 1));
    }
}

/// A line as blkparse pads it.
fn event(major: u32, time: &str, action: &str) -> String {
    format!("{major:3},0    0        1 {time:>15}   100 {action:>2}   R 8 + 8 [cat]\n")
}

#[test]
fn each_disk_counts_the_earliest_stage_that_it_has() {
    let queued = ["Q", "D", "C"].map(|action| event(253, "0.0", action));
    let issued = ["C", "D", "D", "C"].map(|action| event(8, "1.0", action));
    let trace =
        queued.concat().repeat(blkparse::LOOKAHEAD) + &issued.concat() + &event(8, "1.0", "D");
    let summary = stream(trace, false, |_, _| {}).unwrap();
    assert_eq!(summary.format, "blkparse, Q and D events");
    assert_eq!(summary.reads, blkparse::LOOKAHEAD as u64 + 3);
}

#[test]
fn blkparse_may_cut_its_other_text_anywhere_with_an_event() {
    let other = "Input file a:1.blktrace.10 added\nInput file sda.blktrace.11 added\n\
                 (259,0) request 123456 + 4096: (8,16) request 0 + 512: ";
    for at in 0..=other.len() {
        for major in [8, 65, 259] {
            for warning in ["", "confused about dispatch time"] {
                let (event, (before, after)) = (event(major, "0.0", "Q"), other.split_at(at));
                let trace = format!("{before}{warning}{event}{after}");
                let summary = stream(trace.clone(), false, |_, _| {}).expect(&trace);
                assert_eq!((summary.reads, summary.skipped_lines), (1, 0), "{trace}");
                assert_eq!(summary.disks[0].name, format!("{major},0"), "{trace}");
            }
        }
    }
}

#[test]
fn idle_millennia_are_counted_and_not_walked() {
    let trace = format!("0,web,0,Read,0,512,1\n{},web,0,Read,0,512,1\n", i64::MAX);
    let (mut columns, mut calls) = (Columns::new(4), 0);
    let summary = stream(trace, false, |idle, sample| {
        columns.add(idle, sample);
        calls += 1;
    })
    .unwrap();
    assert_eq!((calls, summary.intervals), (2, 15_372_286_729));
    assert!(columns.draw(&summary, 1).to_string().ends_with("|@  @|\n"));
}

#[test]
fn a_request_that_is_a_little_late_joins_its_own_interval() {
    let line = |seconds: u64| format!("{},web,0,Read,0,512,1\n", seconds * 10_000_000);
    let trace = [1000, 990, 1070, 1059, 1130].map(line).concat();
    let reads: Vec<_> = read(trace)
        .unwrap()
        .iter()
        .map(|regions| regions[0].2)
        .collect();
    assert_eq!(reads, [1, 2, 1, 1]);
}

#[test]
fn what_cannot_be_read_is_named_with_its_line() {
    let msr = |from, to| MSR.replace(from, to).into_bytes();
    let blkparse = |from, to| BLKPARSE.replace(from, to).into_bytes();
    for (bytes, expected) in [
        (
            msr("128166372010000000", "#VALUE!"),
            "line 2: the timestamp",
        ),
        (msr("Write", "Trim"), "line 2: the type \"Trim\""),
        (msr("3221229568", "-8"), "line 2: the offset \"-8\""),
        (
            msr("3221229568", "3,221,229,568"),
            "has 10 fields rather than 7",
        ),
        (msr("3221229568", "\x1b[2J"), "\\u{1b}[2J"),
        (msr(",0,512,80", ""), "line 3: "),
        (
            msr("128166372010000000", "1.28166E+17"),
            "spreadsheets round",
        ),
        (
            msr("128166373300000000", "128166371300000000"),
            "line 3: the time goes back by 71 s",
        ),
        (
            msr("128166372010000000", "928166372010000000"),
            "line 3: the time goes back by 79999999871 s from that of line 2",
        ),
        (msr("web,0,Read", "web"), "line 1: "),
        (blkparse("16 + 32 [cat]", "16 +"), "line 15: "),
        (
            blkparse("61.000000000", "noon"),
            "line 15: the time \"noon\"",
        ),
        (blkparse("CPU0 (sda):", "Segmentation fault"), "line 20: "),
        (blkparse("CPU0 (sda):", "Killed"), "line 20: "),
        (blkparse("CPU0 (sda):", "Bad magic 0"), "line 20: "),
        (blkparse("CPU0 (sda):", "  8,0"), "line 20: "),
        (blkparse("^C", "  8,0    0 "), "line 15: "),
        (blkparse("^C", "Read this first"), "line 15: "),
        (blkparse("16 + 32", "16+32"), "line 15: "),
        (blkparse("Q  RA", "q  RA"), "line 15: \"q\" is no action"),
        (b"Dear diary\n".into(), "line 1: \"Dear diary\" is neither"),
        (HEADER.into(), "no reads or writes"),
        (Vec::new(), "no reads or writes"),
        (vec![b'x'; 200_000], "line 1 has no end"),
        (gzip(MSR)[..40].into(), "cannot read line 1"),
        (b"\x07tae\0\0\0\0".into(), "blkparse -i"),
    ] {
        let error = format!("{:#}", read(bytes).unwrap_err());
        assert!(error.contains(expected), "{error} lacks {expected}");
    }
}

#[test]
fn bad_lines_can_be_skipped_and_are_counted() {
    let summary = stream(MSR.replace("Write", "Trim"), true, |_, _| {}).unwrap();
    assert_eq!(
        (summary.reads, summary.writes, summary.skipped_lines),
        (2, 0, 1)
    );
}

#[test]
fn the_heat_map_halves_its_columns_to_fit() {
    let line = |minute: u64| {
        format!(
            "{},web,0,Read,{},512,1\n",
            minute * 600_000_000,
            minute << 30
        )
    };
    let mut columns = Columns::new(3);
    let summary = stream(
        (0..9).map(line).collect::<String>(),
        false,
        |idle, sample| columns.add(idle, sample),
    );
    let drawn = columns.draw(&summary.unwrap(), 3).to_string();
    let expected = "A row is 3.00 GiB, a column 240 s, and .:-=+*#%@ are 1 to 3 requests.
web_0
        0 B |@  |
   3.00 GiB |-* |
   6.00 GiB | *-|
";
    assert_eq!(drawn, expected);
}
