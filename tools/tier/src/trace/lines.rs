// SPDX-License-Identifier: GPL-2.0

//! The lines of a text that may be gzipped, in UTF-8 or UTF-16, with any system's line ends.

use anyhow::{bail, ensure, Context, Result};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;
use std::io::{BufRead, BufReader, Cursor, Read};

const LONGEST: usize = 64 << 10;

/// Where a signature starts, its bytes, and what to say about such a file.
const OTHER_FORMATS: [(usize, &[u8], &str); 7] = [
    (
        257,
        b"ustar",
        "a tar archive: extract it, and name one trace",
    ),
    (
        0,
        b"PK\x03\x04",
        "a zip archive or a spreadsheet: extract the trace, or save it as CSV",
    ),
    (
        0,
        b"\xfd7zXZ",
        "compressed with xz: pipe it through `xzcat`, and name `-`",
    ),
    (
        0,
        b"\x28\xb5\x2f\xfd",
        "compressed with zstd: pipe it through `zstdcat`, and name `-`",
    ),
    (
        0,
        b"BZh",
        "compressed with bzip2: pipe it through `bzcat`, and name `-`",
    ),
    (
        1,
        b"tae",
        "the binary output of blktrace: pipe `blkparse -i FILE` in, and name `-`",
    ),
    (
        0,
        b"eat\x07",
        "the binary output of blktrace: pipe `blkparse -i FILE` in, and name `-`",
    ),
];

pub struct Lines {
    input: Box<dyn BufRead>,
    /// The number of the line that was returned last.
    pub number: u64,
    follows_return: bool,
}

/// Returns the first bytes of `input`, and a reader that still yields all of it.
fn peek(mut input: Box<dyn Read>) -> Result<(Vec<u8>, Box<dyn Read>)> {
    let mut start = Vec::new();
    input
        .by_ref()
        .take(512)
        .read_to_end(&mut start)
        .context("cannot read line 1")?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(input))))
}

impl Lines {
    pub fn new(input: Box<dyn Read>) -> Result<Self> {
        let (mut start, mut input) = peek(input)?;
        if start.starts_with(b"\x1f\x8b") {
            (start, input) = peek(Box::new(MultiGzDecoder::new(input)))?;
        }
        // Text may hold a signature by chance.
        let is_binary = start.iter().any(|byte| !(b'\t'..=0x7f).contains(byte));
        for (at, signature, advice) in OTHER_FORMATS {
            if is_binary
                && start
                    .get(at..)
                    .is_some_and(|rest| rest.starts_with(signature))
            {
                bail!("it is {advice}");
            }
        }
        let decoded = DecodeReaderBytesBuilder::new()
            .utf8_passthru(true)
            .build(input);
        Ok(Self {
            input: Box::new(BufReader::with_capacity(LONGEST, decoded)),
            number: 0,
            follows_return: false,
        })
    }

    /// The next line, without the space around it.
    pub fn next(&mut self) -> Result<Option<String>> {
        let (mut line, number) = (Vec::new(), self.number + 1);
        loop {
            let buffer = self.input.fill_buf();
            let buffer = buffer.with_context(|| format!("cannot read line {number}"))?;
            if std::mem::take(&mut self.follows_return) && buffer.first() == Some(&b'\n') {
                self.input.consume(1);
                continue;
            }
            if buffer.is_empty() && line.is_empty() {
                return Ok(None);
            }
            let end = buffer.iter().position(|byte| matches!(byte, b'\n' | b'\r'));
            line.extend(&buffer[..end.unwrap_or(buffer.len())]);
            ensure!(
                line.len() <= LONGEST,
                "line {number} has no end: this is no trace in text"
            );
            self.follows_return = end.is_some_and(|end| buffer[end] == b'\r');
            let used = end.map_or(buffer.len(), |end| end + 1);
            self.input.consume(used);
            if end.is_some() || used == 0 {
                self.number = number;
                // Files that were joined have a byte-order mark each, and DOS ends one with ^Z.
                let is_padding = |c: char| c.is_whitespace() || c == '\u{feff}' || c == '\x1a';
                return Ok(Some(
                    String::from_utf8_lossy(&line)
                        .trim_matches(is_padding)
                        .into(),
                ));
            }
        }
    }
}
