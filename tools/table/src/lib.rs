// SPDX-License-Identifier: GPL-2.0

//! Lines up the columns of a table.

#![forbid(unsafe_code)]

use std::io::Write;
use tabwriter::{Alignment, TabWriter};

/// Formats rows in which a tab ends each cell. The first `labels` columns are aligned to the left,
/// and the others to the right. Text after the last tab of a row, such as a path, is not padded.
///
/// ```
/// let rows = ["name\tsize\t", "a\t12345\t", "long name\t6\tpath "];
/// let table = "name        size\n\
///              a          12345\n\
///              long name      6  path \n";
/// assert_eq!(amfs_table::format(1, rows), table);
/// ```
pub fn format(labels: usize, rows: impl IntoIterator<Item = impl AsRef<str>>) -> String {
    // A `TabWriter` has one alignment, so the two sides of the table are aligned separately.
    let rows = Vec::from_iter(rows);
    let (mut left, mut right) = (String::new(), String::new());
    for row in &rows {
        let mut cells = row.as_ref().split_inclusive('\t');
        left.extend(cells.by_ref().take(labels).chain(["\n"]));
        right.extend(cells.chain(["\n"]));
    }
    let (left, right) = (
        align(&left, Alignment::Left),
        align(&right, Alignment::Right),
    );
    let mut table = String::new();
    for (row, (left, right)) in rows.iter().zip(left.lines().zip(right.lines())) {
        table.extend([left, right]);
        // The padding of the last cell is dropped, but the spaces at the end of a path are kept.
        if row.as_ref().ends_with('\t') {
            table.truncate(table.trim_end_matches(' ').len());
        }
        table.push('\n');
    }
    table
}

fn align(text: &str, alignment: Alignment) -> String {
    let mut bytes = Vec::new();
    let mut writer = TabWriter::new(&mut bytes).alignment(alignment);
    let written = writer.write_all(text.as_bytes());
    written
        .and_then(|()| writer.flush())
        .expect("writing to a vector cannot fail");
    String::from_utf8_lossy(&bytes).into_owned()
}
