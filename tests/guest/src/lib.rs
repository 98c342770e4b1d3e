//! What the guest tests and the exerciser share: making bytes, comparing them, and moving them out
//! of the page cache.

use std::io;
use std::os::fd::{AsFd, AsRawFd};

use amfs_abi::PAGE;

/// Bytes that depend only on `seed`. A block that lands in the wrong place never matches.
pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Puts `bytes` at `offset` as a write would, growing `content` with zeros where it has to.
pub fn overlay(content: &mut Vec<u8>, offset: usize, bytes: &[u8]) {
    let end = offset + bytes.len();
    content.resize(content.len().max(end), 0);
    content[offset..end].copy_from_slice(bytes);
}

/// Says briefly how two runs of bytes differ, if they do. Both start at file offset `base`.
pub fn difference(base: usize, found: &[u8], expected: &[u8]) -> Option<String> {
    if found == expected {
        return None;
    }
    if found.len() != expected.len() {
        let (found, expected) = (found.len(), expected.len());
        return Some(format!("found {found} bytes, expected {expected}"));
    }
    let differs = |&index: &usize| found[index] != expected[index];
    let first = (0..found.len()).find(differs)?;
    let last = (0..found.len()).rfind(differs)?;
    let sample = first..found.len().min(first + 8);
    Some(format!(
        "bytes {}..={} (pages {}..={}) differ: found {:02x?}, expected {:02x?}",
        base + first,
        base + last,
        (base + first) / PAGE,
        (base + last) / PAGE,
        &found[sample.clone()],
        &expected[sample],
    ))
}

/// Writes back the dirty pages of a range with `sync_file_range`. A `len` of 0 means to the end.
pub fn write_back(file: impl AsFd, offset: usize, len: usize) -> io::Result<()> {
    let flags = libc::SYNC_FILE_RANGE_WAIT_BEFORE
        | libc::SYNC_FILE_RANGE_WRITE
        | libc::SYNC_FILE_RANGE_WAIT_AFTER;
    let descriptor = file.as_fd().as_raw_fd();
    // SAFETY: The call takes no pointer.
    match unsafe { libc::sync_file_range(descriptor, offset as i64, len as i64, flags) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// Drops those cached pages of a file that are clean and not mapped.
pub fn drop_cache(file: impl AsFd) -> io::Result<()> {
    rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed).map_err(Into::into)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn difference_names_the_range() {
        let expected = vec![0; 2 * PAGE];
        let mut found = expected.clone();
        assert_eq!(difference(0, &found, &expected), None);
        found[5] = 1;
        found[PAGE] = 1;
        let report = difference(PAGE, &found, &expected).unwrap();
        assert!(report.starts_with("bytes 4101..=8192 (pages 1..=2) differ"));
    }

    #[test]
    fn difference_notices_a_missing_end() {
        let report = difference(0, b"ab", b"abc").unwrap();
        assert_eq!(report, "found 2 bytes, expected 3");
    }
}
