// SPDX-License-Identifier: GPL-2.0

//! Makes sense of rsync's standard error.
//!
//! The remote shell shares it. A server's banner comes first, with any number of lines that say
//! anything, so only the end counts.

use std::fmt;
use std::process::ExitStatus;

use crate::capability::Capability;

/// How many lines are kept, besides the summary.
const LINES: usize = 3;
/// How rsync starts its last line, which only restates the exit status.
const SUMMARY: &str = "rsync error: ";
/// How rsync starts a line that names a cause. Whatever precedes such a line is not needed.
const CAUSES: [&str; 6] = [
    "rsync: [",
    "ERROR: ",
    "@ERROR: ",
    "The temp-dir ",
    REFUSED_FLAG,
    NO_FAKE_SUPER,
];
/// What rsync says if the remote shell ends before rsync has written to it. The cause precedes it.
const SHELL_IS_GONE: &str = "Broken pipe (32)";
const REFUSED_FLAG: &str = "rsync: The server is configured to refuse";
const NO_FAKE_SUPER: &str = "rsync: --fake-super requires";
/// How ssh and rsync turn a client away.
const DENIALS: [&str; 11] = [
    "Host key verification failed",
    "Permission denied (publickey",
    "Permission denied (password",
    "Permission denied (keyboard-interactive",
    "Permission denied (gssapi",
    "@ERROR: auth failed",
    "@ERROR: access denied",
    "@ERROR: Unknown module",
    "ERROR: module is read only",
    REFUSED_FLAG,
    NO_FAKE_SUPER,
];

/// Why a call of rsync has failed, in one line that is fit for a terminal.
#[derive(Clone)]
pub struct Complaint(pub String);

impl Complaint {
    pub fn parse(errors: &[u8], status: ExitStatus) -> Self {
        let text = String::from_utf8_lossy(errors);
        let lines = text.lines().map(str::trim).filter(|line| !line.is_empty());
        let (summaries, others): (Vec<_>, Vec<_>) =
            lines.partition(|line| line.starts_with(SUMMARY));
        let last = &others[others.len().saturating_sub(LINES)..];
        let is_cause = |line: &&str| {
            (CAUSES.iter().any(|start| line.starts_with(start)) && !line.ends_with(SHELL_IS_GONE))
                || Capability::refused_in(line).is_some()
        };
        let mut shown = last[last.iter().position(is_cause).unwrap_or(0)..].to_vec();
        let ending = format!("rsync ended by {status}");
        shown.push(summaries.last().copied().unwrap_or(&ending));
        Self(shown.join("; ").replace(char::is_control, "?"))
    }

    pub fn refused_capability(&self) -> Option<Capability> {
        self.0.rsplit("; ").find_map(Capability::refused_in)
    }

    pub fn is_only_about_refused_acls(&self) -> bool {
        let is_refusal = |line: &str| {
            line.starts_with("rsync: [generator] set_acl: ") && line.ends_with("not supported (95)")
        };
        let causes = self.0.rsplit_once("; ").map(|(causes, _summary)| causes);
        causes.is_some_and(|causes| causes.split("; ").all(is_refusal))
    }

    pub fn is_about_missing_path(&self) -> bool {
        self.0.contains("failed: No such file or directory (2)")
    }

    pub fn is_about_missing_temp_dir(&self) -> bool {
        self.0.contains("The temp-dir does not exist")
    }

    /// Whether the other side accepts files but does not allow them to be read.
    pub fn is_about_write_only(&self) -> bool {
        self.0.contains("ERROR: module is write only") || self.0.contains("write-only server")
    }

    /// Whether the other side is reachable but denies access, which lasts until somebody changes a
    /// setting.
    pub fn is_denial(&self) -> bool {
        DENIALS.iter().any(|words| self.0.contains(words))
    }
}

impl fmt::Display for Complaint {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(out)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::os::unix::process::ExitStatusExt;

    const MISSING: &str =
        "rsync: [sender] change_dir \"/x\" failed: No such file or directory (2)\n\
         rsync error: some files/attrs were not transferred (code 23)\n";
    const DENIED: &str = "me@host: Permission denied (publickey).\r\n\
         rsync: connection unexpectedly closed (0 bytes received so far) [sender]\n\
         rsync error: unexplained error (code 255)\n";

    const REFUSED: &str = "rsync: ACLs are not supported on this server\n\
         rsync error: requested action not supported (code 4)\n\
         rsync: [sender] read error: Connection reset by peer (104)\n\
         rsync error: error in socket IO (code 10)\n";

    fn parse(errors: &[u8]) -> Complaint {
        Complaint::parse(errors, ExitStatus::from_raw(9))
    }

    #[test]
    fn no_banner_hides_an_error() {
        let mut random = fastrand::Rng::with_seed(1);
        let pieces = [b"\n", b"\r", b"\x1b", b"\xff", b"a", b" "].map(|piece| &piece[..]);
        // A banner that quotes a whole denial just before the error cannot be told from one.
        let starts = CAUSES.iter().filter(|start| !DENIALS.contains(start));
        let words = starts.chain([&SUMMARY]).map(|word| word.as_bytes());
        let pieces: Vec<_> = pieces.into_iter().chain(words).collect();
        for _ in 0..5000 {
            let banner = (0..random.usize(..30)).map(|_| pieces[random.usize(..pieces.len())]);
            let banner = [&banner.collect::<Vec<_>>().concat()[..], b"\n"].concat();
            let after = |errors: &str| parse(&[&banner, errors.as_bytes()].concat());
            let (missing, denied) = (after(MISSING), after(DENIED));
            assert!(missing.is_about_missing_path() && !missing.is_denial());
            assert!(denied.is_denial() && !denied.is_about_missing_path());
            assert_eq!(after(REFUSED).refused_capability(), Some(Capability::Acls));
            assert!(!missing.0.contains(char::is_control));
        }
    }

    #[test]
    fn a_broken_pipe_hides_no_denial() {
        let errors = "me@host: Permission denied (publickey).\r\n\
             rsync: [Receiver] safe_write failed to write 4 bytes to socket: Broken pipe (32)\n\
             rsync error: unexplained error (code 255)\n";
        assert!(parse(errors.as_bytes()).is_denial());
    }

    #[test]
    fn a_refused_acl_hides_no_other_cause() {
        let acl = "rsync: [generator] set_acl: xacl_set(a): Operation not supported (95)\n";
        assert!(parse(acl.repeat(2).as_bytes()).is_only_about_refused_acls());
        for errors in [
            format!("{acl}{MISSING}"),
            format!("{MISSING}{acl}"),
            String::new(),
        ] {
            assert!(!parse(errors.as_bytes()).is_only_about_refused_acls());
        }
    }

    #[test]
    fn a_banner_is_left_out_where_it_can_be_told_apart() {
        let behind = parse(format!("Notice\nFor staff only.\n{MISSING}").as_bytes());
        assert_eq!(behind.0, parse(MISSING.as_bytes()).0);
        assert!(parse(b"Notice\n").0.contains("SIGKILL"));
    }
}
