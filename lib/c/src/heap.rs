//! Heaps. A handle is the heap's fixed address, so C++ containers can keep theirs in the file.

use std::ffi::{c_char, c_int, c_uint, c_void, OsStr};
use std::io;
use std::mem::ManuallyDrop;
use std::os::unix::ffi::OsStrExt;

use libamfs::{Contents, Error, Heap, Options, Result};

use crate::handles;
use crate::report::{self, pointer, status, text};

const CREATE: c_uint = 0x1;
const READ_ONLY: c_uint = 0x2;
const WAIT: c_uint = 0x4;

/// `alignof(max_align_t)`.
const ALIGN: usize = 16;

type Handle = *mut c_void;

#[repr(C)]
pub struct Usage {
    allocations: u64,
    used_bytes: u64,
    file_bytes: u64,
    reserved: [u64; 5],
}

fn with<T>(handle: Handle, call: impl FnOnce(&mut Heap) -> Result<T>) -> Result<T> {
    call(&mut handles::find(handle.addr())?.lock().heap)
}

/// Runs `call` on the heap's contents. A C program can store to the heap at any time, so its
/// transaction is always open.
fn change<T>(handle: Handle, call: impl FnOnce(&mut Contents) -> Result<T>) -> Result<T> {
    with(handle, |heap| call(&mut ManuallyDrop::new(heap.begin()?)))
}

/// Turns the offset that `call` returns into a pointer.
fn allocation(handle: Handle, call: impl FnOnce(&mut Contents) -> Result<u64>) -> *mut c_void {
    pointer(|| Ok(handle.addr() + change(handle, call)? as usize))
}

fn offset(handle: Handle, allocation: *mut c_void) -> u64 {
    allocation.addr().wrapping_sub(handle.addr()) as u64
}

fn no_root() -> Error {
    io::Error::from_raw_os_error(libc::ENOENT).into()
}

#[no_mangle]
pub unsafe extern "C" fn amfs_heap_open(path: *const c_char, flags: c_uint) -> Handle {
    // SAFETY: The caller passes the same.
    unsafe { amfs_heap_open_at(path, flags, std::ptr::null_mut(), 0) }
}

#[no_mangle]
pub unsafe extern "C" fn amfs_heap_open_at(
    path: *const c_char,
    flags: c_uint,
    address: *mut c_void,
    capacity: usize,
) -> Handle {
    pointer(|| {
        if flags & !(CREATE | READ_ONLY | WAIT) != 0 {
            return Err(Error::Invalid("a flag is unknown"));
        }
        let mut options = Options::default()
            .create(flags & CREATE != 0)
            .read_only(flags & READ_ONLY != 0)
            .wait(flags & WAIT != 0);
        if !address.is_null() {
            options = options.address(address.addr());
        }
        if capacity != 0 {
            options = options.capacity(capacity);
        }
        // SAFETY: The path is a C string. The header asks what `open` asks, and the caller's own
        // stores go to its allocations, which this crate never borrows while they are in use.
        let heap = unsafe { options.open(OsStr::from_bytes(text(path)?))? };
        Ok(handles::add(heap))
    })
}

#[no_mangle]
pub extern "C" fn amfs_heap_close(handle: Handle) -> c_int {
    status(|| handles::remove(handle.addr()))
}

#[no_mangle]
pub extern "C" fn amfs_heap_only() -> Handle {
    pointer(handles::only)
}

#[no_mangle]
pub extern "C" fn amfs_heap_commit(handle: Handle) -> c_int {
    status(|| {
        let open = handles::find(handle.addr())?;
        let mut state = open.lock();
        match state.check_may_commit() {
            Ok(()) => state.heap.begin()?.commit(),
            Err(error) => state.abort().and(Err(error)),
        }
    })
}

#[no_mangle]
pub extern "C" fn amfs_heap_abort(handle: Handle) -> c_int {
    status(|| handles::find(handle.addr())?.lock().abort())
}

#[no_mangle]
pub extern "C" fn amfs_heap_forbid_commit(handle: Handle, errno: c_int) -> c_int {
    status(|| {
        if !(1..4096).contains(&errno) {
            return Err(Error::Invalid("the error is no value of errno"));
        }
        handles::find(handle.addr())?.lock().forbid_commit(errno)
    })
}

#[no_mangle]
pub extern "C" fn amfs_heap_fd(handle: Handle) -> c_int {
    report::or(-1, handles::find(handle.addr()).map(|open| open.fd))
}

#[no_mangle]
pub extern "C" fn amfs_heap_malloc(handle: Handle, size: usize) -> *mut c_void {
    amfs_heap_aligned_alloc(handle, ALIGN, size)
}

#[no_mangle]
pub extern "C" fn amfs_heap_aligned_alloc(
    handle: Handle,
    align: usize,
    size: usize,
) -> *mut c_void {
    allocation(handle, |contents| contents.allocate(size, align))
}

#[no_mangle]
pub extern "C" fn amfs_heap_calloc(handle: Handle, count: usize, size: usize) -> *mut c_void {
    allocation(handle, |contents| {
        contents.allocate_zeroed(count.saturating_mul(size), ALIGN)
    })
}

#[no_mangle]
pub extern "C" fn amfs_heap_realloc(handle: Handle, old: *mut c_void, size: usize) -> *mut c_void {
    allocation(handle, |contents| {
        if old.is_null() {
            contents.allocate(size, ALIGN)
        } else {
            contents.reallocate(offset(handle, old), size)
        }
    })
}

#[no_mangle]
pub extern "C" fn amfs_heap_free(handle: Handle, old: *mut c_void) -> c_int {
    status(|| {
        if old.is_null() {
            Ok(())
        } else {
            change(handle, |contents| contents.free(offset(handle, old)))
        }
    })
}

#[no_mangle]
pub unsafe extern "C" fn amfs_heap_root(
    handle: Handle,
    name: *const c_char,
    layout: *const c_char,
    size: usize,
) -> *mut c_void {
    // A type's alignment divides its size.
    let align = 1 << size.trailing_zeros().min(12);
    allocation(handle, |contents| {
        // SAFETY: Both are C strings. They may lie in the heap, so they are copied.
        let (name, layout) = unsafe { (text(name)?.to_vec(), text(layout)?.to_vec()) };
        contents.untyped_root(&name, &layout, size, align)
    })
}

#[no_mangle]
pub unsafe extern "C" fn amfs_heap_find_root(
    handle: Handle,
    name: *const c_char,
    layout: *const c_char,
    size: usize,
) -> *mut c_void {
    pointer(|| {
        // SAFETY: Both are C strings.
        let (name, layout) = unsafe { (text(name)?, text(layout)?) };
        let found = with(handle, |heap| heap.find_untyped_root(name, layout, size))?;
        Ok(handle.addr() + found.ok_or_else(no_root)? as usize)
    })
}

#[no_mangle]
pub unsafe extern "C" fn amfs_heap_remove_root(handle: Handle, name: *const c_char) -> c_int {
    status(|| {
        // SAFETY: It is a C string. It may lie in the root, so it is copied.
        let name = unsafe { text(name)? }.to_vec();
        let existed = change(handle, |contents| contents.remove_root(name))?;
        if !existed {
            return Err(no_root());
        }
        Ok(())
    })
}

#[no_mangle]
pub unsafe extern "C" fn amfs_heap_check(handle: Handle, usage: *mut Usage) -> c_int {
    status(|| {
        let libamfs::Usage {
            allocations,
            used_bytes,
            file_bytes,
            ..
        } = with(handle, |heap| heap.check())?;
        if !usage.is_null() {
            // SAFETY: The caller has passed room for one.
            unsafe {
                usage.write(Usage {
                    allocations,
                    used_bytes,
                    file_bytes,
                    reserved: [0; 5],
                })
            };
        }
        Ok(())
    })
}
