// SPDX-License-Identifier: GPL-2.0

//! Where a node shows the copy, in rsync's notation.

use amfs_files::printable;
use anyhow::{ensure, Result};
use std::ffi::{OsStr, OsString};
use std::fmt;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{self, Component, Path, PathBuf};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Transport {
    Local,
    Shell,
    Daemon,
}

#[derive(Clone, Debug)]
pub struct Address {
    pub transport: Transport,
    /// The address always ends in one slash, so that rsync takes it for a directory.
    text: OsString,
    /// The index in `text` at which the path starts. A daemon's path starts with the module's name.
    path_start: usize,
}

impl Address {
    pub fn parse(text: OsString) -> Result<Self> {
        let bytes = text.as_bytes();
        ensure!(!bytes.is_empty(), "it is empty");
        let (transport, path_start, mut bytes) = match split(bytes) {
            None => {
                let path: PathBuf = path::absolute(&text)?.components().collect();
                (Transport::Local, 0, path.into_os_string().into_vec())
            }
            Some((transport, host, path)) => {
                ensure!(
                    host.first().is_some_and(|&first| first != b'-'),
                    "it names no host: write ./ before a local name that has a colon"
                );
                ensure!(
                    transport == Transport::Shell || before_slash(path) > 0,
                    "it names no module of the daemon"
                );
                let home: &[u8] = if path.is_empty() { b"." } else { b"" };
                (transport, bytes.len() - path.len(), [bytes, home].concat())
            }
        };
        while bytes.pop_if(|byte| *byte == b'/').is_some() {}
        bytes.push(b'/');
        let text = OsString::from_vec(bytes);
        Ok(Self {
            transport,
            text,
            path_start,
        })
    }

    pub fn as_os_str(&self) -> &OsStr {
        &self.text
    }

    /// The address with its path quoted, so that the other side takes that for text. For a shell,
    /// rsync must be told to add no quoting of its own.
    pub fn quoted(&self) -> OsString {
        let (host, path) = self.text.as_bytes().split_at(self.path_start);
        let path = match self.transport {
            Transport::Local => path.into(),
            Transport::Shell => quote_for_shell(path),
            Transport::Daemon => quote_for_daemon(path),
        };
        OsString::from_vec([host, &path].concat())
    }

    /// A daemon unquotes a path only by matching it against names that exist, so a path that needs
    /// quoting must first be created from the top of the module. For such a path, this returns the
    /// module's address and the path within the module.
    pub fn to_create_from_above(&self) -> Option<(Self, PathBuf)> {
        if self.transport != Transport::Daemon || self.quoted() == self.text {
            return None;
        }
        let (host, path) = self.text.as_bytes().split_at(self.path_start);
        let (module, rest) = split_module(path);
        let mut within = PathBuf::new();
        for component in Path::new(OsStr::from_bytes(rest)).components() {
            match component {
                Component::Normal(name) => within.push(name),
                Component::ParentDir => _ = within.pop(),
                _ => {}
            }
        }
        let text = OsString::from_vec([host, module, b"/"].concat());
        Some((Self { text, ..*self }, within))
    }

    pub fn local_path(&self) -> Option<&Path> {
        (self.transport == Transport::Local).then_some(self.text.as_ref())
    }
}

/// Quotes a path for the remote shell. rsync's own quoting is not enough, since it lets the shell
/// expand wildcards, and in some versions other characters too. A leading tilde is not quoted,
/// because it is the only way to name another user's home directory.
fn quote_for_shell(path: &[u8]) -> Vec<u8> {
    let mut quoted = Vec::new();
    for (index, &byte) in path.iter().enumerate() {
        match byte {
            // The shell would drop a newline that follows a backslash, so put it in quotes.
            b'\n' => quoted.extend(b"'\n'"),
            b'~' if index == 0 => quoted.push(byte),
            b'/' | b'.' | b'_' | b'-' | 0x80.. => quoted.push(byte),
            _ if byte.is_ascii_alphanumeric() => quoted.push(byte),
            _ => quoted.extend([b'\\', byte]),
        }
    }
    quoted
}

/// A daemon expands each component that has a wildcard, and takes any other as it is. It also
/// splits the path at a space that precedes the module's name and a slash.
fn quote_for_daemon(path: &[u8]) -> Vec<u8> {
    let (module, rest) = split_module(path);
    let separator = [b" ", module, b"/"].concat();
    let mut quoted = module.to_vec();
    for component in rest.split_inclusive(|&byte| byte == b'/') {
        let is_pattern =
            component.iter().any(|byte| b"*?[".contains(byte)) || component.ends_with(&separator);
        for &byte in component {
            match byte {
                b' ' if is_pattern => quoted.extend(b"[ ]"),
                b'*' | b'?' | b'[' | b'\\' if is_pattern => quoted.extend([b'\\', byte]),
                _ => quoted.push(byte),
            }
        }
    }
    quoted
}

/// Splits a daemon's path before the slash that ends the module's name.
fn split_module(path: &[u8]) -> (&[u8], &[u8]) {
    path.split_at(before_slash(path))
}

fn before_slash(text: &[u8]) -> usize {
    text.iter().take_while(|&&byte| byte != b'/').count()
}

/// The host and the path of a remote address.
fn split(text: &[u8]) -> Option<(Transport, &[u8], &[u8])> {
    if let Some(rest) = text.strip_prefix(b"rsync://") {
        let (host, path) = rest.split_at(before_slash(rest));
        return Some((Transport::Daemon, host, path.get(1..).unwrap_or_default()));
    }
    // The colons of an IPv6 address stand in brackets.
    let mut in_brackets = false;
    let colon = text[..before_slash(text)].iter().position(|&byte| {
        in_brackets = byte == b'[' || in_brackets && byte != b']';
        byte == b':' && !in_brackets
    })?;
    let (host, path) = (&text[..colon], &text[colon + 1..]);
    Some(match path.strip_prefix(b":") {
        Some(path) => (Transport::Daemon, host, path),
        None => (Transport::Shell, host, path),
    })
}

impl fmt::Display for Address {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        printable(self.text.as_ref()).fmt(out)
    }
}

#[cfg(test)]
mod tests {
    use super::{Transport::*, *};

    #[test]
    fn each_notation_is_told_apart() {
        for (text, transport, normal) in [
            ("/srv/./a:b//", Local, "/srv/a:b/"),
            ("/", Local, "/"),
            ("me@host:copy", Shell, "me@host:copy/"),
            ("host:", Shell, "host:./"),
            ("host:/", Shell, "host:/"),
            ("[::1]:/copy", Shell, "[::1]:/copy/"),
            ("host::module", Daemon, "host::module/"),
            (
                "rsync://host:874/module/a/",
                Daemon,
                "rsync://host:874/module/a/",
            ),
        ] {
            let address = Address::parse(text.into()).unwrap();
            assert_eq!(
                (address.transport, &*address.to_string()),
                (transport, normal)
            );
        }
        let relative = Address::parse("-copy".into()).unwrap();
        assert!(relative.local_path().unwrap().is_absolute());
    }

    #[test]
    fn a_shell_reads_any_path_back() {
        let mut random = fastrand::Rng::with_seed(1);
        let paths: Vec<Vec<u8>> = (0..2000)
            .map(|_| {
                let name = (0..random.usize(..8)).map(|_| random.u8(1..=0x81));
                [b'/'].into_iter().chain(name).collect()
            })
            .collect();
        let mut script = b"printf '%s\\0'".to_vec();
        for path in &paths {
            script.push(b' ');
            script.extend(quote_for_shell(path));
        }
        let mut shell = std::process::Command::new("sh");
        let output = shell.arg("-c").arg(OsStr::from_bytes(&script)).output();
        let expected = [paths.join(&0), vec![0]].concat();
        assert!(output.unwrap().stdout == expected);
    }

    #[test]
    fn only_what_would_be_expanded_is_quoted() {
        for (text, quoted, within) in [
            ("/a [1]", "/a [1]/", None),
            ("[::1]:~me/a [1]", r"[::1]:~me/a\ \[1\]/", None),
            (r"host::m/a \b", r"host::m/a \b/", None),
            ("host::m/a m", "host::m/a[ ]m/", Some("a m")),
            (
                r"rsync://host/m/../a\/./b\*",
                r"rsync://host/m/../a\/./b\\\*/",
                Some(r"a\/b\*"),
            ),
        ] {
            let address = Address::parse(text.into()).unwrap();
            assert_eq!(address.quoted(), quoted);
            let created = address.to_create_from_above().map(|(_, within)| within);
            assert_eq!(created.as_deref(), within.map(Path::new));
        }
    }

    #[test]
    fn an_address_without_a_host_or_module_is_refused() {
        for text in [
            "",
            ":copy",
            "-v:copy",
            "host::",
            "rsync://host/",
            "rsync:///module",
        ] {
            assert!(Address::parse(text.into()).is_err(), "{text}");
        }
    }
}
