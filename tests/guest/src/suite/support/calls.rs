//! System calls and ioctls that `rustix` does not wrap.

use std::ffi::{CStr, CString};
use std::fs::File;
use std::io;
use std::mem::MaybeUninit;
use std::ops::Range;
use std::os::fd::{AsRawFd, FromRawFd};

use amfs_abi::ioctl;
use amfs_mapping::Mapping;
use libc::{c_long, _IOR};
use linux_raw_sys::general::{__NR_cachestat, cachestat, cachestat_range, fsuuid2, FSLABEL_MAX};
use linux_raw_sys::general::{page_region, pm_scan_arg, PAGE_IS_HUGE};
use linux_raw_sys::ioctl::{BLKPG, FIFREEZE, FITHAW, FS_IOC_GETFSLABEL, FS_IOC_SETFSLABEL};

use super::prelude::PAGE;

/// Turns the result of a C call into a count or the error in `errno`.
pub fn checked(returned: c_long) -> io::Result<usize> {
    usize::try_from(returned).map_err(|_| io::Error::last_os_error())
}

/// The pages of a file in the page cache, as `cachestat` counts them.
pub struct Cache {
    pub pages: u64,
    pub dirty: u64,
}

pub fn cache(file: &File) -> io::Result<Cache> {
    let whole_file = cachestat_range { off: 0, len: 0 };
    let (call, mut counts) = (__NR_cachestat.into(), MaybeUninit::<cachestat>::uninit());
    // SAFETY: The call reads the range, and has filled the counts if it succeeds.
    let counts = unsafe {
        checked(libc::syscall(
            call,
            file.as_raw_fd(),
            &whole_file,
            counts.as_mut_ptr(),
            0,
        ))?;
        counts.assume_init()
    };
    Ok(Cache {
        pages: counts.nr_cache,
        dirty: counts.nr_dirty,
    })
}

/// The page faults that this thread has taken.
pub fn page_faults() -> i64 {
    let mut usage = MaybeUninit::zeroed();
    // SAFETY: The call fills one `rusage`, which is also valid as zeros.
    let usage = unsafe {
        assert_eq!(libc::getrusage(libc::RUSAGE_THREAD, usage.as_mut_ptr()), 0);
        usage.assume_init()
    };
    usage.ru_minflt + usage.ru_majflt
}

/// How much of a mapping has huge entries. `smaps` leaves out those of persistent memory.
pub fn huge_bytes(map: &Mapping) -> io::Result<usize> {
    let mut regions = [page_region {
        start: 0,
        end: 0,
        categories: 0,
    }; 64];
    let start = map.pointer(0, 0) as u64;
    let mut request = pm_scan_arg {
        size: size_of::<pm_scan_arg>() as u64,
        flags: 0,
        start,
        end: start + map.size() as u64,
        walk_end: 0,
        vec: regions.as_mut_ptr() as u64,
        vec_len: regions.len() as u64,
        max_pages: 0,
        category_inverted: 0,
        category_mask: PAGE_IS_HUGE.into(),
        category_anyof_mask: 0,
        return_mask: PAGE_IS_HUGE.into(),
    };
    let (pagemap, scan) = (
        File::open("/proc/self/pagemap")?,
        libc::_IOWR::<pm_scan_arg>(b'f'.into(), 16),
    );
    // SAFETY: `PAGEMAP_SCAN` fills the request, and the list of regions that it names.
    unsafe { amfs_abi::ioctl(&pagemap, scan, &mut request)? };
    assert_eq!(request.walk_end, request.end);
    Ok(regions.iter().map(|it| (it.end - it.start) as usize).sum())
}

/// Writes `bytes` at `offset` of the copy of `map` that another process has.
pub fn write_to_process(
    pid: rustix::process::Pid,
    map: &Mapping,
    offset: usize,
    bytes: &[u8],
) -> io::Result<()> {
    let vector = |start: *const u8| libc::iovec {
        iov_base: start.cast_mut().cast(),
        iov_len: bytes.len(),
    };
    let (ours, theirs) = (
        vector(bytes.as_ptr()),
        vector(map.pointer(offset, bytes.len())),
    );
    // SAFETY: The call only reads memory of this process.
    let written =
        unsafe { libc::process_vm_writev(pid.as_raw_nonzero().get(), &ours, 1, &theirs, 1, 0) };
    assert_eq!(checked(written as c_long)?, bytes.len());
    Ok(())
}

/// Loads a word from every page. Returns their sum and the faults that it took.
pub fn touch(map: &Mapping) -> (u64, i64) {
    let pass = |map: &Mapping| {
        let before = page_faults();
        let words = (0..map.size()).step_by(PAGE).map(|offset| map.load(offset));
        (words.fold(0, u64::wrapping_add), page_faults() - before)
    };
    // A pass over another file takes the faults of this code and its stack.
    let other = File::open("/proc/self/exe").and_then(|file| Mapping::read_only(file, PAGE));
    [&other.expect("a program can map itself"), map]
        .map(std::hint::black_box(&pass as &dyn Fn(_) -> _))[1]
}

/// `pwrite` whose buffer is part of a mapping.
pub fn write_from(file: &File, at: usize, map: &Mapping, part: Range<usize>) -> io::Result<usize> {
    let buffer = map.pointer(part.start, part.len()).cast();
    // SAFETY: The buffer is mapped.
    checked(unsafe { libc::pwrite(file.as_raw_fd(), buffer, part.len(), at as i64) } as c_long)
}

/// `pread` whose buffer is part of a mapping.
pub fn read_into(file: &File, at: usize, map: &Mapping, part: Range<usize>) -> io::Result<usize> {
    let buffer = map.pointer(part.start, part.len()).cast();
    // SAFETY: The buffer is mapped, and a `Mapping` expects its bytes to change.
    checked(unsafe { libc::pread(file.as_raw_fd(), buffer, part.len(), at as i64) } as c_long)
}

/// Makes a pipe hold references to the pages of a mapping, with `vmsplice`.
pub fn lend_pages(pipe: &File, map: &Mapping) -> io::Result<usize> {
    let pages = libc::iovec {
        iov_base: map.pointer(0, map.size()).cast(),
        iov_len: map.size(),
    };
    // SAFETY: The call only reads the range, which is mapped.
    checked(unsafe { libc::vmsplice(pipe.as_raw_fd(), &pages, 1, 0) } as c_long)
}

/// Waits for a write lock on a whole file. `command` is `F_SETLKW` or `F_OFD_SETLKW`.
pub fn lock_records(file: &File, command: i32) -> io::Result<()> {
    let whole_file = libc::flock {
        l_type: libc::F_WRLCK as i16,
        l_whence: libc::SEEK_SET as i16,
        l_start: 0,
        l_len: 0,
        l_pid: 0,
    };
    // SAFETY: Both commands read one `flock`.
    checked(unsafe { libc::fcntl(file.as_raw_fd(), command, &whole_file) }.into()).map(drop)
}

pub fn freeze(root: &File) -> io::Result<()> {
    // SAFETY: `FIFREEZE` ignores its argument.
    unsafe { ioctl(root, FIFREEZE.into(), &mut 0) }
}

pub fn thaw(root: &File) -> io::Result<()> {
    // SAFETY: `FITHAW` ignores its argument.
    unsafe { ioctl(root, FITHAW.into(), &mut 0) }
}

/// Tells the kernel which bytes of a disk are its first partition, or that it has none.
pub fn set_partition(disk: &File, bytes: Option<Range<usize>>) -> io::Result<()> {
    /// `struct blkpg_partition`: start, length, number, and two unused names.
    #[repr(C)]
    struct Partition(usize, usize, i32, [u8; 128]);
    /// `struct blkpg_ioctl_arg`: operation, flags, and the partition with its size.
    #[repr(C)]
    struct Request<'a>(i32, i32, i32, &'a Partition);

    let (add, delete) = (1, 2);
    let (operation, bytes) = bytes.map_or((delete, 0..0), |bytes| (add, bytes));
    let partition = Partition(bytes.start, bytes.len(), 1, [0; 128]);
    let mut request = Request(operation, 0, size_of::<Partition>() as i32, &partition);
    // SAFETY: `BLKPG` only reads the request and the partition.
    unsafe { ioctl(disk, BLKPG.into(), &mut request) }
}

type Label = [u8; FSLABEL_MAX as usize];

pub fn label(file: &File) -> io::Result<String> {
    let mut label: Label = [0xff; _];
    // SAFETY: `FS_IOC_GETFSLABEL` fills at most one `Label`.
    unsafe { ioctl(file, FS_IOC_GETFSLABEL.into(), &mut label)? };
    let label = CStr::from_bytes_until_nul(&label).map_err(io::Error::other)?;
    Ok(label.to_string_lossy().into_owned())
}

pub fn set_label(file: &File, text: &str) -> io::Result<()> {
    let mut label: Label = [0; _];
    label[..text.len()].copy_from_slice(text.as_bytes());
    // SAFETY: `FS_IOC_SETFSLABEL` reads at most one `Label`.
    unsafe { ioctl(file, FS_IOC_SETFSLABEL.into(), &mut label) }
}

pub fn uuid(file: &File) -> io::Result<Vec<u8>> {
    let mut answer = fsuuid2 {
        len: 0,
        uuid: [0; _],
    };
    // SAFETY: `FS_IOC_GETFSUUID` fills one `fsuuid2`.
    unsafe { ioctl(file, _IOR::<fsuuid2>(0x15, 0), &mut answer)? };
    Ok(answer.uuid[..answer.len.into()].to_vec())
}

/// `struct file_handle`, with room for the longest handle.
#[repr(C)]
pub struct Handle {
    len: u32,
    kind: i32,
    bytes: [u8; 128],
}

impl Handle {
    pub fn of(path: &str) -> io::Result<Self> {
        let path = CString::new(path)?;
        let mut handle = Self {
            len: 128,
            kind: 0,
            bytes: [0; 128],
        };
        let (call, here, mut mount) = (libc::SYS_name_to_handle_at, libc::AT_FDCWD, 0i32);
        // SAFETY: The call reads the string, and fills the handle up to `len` and the mount's number.
        checked(unsafe { libc::syscall(call, here, path.as_ptr(), &mut handle, &mut mount, 0) })?;
        Ok(handle)
    }

    /// Opens the handle on the mount of the working directory.
    pub fn open(&self, flags: i32) -> io::Result<File> {
        let call = libc::SYS_open_by_handle_at;
        // SAFETY: The call reads the handle.
        let opened = checked(unsafe { libc::syscall(call, libc::AT_FDCWD, self, flags) })?;
        // SAFETY: The descriptor is new, so nothing else owns it.
        Ok(unsafe { File::from_raw_fd(opened as i32) })
    }
}

/// Makes a detached mount show owners as a user namespace maps them.
pub fn map_owners(mount: &File, namespace: &File) -> io::Result<()> {
    let change = libc::mount_attr {
        attr_set: libc::MOUNT_ATTR_IDMAP,
        attr_clr: 0,
        propagation: 0,
        userns_fd: namespace.as_raw_fd() as u64,
    };
    let (call, mount, path) = (libc::SYS_mount_setattr, mount.as_raw_fd(), c"".as_ptr());
    let (flags, len) = (libc::AT_EMPTY_PATH, size_of_val(&change));
    // SAFETY: The call reads the string and `len` bytes of the structure.
    checked(unsafe { libc::syscall(call, mount, path, flags, &change, len) }).map(drop)
}
