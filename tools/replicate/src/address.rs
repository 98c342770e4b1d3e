// SPDX-License-Identifier: GPL-2.0

//! Where a node shows the copy, in rsync's notation.

use amfs_files::printable;
use anyhow::{ensure, Result};
use std::ffi::{OsStr, OsString};
use std::fmt;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{self, Path, PathBuf};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Transport {
    Local,
    Shell,
    Daemon,
}

#[derive(Clone, Debug)]
pub struct Address {
    pub transport: Transport,
    /// Ends in one slash, so that rsync takes it for a directory.
    text: OsString,
}

impl Address {
    pub fn parse(text: OsString) -> Result<Self> {
        let bytes = text.as_bytes();
        ensure!(!bytes.is_empty(), "it is empty");
        let (transport, mut bytes) = match split(bytes) {
            None => {
                let path: PathBuf = path::absolute(&text)?.components().collect();
                (Transport::Local, path.into_os_string().into_vec())
            }
            Some((transport, host, path)) => {
                ensure!(
                    host.first().is_some_and(|&first| first != b'-'),
                    "it names no host: write ./ before a local name that has a colon"
                );
                ensure!(
                    transport == Transport::Shell || path.iter().any(|&byte| byte != b'/'),
                    "it names no module of the daemon"
                );
                let home: &[u8] = if path.is_empty() { b"." } else { b"" };
                (transport, [bytes, home].concat())
            }
        };
        while bytes.pop_if(|byte| *byte == b'/').is_some() {}
        bytes.push(b'/');
        let text = OsString::from_vec(bytes);
        Ok(Self { transport, text })
    }

    pub fn as_os_str(&self) -> &OsStr {
        &self.text
    }

    pub fn local_path(&self) -> Option<&Path> {
        (self.transport == Transport::Local).then_some(self.text.as_ref())
    }
}

/// The host and the path of a remote address.
fn split(text: &[u8]) -> Option<(Transport, &[u8], &[u8])> {
    let slash = |text: &[u8]| text.iter().take_while(|&&byte| byte != b'/').count();
    if let Some(rest) = text.strip_prefix(b"rsync://") {
        let (host, path) = rest.split_at(slash(rest));
        return Some((Transport::Daemon, host, path));
    }
    // The colons of an IPv6 address stand in brackets.
    let mut in_brackets = false;
    let colon = text[..slash(text)].iter().position(|&byte| {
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
