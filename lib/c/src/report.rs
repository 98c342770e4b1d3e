//! Turns results into C's return values, `errno` and the text of `amfs_error`.

use std::cell::RefCell;
use std::ffi::{c_char, c_int, CStr, CString};
use std::ptr;

use libamfs::{Error, Result};

thread_local! {
    static LAST: RefCell<CString> = RefCell::default();
}

pub const NULL: Error = Error::Invalid("a pointer is null");

#[no_mangle]
pub extern "C" fn amfs_error() -> *const c_char {
    LAST.try_with(|last| last.borrow().as_ptr())
        .unwrap_or(c"".as_ptr())
}

/// Returns the value of `result`. On an error, records it and returns `failed`.
pub fn or<T>(failed: T, result: Result<T>) -> T {
    result.unwrap_or_else(|error| {
        // The thread-local may be gone: the destructors of C++ statics run after it is destroyed.
        let _ =
            LAST.try_with(|last| last.replace(CString::new(error.to_string()).unwrap_or_default()));
        let errno = error.errno();
        drop(error);
        // SAFETY: The C library gives each thread an `errno`.
        unsafe { *libc::__errno_location() = errno };
        failed
    })
}

pub fn status(call: impl FnOnce() -> Result) -> c_int {
    or(-1, call().map(|()| 0))
}

pub fn pointer<T>(call: impl FnOnce() -> Result<usize>) -> *mut T {
    ptr::with_exposed_provenance_mut(or(0, call()))
}

/// # Safety
///
/// `text` is null or a C string that outlives `'a`.
pub unsafe fn text<'a>(text: *const c_char) -> Result<&'a [u8]> {
    // SAFETY: By the contract.
    (!text.is_null())
        .then(|| unsafe { CStr::from_ptr(text) }.to_bytes())
        .ok_or(NULL)
}
