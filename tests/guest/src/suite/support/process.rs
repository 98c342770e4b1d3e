//! Child processes: forked closures and other programs.

use std::error::Error;
use std::ffi::OsStr;
use std::io;
use std::os::fd::OwnedFd;
use std::panic::{self, AssertUnwindSafe};
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::Barrier;
use std::thread;
use std::time::{Duration, Instant};

use rustix::event::{eventfd, poll, EventfdFlags, PollFd, PollFlags};
use rustix::process::{self, Gid, Pid, PidfdFlags, Signal, Uid, WaitOptions, WaitStatus};

use super::kernel::slowdown;
use super::outcome::{Failure, Outcome};

/// A user and a group without privilege.
pub const USER: u32 = 1000;

/// A forked process that has not been waited for.
pub struct Child(pub Pid);

/// Runs `body` in a new process. The caller must have no other thread.
pub fn fork(body: impl FnOnce() -> Outcome) -> Outcome<Child> {
    Ok(try_fork(body)?)
}

/// As [`fork`], for a caller that looks at the error.
pub fn try_fork(body: impl FnOnce() -> Outcome) -> io::Result<Child> {
    // SAFETY: There is one thread, so the child inherits no lock that is held.
    let pid = super::calls::checked(unsafe { libc::fork() }.into())?;
    if let Some(pid) = Pid::from_raw(pid as i32) {
        return Ok(Child(pid));
    }
    match panic::catch_unwind(AssertUnwindSafe(body)) {
        Ok(Ok(())) => exit(0),
        Ok(Err(failure)) => eprintln!("{failure}"),
        Err(_already_printed) => {}
    }
    exit(1)
}

/// Ends the process at once, so that it is the kernel that closes and unmaps what is left.
pub fn exit(status: i32) -> ! {
    // SAFETY: Ending the process breaks no invariant.
    unsafe { libc::_exit(status) }
}

/// Waits to be killed.
pub fn linger() -> ! {
    loop {
        thread::park();
    }
}

/// A process that has run `body`, and holds on to what that returned.
pub fn lingering<T, E: Error>(body: impl FnOnce() -> Result<T, E>) -> Outcome<Child> {
    let done = Cue::new()?;
    let child = fork(|| {
        let _held = body()?;
        done.give()?;
        linger()
    })?;
    done.wait().map(|()| child)
}

impl Child {
    pub fn wait(self) -> Outcome<WaitStatus> {
        let ended = process::waitpid(Some(self.0), WaitOptions::empty())?;
        Ok(ended.expect("a blocking wait returns a status").1)
    }

    /// Waits for the child, and fails if it did.
    #[track_caller]
    pub fn join(self) -> Outcome {
        let status = self.wait()?;
        match (status.exit_status(), status.terminating_signal()) {
            (Some(0), _) => Ok(()),
            (_, Some(signal)) => Err(Failure::new(format!("signal {signal} ended the process"))),
            _ => Err(Failure::new("the process failed")),
        }
    }

    pub fn kill(self) -> Outcome {
        process::kill_process(self.0, Signal::KILL)?;
        self.wait().map(drop)
    }

    pub fn ends_within(&self, limit: Duration) -> Outcome<bool> {
        let handle = process::pidfd_open(self.0, PidfdFlags::empty())?;
        let mut events = [PollFd::new(&handle, PollFlags::IN)];
        Ok(poll(&mut events, Some(&limit.try_into()?))? == 1)
    }
}

/// The signal, if any, that kills a process which runs `access`.
pub fn fatal_signal<T>(access: impl FnOnce() -> T) -> Outcome<Option<i32>> {
    let child = fork(|| {
        access();
        Ok(())
    })?;
    let status = child.wait()?;
    assert_ne!(status.exit_status(), Some(1), "the access panicked");
    Ok(status.terminating_signal())
}

/// Makes `id` the user and the only group of this process, which has one thread.
pub fn become_user(id: u32) -> Outcome {
    rustix::thread::set_thread_groups(&[])?;
    rustix::thread::set_thread_gid(Gid::from_raw(id))?;
    Ok(rustix::thread::set_thread_uid(Uid::from_raw(id))?)
}

/// Runs `body` in a process whose user and only group are `id`.
#[track_caller]
pub fn as_user(id: u32, body: impl FnOnce() -> Outcome) -> Outcome {
    fork(|| become_user(id).and_then(|()| body()))?.join()
}

/// Lets one process wait until another has reached some point.
pub struct Cue(OwnedFd);

impl Cue {
    pub fn new() -> Outcome<Self> {
        Ok(Self(eventfd(0, EventfdFlags::CLOEXEC)?))
    }

    pub fn give(&self) -> Outcome {
        rustix::io::write(&self.0, &1u64.to_ne_bytes())?;
        Ok(())
    }

    pub fn wait(&self) -> Outcome {
        rustix::io::read(&self.0, &mut [0; 8])?;
        Ok(())
    }
}

/// Runs a program, which must succeed, and returns what it printed.
#[track_caller]
pub fn run<S: AsRef<OsStr>>(program: &str, arguments: &[S]) -> Outcome<String> {
    let mut command = Command::new(program);
    let output = match command.args(arguments).output() {
        Ok(output) => output,
        Err(error) => return Err(Failure::new(format!("cannot run {program}: {error}"))),
    };
    let printed = String::from_utf8_lossy(&output.stdout).into_owned();
    if output.status.success() {
        return Ok(printed);
    }
    let (status, errors) = (output.status, String::from_utf8_lossy(&output.stderr));
    Err(Failure::new(format!(
        "{command:?}: {status}\n{printed}{errors}"
    )))
}

/// Whether `condition` comes true within a few seconds, for work that the kernel may defer.
pub fn eventually(mut condition: impl FnMut() -> Outcome<bool>) -> Outcome<bool> {
    let deadline = Instant::now() + Duration::from_secs(5) * slowdown();
    while !condition()? {
        if Instant::now() > deadline {
            return Ok(false);
        }
        thread::sleep(Duration::from_millis(20));
    }
    Ok(true)
}

/// Runs a closure when dropped, to undo a change that would outlive a failed test.
pub struct Undo<F: FnMut() -> Outcome>(pub F);

impl<F: FnMut() -> Outcome> Drop for Undo<F> {
    fn drop(&mut self) {
        if let Err(failure) = (self.0)() {
            eprintln!("while cleaning up: {failure}");
            assert!(thread::panicking(), "cleaning up failed");
        }
    }
}

/// Runs `body` while a second thread calls `step` again and again, and at least once.
pub fn alongside<T>(
    mut step: impl FnMut() -> Outcome + Send,
    body: impl FnOnce() -> Outcome<T>,
) -> Outcome<T> {
    let (started, stop) = (Barrier::new(2), AtomicBool::new(false));
    thread::scope(|scope| {
        let repeater = scope.spawn(|| -> Outcome {
            started.wait();
            step()?;
            while !stop.load(Ordering::Relaxed) {
                step()?;
            }
            Ok(())
        });
        started.wait();
        let result = panic::catch_unwind(AssertUnwindSafe(body));
        stop.store(true, Ordering::Relaxed);
        repeater.join().expect("the second thread failed")?;
        result.unwrap_or_else(|cause| panic::resume_unwind(cause))
    })
}
