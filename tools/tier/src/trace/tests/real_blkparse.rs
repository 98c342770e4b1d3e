// SPDX-License-Identifier: GPL-2.0

//! Writes traces as the kernel does, and reads what the `blkparse` in `PATH` makes of them.

use std::io::Cursor;
use std::process::Command;
use std::{env, fs};

use super::super::{Reader, Request};
use super::stream;

/// The actions of `linux/blktrace_api.h`, with their categories in the upper half.
const QUEUE: u32 = 1 | 1 << 20;
const BACK_MERGE: u32 = 2 | 1 << 20;
const FRONT_MERGE: u32 = 3 | 1 << 20;
const GET_REQUEST: u32 = 4 | 1 << 20;
const SLEEP: u32 = 5 | 1 << 20;
const REQUEUE: u32 = 6 | 1 << 21;
const ISSUE: u32 = 7 | 1 << 22;
const COMPLETE: u32 = 8 | 1 << 23;
const PLUG: u32 = 9 | 1 << 20;
const UNPLUG: u32 = 10 | 1 << 20;
const UNPLUG_TIMER: u32 = 11 | 1 << 20;
const INSERT: u32 = 12 | 1 << 20;
const SPLIT: u32 = 13;
const BOUNCE: u32 = 14;
const REMAP: u32 = 15 | 1 << 20;
const DRIVER_DATA: u32 = 17 | 1 << 30;
const PROCESS: u32 = 1 << 26;
const MESSAGE: u32 = 2 | 1 << 26;
/// What may be added to an action.
const CGROUP: u32 = 1 << 8;
const READ: u32 = 1 << 16;
const WRITE: u32 = 1 << 17;
const FLUSH: u32 = 1 << 18;
const SYNC: u32 = 1 << 19;
const FS: u32 = 1 << 24;
const PASSTHROUGH: u32 = 1 << 25;
const AHEAD: u32 = 1 << 27;
const META: u32 = 1 << 28;
const DISCARD: u32 = 1 << 29;
const FUA: u32 = 1 << 31;

const SECOND: u64 = 1_000_000_000;
/// The kernel's clock when a trace starts.
const START: u64 = 1000 * SECOND;
const NAMES: [&[u8]; 11] = [
    b"fio",
    b"Web Content",
    b"",
    b"a + 5",
    b"(sd-pam)",
    b"] [",
    b"8,0 1 2 3 4 Q R",
    b"\xff\xfe\x1b[2J",
    b"two\nlines",
    b"a\r\n8,0 1\n\nb",
    b"Reads (12)",
];

/// A `struct blk_io_trace`, and the data that follows it.
#[derive(Clone, Copy, Default)]
struct Event<'a> {
    time: u64,
    sector: u64,
    bytes: u32,
    action: u32,
    pid: u32,
    cpu: u32,
    data: &'a [u8],
}

/// The files of one disk.
struct Trace {
    major: u32,
    /// For each CPU, its last sequence number and its file.
    cpus: Vec<(u32, Vec<u8>)>,
    /// All events in the order of their writing, as `blktrace -o -` gives them.
    piped: Vec<u8>,
}

impl Trace {
    fn new(major: u32, cpus: usize) -> Self {
        Self {
            major,
            cpus: vec![(0, Vec::new()); cpus],
            piped: Vec::new(),
        }
    }

    fn add(&mut self, event: Event) {
        let (sequence, file) = &mut self.cpus[event.cpu as usize];
        *sequence += u32::from(event.action & PROCESS == 0);
        let fields: [&[u8]; 12] = [
            &0x6561_7407_u32.to_ne_bytes(),
            &sequence.to_ne_bytes(),
            &event.time.to_ne_bytes(),
            &event.sector.to_ne_bytes(),
            &event.bytes.to_ne_bytes(),
            &event.action.to_ne_bytes(),
            &event.pid.to_ne_bytes(),
            &(self.major << 20).to_ne_bytes(),
            &event.cpu.to_ne_bytes(),
            &0_u16.to_ne_bytes(),
            &(event.data.len() as u16).to_ne_bytes(),
            event.data,
        ];
        file.extend(fields.concat());
        self.piped.extend(fields.concat());
    }

    /// What the shell `command` prints beside the files `disk.blktrace.CPU` and `piped`.
    fn print(&self, command: &str) -> Vec<u8> {
        let directory = tempfile::tempdir().unwrap();
        for (cpu, (_, file)) in self.cpus.iter().enumerate() {
            fs::write(directory.path().join(format!("disk.blktrace.{cpu}")), file).unwrap();
        }
        fs::write(directory.path().join("piped"), &self.piped).unwrap();
        let mut shell = Command::new("sh");
        let output = shell.args(["-c", command]).current_dir(&directory).output();
        let output = output.unwrap();
        assert!(
            output.status.success(),
            "`{command}` needs the package blktrace: {}: {}",
            output.status,
            output.stderr.escape_ascii()
        );
        output.stdout
    }
}

/// A trace with every action and every kind of request, and the reads and writes that it queues.
/// It has so many CPUs and requests that blkparse's second buffer fills with either of its texts.
fn workload(major: u32) -> (Trace, Vec<Request>) {
    let (mut trace, mut queued) = (Trace::new(major, 150), Vec::new());
    let mut time = START;
    for turn in 0..300 {
        let kinds = [READ, WRITE, READ | AHEAD, WRITE | FLUSH | FUA | SYNC | META];
        let kind = kinds[turn % kinds.len()] | FS;
        let base = Event {
            sector: turn as u64 * 1_234_560,
            bytes: 4096,
            pid: 100 + (turn % NAMES.len()) as u32,
            cpu: (turn % trace.cpus.len()) as u32,
            ..Event::default()
        };
        queued.push(Request {
            nanoseconds: (time - START).into(),
            disk: format!("{major},0"),
            is_write: kind & WRITE != 0,
            offset: base.sector * 512,
        });
        let name = [NAMES[turn % NAMES.len()], &[0; 16]].concat();
        trace.add(Event {
            action: PROCESS,
            data: &name[..16],
            ..base
        });
        let mut add = |action, bytes, data: &[u8]| {
            trace.add(Event {
                time,
                action,
                bytes,
                data,
                ..base
            });
            time += SECOND / 8;
        };
        for action in [QUEUE, ISSUE, COMPLETE] {
            add(action | kind, 4096, &[]);
        }
        if turn >= NAMES.len() {
            continue;
        }
        for action in [
            GET_REQUEST,
            INSERT,
            SLEEP,
            BACK_MERGE,
            FRONT_MERGE,
            BOUNCE,
            REQUEUE,
        ] {
            add(action | kind, 4096, &[]);
        }
        for action in [PLUG, UNPLUG, UNPLUG_TIMER] {
            add(action, 0, &1_u64.to_be_bytes());
        }
        add(SPLIT | kind, 2048, &4_u64.to_be_bytes());
        let device = (major << 20).to_be_bytes();
        add(
            REMAP | kind,
            4096,
            &[device, device, [0; 4], [1; 4]].concat(),
        );
        add(DRIVER_DATA, 0, b"data");
        add(MESSAGE, 0, b"8,0 0 1 0.0 1 Q R 0 + 8 [quoted]\n");
        add(
            MESSAGE | CGROUP,
            0,
            b"\x2b\x1a\0\0\0\0\0\0bfq7S add_request",
        );
        for action in [QUEUE, ISSUE, COMPLETE] {
            add(action | FS | WRITE | FLUSH | SYNC, 0, &[]);
            add(action | FS | WRITE | DISCARD, 1 << 20, &[]);
            add(action | PASSTHROUGH | READ, 512, b"\x12\0\0\0\x24\0");
            add(action | PASSTHROUGH | WRITE, 4096, &[]);
        }
    }
    (trace, queued)
}

/// The requests of a text in which no line may be skipped.
fn requests(text: &[u8], what: &str) -> Vec<Request> {
    let mut reader = Reader::new(Box::new(Cursor::new(text.to_vec())), false).expect(what);
    let all = std::iter::from_fn(|| reader.next().expect(what));
    let all = all.map(|(_, request)| request).collect();
    assert_eq!(reader.skipped, 0, "{what}");
    all
}

#[test]
fn every_queued_request_is_read_whatever_the_flags() {
    // The longer major number fills its columns, so it touches any text that was cut before it.
    for major in [8, 259] {
        let (trace, queued) = workload(major);
        for flags in ["", "-t", "-s", "-q", "-s -h", "-t -s -v", "-t -v 2>&1"] {
            for input in ["-i disk", "-i - < piped"] {
                let command = format!("blkparse {input} {flags}");
                let found = requests(&trace.print(&command), &command);
                assert_eq!(found, queued, "{command}");
            }
        }
    }
}

#[test]
fn a_later_stage_stands_in_for_those_that_are_filtered_out() {
    let (trace, queued) = workload(8);
    let places = |requests: &[Request]| -> Vec<_> {
        let place = |request: &Request| (request.offset, request.is_write);
        requests.iter().map(place).collect()
    };
    for filter in ["-a issue -a complete", "-a complete"] {
        let text = trace.print(&format!("blkparse -i disk {filter}"));
        assert_eq!(places(&requests(&text, filter)), places(&queued));
    }
}

/// What version 1.3 prints for the workload. Version 1.2, which many hosts have, prints no cgroups
/// and no pieces of warnings. `AMFS_RECORD_BLKPARSE=1` writes the file again.
pub const RECORDED: &[u8] = include_bytes!("blkparse-1.3.txt.gz");

#[test]
fn the_recorded_output_of_version_1_3_is_read() {
    let (trace, queued) = workload(259);
    if env::var_os("AMFS_RECORD_BLKPARSE").is_some() {
        let command = "blkparse -V | grep -qF 1.3. && blkparse -i disk -t -s -q | gzip -9n";
        let path = "src/trace/tests/blkparse-1.3.txt.gz";
        return fs::write(path, trace.print(command)).unwrap();
    }
    assert_eq!(requests(RECORDED, "the recorded output"), queued);
}

#[test]
fn an_event_before_the_start_is_counted_or_named() {
    // An interrupt can put an earlier event after a later one in the buffer of a CPU.
    let trace = |last: u64| {
        let mut trace = Trace::new(8, 1);
        for time in [
            START,
            START + SECOND,
            START - SECOND / 2,
            START + last * SECOND,
        ] {
            trace.add(Event {
                time,
                bytes: 4096,
                action: QUEUE | FS | READ,
                ..Event::default()
            });
        }
        trace
    };
    // From a pipe, blkparse takes the start from its first batch, and sorts a wrapped time last.
    let piped = "blkparse -b 2 -i - < piped";
    for (last, command, expected) in [
        (100, "blkparse -i disk", (4, 0, 100.5)),
        (10, piped, (4, 0, 10.5)),
        (100, piped, (3, 1, 100.0)),
    ] {
        let text = trace(last).print(command);
        assert!(String::from_utf8_lossy(&text).contains(" 1266874889.209551616 "));
        let summary = stream(text, false, |_, _| {}).unwrap();
        let seconds = (summary.seconds * 1e3).round() / 1e3;
        let found = (summary.reads, summary.skipped_lines, seconds);
        assert_eq!(found, expected, "{command}");
    }
}
