// SPDX-License-Identifier: GPL-2.0

//! What an rsync may have been built without, or a daemon set to refuse.
//!
//! Such an rsync turns a whole call away for its flag, even if no file needs that. So the call is
//! made again without the flag, and only the files that did need it count as incomplete.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Capability {
    Acls,
    Xattrs,
    HardLinks,
    Symlinks,
}

impl Capability {
    const ALL: [Self; 4] = [Self::Acls, Self::Xattrs, Self::HardLinks, Self::Symlinks];

    pub fn flag(self) -> &'static str {
        match self {
            Self::Acls => "--acls",
            Self::Xattrs => "--xattrs",
            Self::HardLinks => "--hard-links",
            Self::Symlinks => "--links",
        }
    }

    /// What rsync's messages call it.
    fn name(self) -> &'static str {
        match self {
            Self::Acls => "ACLs",
            Self::Xattrs => "extended attributes",
            Self::HardLinks => "hard links",
            Self::Symlinks => "symlinks",
        }
    }

    /// The capability that a line of rsync's standard error says is unsupported, if any.
    pub fn refused_in(line: &str) -> Option<Self> {
        let message = line.strip_prefix("rsync: ")?;
        Self::ALL.into_iter().find(|capability| {
            let (name, flag) = (capability.name(), capability.flag());
            message.starts_with(&format!("{name} are not supported on this "))
                || message.starts_with(&format!("The server is configured to refuse {flag} "))
        })
    }
}

/// The capabilities that a node has refused so far. They are not kept between runs, since the
/// node's rsync may be replaced.
#[derive(Default)]
pub struct Lacks([AtomicBool; Capability::ALL.len()]);

impl Lacks {
    pub fn add(&self, capability: Capability) {
        self.0[capability as usize].store(true, Relaxed);
    }

    pub fn contains(&self, capability: Capability) -> bool {
        self.0[capability as usize].load(Relaxed)
    }

    pub fn all(&self) -> impl Iterator<Item = Capability> + '_ {
        Capability::ALL
            .into_iter()
            .filter(|&capability| self.contains(capability))
    }
}

/// A property of a file that rsync can transfer only if it has the matching capability.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Need {
    PosixAcl,
    RichAcl,
    Xattrs,
    HardLinks,
    Symlink,
}

impl Need {
    pub fn capability(self) -> Capability {
        match self {
            Self::PosixAcl => Capability::Acls,
            Self::RichAcl | Self::Xattrs => Capability::Xattrs,
            Self::HardLinks => Capability::HardLinks,
            Self::Symlink => Capability::Symlinks,
        }
    }

    fn name(self) -> &'static str {
        match self {
            Self::PosixAcl => "its POSIX ACL",
            Self::RichAcl => "its rich ACL",
            Self::Xattrs => "its extended attributes",
            Self::HardLinks => "its hard links",
            Self::Symlink => "it",
        }
    }
}

/// Describes the properties that a file has lost on its way to `node`, and why.
pub fn explain(unmet: &[Need], node: &str) -> String {
    let capabilities: BTreeSet<_> = unmet.iter().map(|need| need.capability()).collect();
    let lost: Vec<_> = unmet.iter().map(|need| need.name()).collect();
    let names: Vec<_> = capabilities.iter().map(|one| one.name()).collect();
    let mut text = format!(
        "the copy lacks {}, since rsync does not carry {} to {node}",
        lost.join(" and "),
        names.join(" or ")
    );
    if !capabilities.contains(&Capability::Symlinks) {
        // Each flag has the name that `--without` takes.
        let words: Vec<_> = capabilities.iter().map(|one| &one.flag()[2..]).collect();
        text += &format!("; use one that does, or --without {}", words.join(","));
    }
    text
}

#[cfg(test)]
mod tests {
    use super::{Capability::*, *};

    #[test]
    fn refusals_are_told_from_other_lines() {
        for (message, expected) in [
            ("ACLs are not supported on this server", Some(Acls)),
            ("ACLs are not supported on this client", Some(Acls)),
            ("symlinks are not supported on this server", Some(Symlinks)),
            (
                "The server is configured to refuse --xattrs (-X)",
                Some(Xattrs),
            ),
            (
                "The server is configured to refuse --links (-l)",
                Some(Symlinks),
            ),
            ("The server is configured to refuse --delete", None),
            ("[sender] \"ACLs are not supported on this server\"", None),
        ] {
            let line = format!("rsync: {message}");
            assert_eq!(Capability::refused_in(&line), expected, "{line}");
        }
    }
}
