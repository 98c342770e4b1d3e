//! LevelDB through its C interface, with a Bloom filter, a write buffer of 32 MiB, and no
//! compression, which random values would not repay.

use std::ffi::{c_char, c_int, CStr, CString};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::{ptr, slice};

use anyhow::{bail, Result};

use super::library::{functions, Handle};
use super::{Key, Records, Store};

type Message = *mut *mut c_char;

functions!(Api in "libleveldb.so.1d" {
    leveldb_options_create() -> Handle;
    leveldb_options_set_create_if_missing(Handle, u8);
    leveldb_options_set_compression(Handle, c_int);
    leveldb_options_set_write_buffer_size(Handle, usize);
    leveldb_options_set_filter_policy(Handle, Handle);
    leveldb_filterpolicy_create_bloom(c_int) -> Handle;
    leveldb_readoptions_create() -> Handle;
    leveldb_writeoptions_create() -> Handle;
    leveldb_writeoptions_set_sync(Handle, u8);
    leveldb_open(Handle, *const c_char, Message) -> Handle;
    leveldb_close(Handle);
    leveldb_put(Handle, Handle, *const u8, usize, *const u8, usize, Message);
    leveldb_get(Handle, Handle, *const u8, usize, *mut usize, Message) -> *mut u8;
    leveldb_free(*mut u8);
    leveldb_create_iterator(Handle, Handle) -> Handle;
    leveldb_iter_seek_to_first(Handle);
    leveldb_iter_valid(Handle) -> u8;
    leveldb_iter_key(Handle, *mut usize) -> *const u8;
    leveldb_iter_value(Handle, *mut usize) -> *const u8;
    leveldb_iter_next(Handle);
    leveldb_iter_destroy(Handle);
});

/// # Invariants
///
/// The handles are live objects of `api`. The few bytes of options are never freed.
pub struct LevelDb {
    api: Api,
    database: Handle,
    reading: Handle,
    writing: Handle,
}

/// Makes a call that may leave a message.
fn checked<T>(call: impl FnOnce(Message) -> T) -> Result<T> {
    let mut message = ptr::null_mut();
    let result = call(&mut message);
    if !message.is_null() {
        // SAFETY: LevelDB has stored a C string.
        bail!(
            "LevelDB: {}",
            unsafe { CStr::from_ptr(message) }.to_string_lossy()
        );
    }
    Ok(result)
}

impl LevelDb {
    pub fn open(directory: &Path) -> Result<Self> {
        let (api, path) = (
            Api::load()?,
            CString::new(directory.as_os_str().as_bytes())?,
        );
        // SAFETY: Each call gets the kind of handle that it expects, and the path is a C string.
        unsafe {
            let options = (api.leveldb_options_create)();
            (api.leveldb_options_set_create_if_missing)(options, 1);
            (api.leveldb_options_set_compression)(options, 0);
            (api.leveldb_options_set_write_buffer_size)(options, 32 << 20);
            let filter = (api.leveldb_filterpolicy_create_bloom)(10);
            (api.leveldb_options_set_filter_policy)(options, filter);
            Ok(Self {
                database: checked(|message| (api.leveldb_open)(options, path.as_ptr(), message))?,
                reading: (api.leveldb_readoptions_create)(),
                writing: (api.leveldb_writeoptions_create)(),
                api,
            })
        }
    }
}

impl Store for LevelDb {
    /// Only the last write is synchronous.
    fn put_all(&mut self, records: &mut Records<'_, '_>) -> Result<()> {
        let Self {
            api,
            database,
            writing,
            ..
        } = &*self;
        let mut records = records.peekable();
        while let Some((key, value)) = records.next() {
            // SAFETY: By the invariants, and each slice comes with its length.
            checked(|message| unsafe {
                (api.leveldb_writeoptions_set_sync)(*writing, records.peek().is_none().into());
                let (bytes, len) = (value.as_ptr(), value.len());
                (api.leveldb_put)(
                    *database,
                    *writing,
                    key.as_ptr(),
                    key.len(),
                    bytes,
                    len,
                    message,
                );
            })?;
        }
        Ok(())
    }

    fn test(&mut self, key: &Key, is_right: &dyn Fn(&[u8]) -> bool) -> Result<bool> {
        let Self {
            api,
            database,
            reading,
            ..
        } = &*self;
        let mut len = 0;
        // SAFETY: By the invariants. A value that is not null has `len` bytes, and is ours to free.
        unsafe {
            let value = checked(|message| {
                (api.leveldb_get)(
                    *database,
                    *reading,
                    key.as_ptr(),
                    key.len(),
                    &mut len,
                    message,
                )
            })?;
            let verdict = !value.is_null() && is_right(slice::from_raw_parts(value, len));
            (api.leveldb_free)(value);
            Ok(verdict)
        }
    }

    fn scan(&mut self, visit: &mut dyn FnMut(&[u8], &[u8])) -> Result<()> {
        let api = &self.api;
        // SAFETY: By the invariants. A key and a value last until the iterator moves.
        unsafe {
            let iterator = (api.leveldb_create_iterator)(self.database, self.reading);
            (api.leveldb_iter_seek_to_first)(iterator);
            while (api.leveldb_iter_valid)(iterator) != 0 {
                let [key, value] = [api.leveldb_iter_key, api.leveldb_iter_value].map(|part| {
                    let mut len = 0;
                    slice::from_raw_parts(part(iterator, &mut len), len)
                });
                visit(key, value);
                (api.leveldb_iter_next)(iterator);
            }
            (api.leveldb_iter_destroy)(iterator);
        }
        Ok(())
    }
}

impl Drop for LevelDb {
    fn drop(&mut self) {
        // SAFETY: By the invariants.
        unsafe { (self.api.leveldb_close)(self.database) }
    }
}
