//! Write sections and the `atomic` attribute.

use std::ffi::c_int;
use std::io;
use std::os::fd::BorrowedFd;
use std::slice;

use libamfs::{raw, Result};

use crate::handles;
use crate::report::{self, status, NULL};

fn borrow<'a>(fd: c_int) -> Result<BorrowedFd<'a>> {
    // SAFETY: The number only goes to the kernel, which refuses one that is not open.
    let borrowed = (fd >= 0).then(|| unsafe { BorrowedFd::borrow_raw(fd) });
    borrowed.ok_or_else(|| io::Error::from_raw_os_error(libc::EBADF).into())
}

#[no_mangle]
pub extern "C" fn fbegin(fd: c_int) -> c_int {
    status(|| raw::begin(borrow(fd)?))
}

#[no_mangle]
pub extern "C" fn fbegin_repeat(fd: c_int) -> c_int {
    status(|| raw::begin_repeating(borrow(fd)?))
}

#[no_mangle]
pub extern "C" fn fcommit(fd: c_int) -> c_int {
    status(|| handles::commit(&[borrow(fd)?]))
}

#[no_mangle]
pub unsafe extern "C" fn fcommit_together(fds: *const c_int, count: usize) -> c_int {
    // Read at most one descriptor beyond the limit, which is enough for the commit to refuse.
    let count = count.min(raw::COMMIT_MAX + 1);
    // SAFETY: The caller passes at least `count` numbers.
    let fds = (!fds.is_null()).then(|| unsafe { slice::from_raw_parts(fds, count) });
    status(|| {
        let files = fds.ok_or(NULL)?.iter().map(|&fd| borrow(fd));
        handles::commit(&files.collect::<Result<Vec<_>>>()?)
    })
}

#[no_mangle]
pub extern "C" fn fabort(fd: c_int) -> c_int {
    status(|| raw::abort(borrow(fd)?))
}

#[no_mangle]
pub extern "C" fn amfs_is_atomic(fd: c_int) -> c_int {
    report::or(-1, borrow(fd).and_then(raw::is_atomic).map(c_int::from))
}

#[no_mangle]
pub extern "C" fn amfs_set_atomic(fd: c_int, on: c_int) -> c_int {
    status(|| raw::set_atomic(borrow(fd)?, on != 0))
}
