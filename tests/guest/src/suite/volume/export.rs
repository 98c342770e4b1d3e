//! File handles, and an NFS server that uses them. The guest is its own client, over loopback.

use std::os::fd::AsRawFd;
use std::process::Command;
use std::sync::mpsc;
use std::thread;

use rustix::mount::{mount, unmount, MountFlags, UnmountFlags};

use crate::support::calls::Handle;
use crate::support::prelude::*;
use crate::support::process::Undo;
use crate::support::volume::MOUNT_POINT;

pub const TESTS: &[Test] = &[
    portable!(handle_survives_a_rename_and_a_remount),
    portable!(directory_handle_finds_its_path),
    portable!(handle_of_a_deleted_file_is_stale),
    amfs!(handle_is_stale_while_its_number_is_reused),
    portable!(nfs_serves_the_volume),
    amfs!(nfs_client_notices_an_abort),
    portable!(nfs_client_with_a_delegation_keeps_the_times),
];

fn handle_survives_a_rename_and_a_remount(volume: &Volume) -> Outcome {
    create(FILE, b"found")?;
    let handle = Handle::of(FILE)?;
    fs::create_dir("directory")?;
    fs::rename(FILE, "directory/moved")?;
    volume.remount()?;
    assert_eq!(get(&handle.open(libc::O_RDONLY)?, 0, 5)?, b"found");
    Ok(())
}

fn directory_handle_finds_its_path(volume: &Volume) -> Outcome {
    fs::create_dir_all("a/b/c")?;
    let handle = Handle::of("a/b/c")?;
    volume.remount()?;
    let directory = handle.open(libc::O_RDONLY)?;
    let path = fs::read_link(format!("/proc/self/fd/{}", directory.as_raw_fd()))?;
    assert_eq!(path.as_os_str(), &*format!("{MOUNT_POINT}/a/b/c"));
    Ok(())
}

/// It must stay stale when a new file takes the inode number.
fn handle_of_a_deleted_file_is_stale(volume: &Volume) -> Outcome {
    create(FILE, b"")?;
    let handle = Handle::of(FILE)?;
    fs::remove_file(FILE)?;
    fails(handle.open(libc::O_RDONLY), Errno::STALE);
    volume.remount()?;
    fails(handle.open(libc::O_RDONLY), Errno::STALE);
    for index in 0..100 {
        create(index.to_string(), b"")?;
    }
    fails(handle.open(libc::O_RDONLY), Errno::STALE);
    Ok(())
}

/// The kernel hides an inode that is being created in the same way as it reports a lack of memory.
fn handle_is_stale_while_its_number_is_reused(_: &Volume) -> Outcome {
    let (made, handles) = mpsc::channel();
    thread::scope(|scope| {
        let creator = scope.spawn(move || -> Outcome {
            for _ in 0..3000 {
                create(FILE, b"")?;
                let handle = Handle::of(FILE)?;
                fs::remove_file(FILE)?;
                let _ = made.send(handle);
            }
            Ok(())
        });
        let mut newest = None;
        while !creator.is_finished() {
            newest = handles.try_iter().last().or(newest);
            if let Some(handle) = &newest {
                fails(handle.open(libc::O_RDONLY), Errno::STALE);
            }
        }
        creator.join().expect("the creator panicked")
    })
}

pub const CLIENT: &str = "/tmp/client";

/// Starts a daemon, which runs until the result is dropped.
fn daemon(program: &str, arguments: &[&str]) -> Outcome<impl Drop> {
    let mut command = Command::new(program);
    let mut child = command.args(arguments).current_dir("/").spawn()?;
    Ok(Undo(move || {
        child.kill()?;
        Ok(child.wait().map(drop)?)
    }))
}

/// Runs `body` while the volume is exported to the loopback address, and mounted on [`CLIENT`].
pub fn with_nfs(body: impl FnOnce() -> Outcome) -> Outcome {
    let plain = MountFlags::empty();
    for (kind, path) in [
        ("tmpfs", "/tmp"),
        ("tmpfs", "/var/lib/nfs"),
        ("rpc_pipefs", "/tmp/pipes"),
        ("nfsd", "/proc/fs/nfsd"),
    ] {
        fs::create_dir_all(path)?;
        mount(kind, path, kind, plain, None)?;
    }
    fs::create_dir(CLIENT)?;
    create("/var/lib/nfs/etab", b"")?;
    let options = "rw,sync,no_root_squash,no_subtree_check,fsid=0";
    let export = format!("127.0.0.1:{MOUNT_POINT}");
    run("exportfs", &["-i", "-o", options, &export])?;

    // With its empty list of earlier clients, the server skips the grace period.
    let _tracker = daemon("nfsdcld", &["-F", "-p", "/tmp/pipes", "-s", "/tmp/clients"])?;
    let _mountd = daemon("rpc.mountd", &["-F", "-N2", "-N3"])?;
    run("rpc.nfsd", &["-N3", "-H127.0.0.1", "2"])?;
    let _stop = Undo(|| {
        run("rpc.nfsd", &["0"])?;
        run("exportfs", &["-f"]).map(drop)
    });

    let options = c"vers=4.2,addr=127.0.0.1,clientaddr=127.0.0.1,soft";
    mount("127.0.0.1:/", CLIENT, "nfs4", plain, options)?;
    let _unmount = Undo(|| Ok(unmount(CLIENT, UnmountFlags::empty())?));
    body()
}

fn nfs_serves_the_volume(_: &Volume) -> Outcome {
    let remote = |path: &str| format!("{CLIENT}/{path}");
    let (_, content) = sample(100)?;
    with_nfs(|| {
        holds(remote(FILE), &content)?;
        fs::create_dir(remote("directory"))?;
        for index in 0..60 {
            create(format!("directory/{index:0200}"), b"")?;
        }
        assert_eq!(names(remote("directory"))?.len(), 60);
        let written = create(remote("written"), &content)?;
        fs::rename(remote("written"), remote("directory/renamed"))?;
        set_xattr(remote(FILE), "user.name", b"value")?;
        Ok(written.sync_all()?)
    })?;
    assert_eq!(xattr(FILE, "user.name")?, b"value");
    holds("directory/renamed", &content)
}

/// The size stays and the mtime goes back, so only the change number tells the client.
fn nfs_client_notices_an_abort(_: &Volume) -> Outcome {
    let (owner, remote) = (create(FILE, b"old")?, format!("{CLIENT}/{FILE}"));
    fbegin(&owner)?;
    put(&owner, 0, b"new")?;
    with_nfs(|| {
        holds(&remote, b"new")?;
        fabort(&owner)?;
        holds(&remote, b"old")
    })
}

/// The server writes with `FMODE_NOCMTIME` then, and the client sends the times when it returns the
/// delegation.
fn nfs_client_with_a_delegation_keeps_the_times(_: &Volume) -> Outcome {
    create(FILE, b"old")?;
    let before = times(FILE)?;
    with_nfs(|| {
        // Without an earlier open, the server would write through another description than the
        // delegation's. One with `O_DIRECT` asks for no delegation.
        let path = format!("{CLIENT}/{FILE}");
        let _earlier = open_with(&path, OFlags::WRONLY | OFlags::DIRECT)?;
        let remote = open(&path)?;
        assert!(fs::read_to_string("/proc/locks")?.contains("DELEG"));
        tick();
        put(&remote, 0, b"newer")?;
        remote.sync_all()?;
        allocate(&remote, FallocateFlags::empty(), 0, PAGE)?;
        assert_eq!(fs::metadata(FILE)?.len(), PAGE as u64);
        assert_eq!(times(FILE)?.modified, before.modified);
        Ok(())
    })?;
    assert!(times(FILE)?.modified > before.modified);
    Ok(())
}
