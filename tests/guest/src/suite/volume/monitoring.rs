//! What an administrator can watch: sysfs, the record of errors, fanotify and the trace events.

use std::io::Read;
use std::os::fd::FromRawFd;

use amfs_abi::Shutdown;
use rustix::mount::MountFlags;

use crate::media::driver::{list_as_bad, Namespace};
use crate::support::calls::checked;
use crate::support::prelude::*;
use crate::support::process::{as_user, eventually, Undo, USER};
use crate::support::volume::DEVICE;

pub const TESTS: &[Test] = &[
    amfs!(sysfs_follows_the_volume),
    amfs!(a_section_shows_its_space),
    amfs!(damage_is_counted_recorded_and_announced),
    amfs!(a_read_only_mount_records_nothing),
    amfs!(poisoned_blocks_are_counted),
    amfs!(trace_events_follow_the_work).tiered(),
];

fn sysfs_follows_the_volume(volume: &Volume) -> Outcome {
    let show = |names: [&str; 3]| -> Outcome<String> {
        Ok(names.map(|name| volume.shows(name).unwrap()).join(" "))
    };
    let sections = || show(["open_sections", "commits", "aborts"]);
    let state = || show(["state", "read_only", "last_error"]);
    let (first, second) = (create("first", b"1")?, create("second", b"2")?);
    fbegin(&first)?;
    fbegin_repeat(&second)?;
    as_user(USER, || {
        assert_eq!(sections()?, "2 0 0");
        Ok(())
    })?;
    first.sync_all()?;
    fabort(&second)?;
    assert_eq!(sections()?, "1 1 1");
    drop((first, second));
    assert_eq!(volume.shows("open_sections")?, "0");
    assert_eq!(
        volume.shows("fences")?,
        counters(File::open(".")?)?.fences.to_string()
    );

    assert_eq!(state()?, "rw 0 ");
    volume.reconfigure(MountFlags::RDONLY)?;
    assert_eq!(state()?, "ro 1 ");
    volume.shut_down(Shutdown::NoLogFlush)?;
    assert_eq!(state()?, "shutdown 1 ");

    // A file that is open does not outlive the mount.
    let mut stale = File::open("/sys/fs/amfs/pmem0/commits")?;
    volume.unmount()?;
    fails(stale.read(&mut [0; 64]), Errno::NODEV);
    assert!(!fs::exists("/sys/fs/amfs/pmem0")?);
    Ok(volume.mount()?)
}

fn a_section_shows_its_space(volume: &Volume) -> Outcome {
    let (file, content) = sample(600)?;
    let map = Mapping::shared(&file, content.len())?;
    let free = volume.free_bytes()?;
    let held = || Ok::<_, std::io::Error>(amfs_abi::sections(&file, 1)?.0[0].bytes as usize);
    fbegin_repeat(&file)?;
    assert_eq!(held()?, 0);
    put(&file, 0, &noise(3, 300 * PAGE))?;
    map.fill(400 * PAGE, 2 * PAGE, 1);
    // `statfs` keeps back a block in 512 for nodes.
    let (taken, held_now) = (free - volume.free_bytes()?, held()?);
    assert!(
        held_now >= 302 * PAGE && held_now.abs_diff(taken) <= PAGE,
        "{held_now} of {taken}"
    );
    fabort(&file)?;
    assert_eq!(held()?, 0);
    Ok(())
}

/// Mounts the volume again with a wrong checksum in the inode of the file `bad`.
fn mount_damaged(volume: &Volume, flags: MountFlags) -> Outcome {
    let inode = create("bad", b"")?.metadata()?.ino();
    volume.unmount()?;
    let device = File::options().write(true).open(DEVICE)?;
    device.write_all_at(b"damage", inode * 256 + 8)?;
    device.sync_all()?;
    Ok(volume.mount_with(DEVICE, flags, "")?)
}

/// A group of fanotify that hears of the errors of the volume.
struct Listener(File);

impl Listener {
    fn new() -> Outcome<Self> {
        let flags = libc::FAN_REPORT_FID | libc::FAN_NONBLOCK;
        // SAFETY: The call takes no pointer.
        let fd = checked(unsafe { libc::fanotify_init(flags, 0) }.into())? as i32;
        // SAFETY: The descriptor is new.
        let group = Self(unsafe { File::from_raw_fd(fd) });
        let (flags, mask) = (
            libc::FAN_MARK_ADD | libc::FAN_MARK_FILESYSTEM,
            libc::FAN_FS_ERROR,
        );
        // SAFETY: The path is a string.
        checked(
            unsafe { libc::fanotify_mark(fd, flags, mask, libc::AT_FDCWD, c".".as_ptr()) }.into(),
        )?;
        Ok(group)
    }

    /// The error number of the next event.
    fn next_error(&mut self) -> Outcome<i32> {
        const INFO_ERROR: u8 = 5;
        let mut event = [0; 512];
        assert!(eventually(|| Ok(self.0.read(&mut event).is_ok()))?);
        let mut info = &event[size_of::<libc::fanotify_event_metadata>()..];
        while info[0] != INFO_ERROR {
            assert_ne!(info[0], 0, "the event names no error");
            info = &info[u16::from_ne_bytes([info[2], info[3]]).into()..];
        }
        Ok(i32::from_ne_bytes([info[4], info[5], info[6], info[7]]))
    }
}

fn damage_is_counted_recorded_and_announced(volume: &Volume) -> Outcome {
    mount_damaged(volume, MountFlags::empty())?;
    let mut listener = Listener::new()?;
    fails(fs::metadata("bad"), Errno::UCLEAN);
    assert_eq!(listener.next_error()?, libc::EUCLEAN);
    assert_eq!(
        [volume.shows("errors")?, volume.shows("state")?],
        ["1", "emergency_ro"]
    );
    volume.shut_down(Shutdown::NoLogFlush)?;
    assert_eq!(listener.next_error()?, libc::ESHUTDOWN);

    volume.remount()?;
    assert_eq!(
        [volume.shows("errors")?, volume.shows("recorded_errors")?],
        ["0", "1"]
    );
    let error = volume.shows("last_error")?;
    let (time, message) = error.split_once(' ').unwrap_or_default();
    assert!(std::time::UNIX_EPOCH.elapsed()?.as_secs() - time.parse::<u64>()? < 60);
    assert!(
        message.starts_with("bad checksum of an inode at block"),
        "{message}"
    );
    assert!(run("amfs", &["stats", "."])?.contains(message));

    volume.unmount()?;
    assert!(run("fsck.amfs", &["-p", DEVICE]).is_err());
    repair(volume)?;
    assert_eq!(volume.shows("recorded_errors")?, "0");
    Ok(())
}

fn repair(volume: &Volume) -> Outcome {
    run("sh", &["-c", &format!("fsck.amfs -y {DEVICE}; [ $? = 1 ]")])?;
    Ok(volume.mount()?)
}

fn a_read_only_mount_records_nothing(volume: &Volume) -> Outcome {
    mount_damaged(volume, MountFlags::RDONLY)?;
    fails(fs::metadata("bad"), Errno::UCLEAN);
    assert_eq!(
        [volume.shows("errors")?, volume.shows("bytes_flushed")?],
        ["1", "0"]
    );
    volume.unmount()?;
    repair(volume)
}

fn poisoned_blocks_are_counted(volume: &Volume) -> Outcome {
    assert_eq!(volume.shows("poisoned_blocks")?, "0");
    let at = extents(&sample(1)?.0)?[0].physical;
    volume.unmount()?;
    list_as_bad(at, PAGE)?;
    list_as_bad(30 * MIB, 2 * PAGE)?;
    // The second mount finds the pages marked already.
    for recorded in [1, 2] {
        volume.mount()?;
        assert_eq!(volume.shows("poisoned_blocks")?, "3");
        for _ in 0..1000 {
            fails(fs::read(FILE), Errno::IO);
        }
        assert_eq!(volume.shows("errors")?, "1000");
        assert!(volume
            .shows("last_error")?
            .ends_with(&format!("block {}, byte 0", at / PAGE)));
        // At most one in each second is recorded.
        assert!((recorded..100).contains(&volume.shows("recorded_errors")?.parse::<u32>()?));
        volume.unmount()?;
    }
    let namespace = Namespace::of_device()?;
    namespace.unbind()?;
    namespace.bind()?;
    Ok(volume.mount()?)
}

fn trace_events_follow_the_work(_: &Volume) -> Outcome {
    const INSTANCE: &str = "/sys/kernel/tracing/instances/amfs";
    let (file, content) = sample(3)?;
    let map = Mapping::shared(&file, content.len())?;
    fs::create_dir(INSTANCE)?;
    let _removed = Undo(|| Ok(fs::remove_dir(INSTANCE)?));
    fs::write(format!("{INSTANCE}/events/amfs/enable"), "1")?;
    fbegin(&file)?;
    map.fill(2 * PAGE, PAGE, 1);
    file.sync_all()?;
    fbegin_repeat(&file)?;
    fabort(&file)?;
    let status = file.metadata()?;
    drop((file, map));
    run("amfs", &["tier", "demote", FILE])?;

    let trace = fs::read_to_string(format!("{INSTANCE}/trace"))?;
    let device = format!(
        "dev={}:{}",
        libc::major(status.dev()),
        libc::minor(status.dev())
    );
    let (of_file, mut lines) = (format!("{device} ino={}", status.ino()), trace.lines());
    for (event, subject, end) in [
        ("section_begin", &of_file, "kind=single"),
        ("fault", &of_file, "index=2 store=1 huge=0"),
        ("alloc", &device, "len=1 wanted=1 cold=0"),
        ("commit", &of_file, "pages=1 writeback=0 error=0"),
        ("section_end", &of_file, "by=commit"),
        ("section_begin", &of_file, "kind=repeating"),
        ("section_end", &of_file, "by=abort"),
        ("section_end", &of_file, "by=abandonment"),
        ("alloc", &device, "len=3 wanted=3 cold=1"),
        ("migrate", &of_file, "index=0 pages=3 to=cold"),
    ] {
        let start = format!("amfs_{event}: {subject} ");
        let is_next = lines.any(|line| line.contains(&start) && line.ends_with(end));
        assert!(is_next, "no {start}{end} in its place in\n{trace}");
    }
    Ok(())
}
