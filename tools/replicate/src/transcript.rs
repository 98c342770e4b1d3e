// SPDX-License-Identifier: GPL-2.0

//! Reads what rsync prints.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

/// Makes rsync print a line about each name, for [`itemized`]. Two slashes separate the name from
/// its link target, since no name contains two in a row.
pub const ITEMIZE: [&str; 2] = ["-ii", "--out-format=@%i %n//%L"];

/// The separator after a name that rsync would hard-link to another.
const HARD_LINK: &[u8] = b"// => ";

/// Two names of one inode.
pub struct HardLink {
    /// The same for all names of the inode.
    pub first: PathBuf,
    pub name: PathBuf,
    pub is_regular: bool,
}

/// How a name in the copy differs from the stage.
#[derive(Clone, Debug, PartialEq)]
pub enum Difference {
    Unknown,
    Missing,
    Content,
    Link,
    /// A daemon has rewritten a symbolic link.
    Target,
    /// The other side uses `user.rsync.*` for itself, and the file has such attributes.
    ReservedXattrs,
    /// It was sent without a property that the node's rsync refuses. The text says which.
    Stripped(String),
    /// The node's rsync refuses files of its kind.
    Skipped(String),
    /// What differs, and what `--without` calls it.
    Attribute(&'static str, Option<&'static str>),
}

impl Difference {
    pub const ACL: Self = Self::Attribute("ACL", Some("acls"));
    pub const XATTRS: Self = Self::Attribute("extended attributes or rich ACL", Some("xattrs"));
}

/// The columns of `%i` after the file's type. A difference that tends to cause others comes before
/// them.
const ATTRIBUTES: [(u8, Difference); 6] = [
    (b'o', Difference::Attribute("owner", Some("owners"))),
    (b'g', Difference::Attribute("group", Some("owners"))),
    (b'a', Difference::ACL),
    (b'x', Difference::XATTRS),
    (b'p', Difference::Attribute("mode", None)),
    (b't', Difference::Attribute("time", Some("nanoseconds"))),
];

/// Splits a line into its code, its name, and what the name links to.
fn fields(line: &[u8]) -> Option<(&[u8], &[u8], &[u8])> {
    let (code, rest) = line.strip_prefix(b"@")?.split_at_checked(12)?;
    let (name, link) = rest.split_at(rest.windows(2).position(|pair| pair == b"//")?);
    Some((code, name, link))
}

/// A name, and how its copy differs.
pub fn itemized(line: &[u8]) -> Option<(PathBuf, Option<Difference>)> {
    let (code, name, link) = fields(line)?;
    let columns = &code[2..11];
    let difference = match code[0] {
        b'*' => return None,
        _ if link.starts_with(HARD_LINK) => Some(Difference::Link),
        _ if columns[0] == b'+' => Some(Difference::Missing),
        b'.' | b'h' => {
            let first = ATTRIBUTES
                .into_iter()
                .find(|(letter, _)| columns.contains(letter));
            first.map(|(_, difference)| difference)
        }
        _ => Some(Difference::Content),
    };
    Some((path(name), difference))
}

/// The hard link that a line of [`ITEMIZE`] would make.
pub fn hard_link(line: &[u8]) -> Option<HardLink> {
    let (code, name, link) = fields(line)?;
    Some(HardLink {
        first: path(link.strip_prefix(HARD_LINK)?),
        name: path(name),
        is_regular: code[1] == b'f',
    })
}

/// A line of `--list-only`: the name, and whether it is a directory's.
pub fn listed(line: &[u8]) -> Option<(PathBuf, bool)> {
    // The mode, the size, the date and the time. A name may start with a space.
    let mut rest = line;
    for field in 0..4 {
        rest = rest.trim_ascii_start();
        let end = rest.iter().position(|&byte| byte == b' ')?;
        if field == 0 && end != 10 || field == 3 && rest.get(2) != Some(&b':') {
            return None;
        }
        rest = &rest[end + 1..];
    }
    Some((path(rest), line[0] == b'd'))
}

/// The bytes of content so far, from a line of `--info=progress2`.
pub fn progress(line: &[u8]) -> Option<u64> {
    let mut words = str::from_utf8(line).ok()?.split_whitespace();
    let bytes = words.next()?.parse().ok()?;
    words.next()?.ends_with('%').then_some(bytes)
}

/// The bytes that went to the other side, from a line of `--info=stats1`.
pub fn sent(line: &[u8]) -> Option<u64> {
    let rest = str::from_utf8(line.strip_prefix(b"sent ")?).ok()?;
    rest.split(' ').next()?.parse().ok()
}

/// rsync writes a byte that is not printable as `\#` and three octal digits.
fn path(mut text: &[u8]) -> PathBuf {
    let mut bytes = Vec::new();
    while let Some((&first, rest)) = text.split_first() {
        let digits = text.strip_prefix(b"\\#").and_then(|rest| rest.get(..3));
        let digits = digits.filter(|digits| digits.iter().all(u8::is_ascii_digit));
        let escaped =
            digits.and_then(|digits| u8::from_str_radix(str::from_utf8(digits).ok()?, 8).ok());
        bytes.push(escaped.unwrap_or(first));
        text = if escaped.is_some() { &text[5..] } else { rest };
    }
    match &*bytes {
        b"." => PathBuf::new(),
        _ => OsString::from_vec(bytes).into(),
    }
}

#[cfg(test)]
mod tests {
    use super::{Difference::*, *};
    use std::os::unix::ffi::OsStrExt;

    #[test]
    fn differences_are_told_apart() {
        for (line, name, expected) in [
            ("@<f+++++++++ a => b//", "a => b", Some(Missing)),
            ("@cd+++++++++ dir///", "dir", Some(Missing)),
            ("@>fc.t...... a//", "a", Some(Content)),
            ("@cLc........ link// -> //", "link", Some(Content)),
            ("@hf          b// => a", "b", Some(Link)),
            ("@hf          b//", "b", None),
            ("@.f          a//", "a", None),
            (
                "@.d..t...... .///",
                "",
                Some(Attribute("time", Some("nanoseconds"))),
            ),
            (
                "@.f..tpo.... a//",
                "a",
                Some(Attribute("owner", Some("owners"))),
            ),
        ] {
            assert_eq!(itemized(line.as_bytes()), Some((name.into(), expected)));
        }
        for line in ["@*deleting   a//", "created directory x", "@"] {
            assert_eq!(itemized(line.as_bytes()), None);
        }
    }

    #[test]
    fn hard_links_are_read() {
        let link = hard_link(br"@hL+++++++++ a => b// => c\#012 => d").unwrap();
        assert_eq!(
            (link.name, link.first),
            ("a => b".into(), "c\n => d".into())
        );
        assert!(!link.is_regular);
        assert!(hard_link(b"@cL+++++++++ a// -> b// => c").is_none());
    }

    #[test]
    fn any_name_is_read_back() {
        let line = br"drwxr-xr-x        4096 2026/01/02 03:04:05  a\#012\#377\#134#012\#+12 -> b";
        let (name, is_directory) = listed(line).unwrap();
        assert_eq!(name.as_os_str().as_bytes(), b" a\n\xff\\#012\\#+12 -> b");
        assert!(is_directory);
        assert_eq!(
            listed(b"sent 20 bytes  received 43 bytes  126.00 bytes/sec"),
            None
        );
    }

    #[test]
    fn counts_are_read() {
        assert_eq!(
            progress(b"      32768   3%    0.00kB/s    0:00:00  "),
            Some(32768)
        );
        assert_eq!(progress(b"12 files to consider"), None);
        assert_eq!(sent(b"sent 20 bytes  received 43 bytes"), Some(20));
    }
}
