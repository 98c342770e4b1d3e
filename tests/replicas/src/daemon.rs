//! An rsync daemon with one module, `copy`.

use std::fs;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use anyhow::Result;
use rustix::process::{kill_process_group, set_parent_process_death_signal, Pid, Signal};
use tempfile::NamedTempFile;

use crate::rig::wait_until;
use crate::trees::is_root;

/// Dropping it kills it, and the receivers that it has started.
pub struct Daemon {
    process: Child,
    address: SocketAddr,
    _config: NamedTempFile,
}

impl Daemon {
    /// `settings` are more lines for the module.
    pub fn on_loopback(tree: &Path, settings: &str) -> Result<Self> {
        let address = TcpListener::bind("127.0.0.1:0")?.local_addr()?;
        Self::start(Command::new("rsync"), address, tree, settings)?.ready()
    }

    pub fn start(
        mut rsync: Command,
        address: SocketAddr,
        tree: &Path,
        settings: &str,
    ) -> Result<Self> {
        let config = NamedTempFile::new()?;
        let confinement = if is_root() {
            "uid = 0\ngid = 0\nuse chroot = yes"
        } else {
            "use chroot = no"
        };
        let text = format!(
            "address = {}\nport = {}\nlog file = /dev/null\nreverse lookup = no\n\
             [copy]\npath = {}\nread only = no\nmunge symlinks = no\n{confinement}\n{settings}\n",
            address.ip(),
            address.port(),
            tree.display()
        );
        fs::write(&config, text)?;
        rsync
            .args(["--daemon", "--no-detach", "--config"])
            .arg(config.path());
        rsync
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(Stdio::null());
        // SAFETY: The closure makes one system call and allocates nothing.
        unsafe { rsync.pre_exec(|| Ok(set_parent_process_death_signal(Some(Signal::KILL))?)) };
        Ok(Self {
            process: rsync.process_group(0).spawn()?,
            address,
            _config: config,
        })
    }

    pub fn ready(self) -> Result<Self> {
        wait_until("the daemon listens", || {
            TcpStream::connect(self.address).is_ok()
        })?;
        Ok(self)
    }

    pub fn url(&self) -> String {
        format!("rsync://{}/copy", self.address)
    }

    pub fn signal(&self, signal: Signal) {
        let _ = kill_process_group(Pid::from_child(&self.process), signal);
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        self.signal(Signal::KILL);
        let _ = self.process.wait();
    }
}
