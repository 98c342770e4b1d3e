//! LMDB, with its default settings.

use std::ffi::{c_char, c_int, c_uint, CStr, CString};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::{ptr, slice};

use anyhow::{ensure, Result};

use super::library::{functions, Handle};
use super::{Key, Records, Store};

const MDB_RDONLY: c_uint = 0x20000;
const MDB_NOTFOUND: c_int = -30798;
const MDB_NEXT: c_int = 8;

/// `MDB_val`
#[repr(C)]
struct Value {
    len: usize,
    bytes: *const u8,
}

impl Value {
    fn of(bytes: &[u8]) -> Self {
        let (len, bytes) = (bytes.len(), bytes.as_ptr());
        Self { len, bytes }
    }

    /// # Safety
    ///
    /// The transaction that filled it must be open.
    unsafe fn as_slice(&self) -> &[u8] {
        // SAFETY: By the caller's promise.
        unsafe { slice::from_raw_parts(self.bytes, self.len) }
    }
}

functions!(Api in "liblmdb.so.0" {
    mdb_strerror(c_int) -> *const c_char;
    mdb_env_create(*mut Handle) -> c_int;
    mdb_env_set_mapsize(Handle, usize) -> c_int;
    mdb_env_open(Handle, *const c_char, c_uint, libc::mode_t) -> c_int;
    mdb_env_close(Handle);
    mdb_txn_begin(Handle, Handle, c_uint, *mut Handle) -> c_int;
    mdb_txn_commit(Handle) -> c_int;
    mdb_dbi_open(Handle, *const c_char, c_uint, *mut c_uint) -> c_int;
    mdb_put(Handle, c_uint, *mut Value, *mut Value, c_uint) -> c_int;
    mdb_get(Handle, c_uint, *mut Value, *mut Value) -> c_int;
    mdb_cursor_open(Handle, c_uint, *mut Handle) -> c_int;
    mdb_cursor_get(Handle, *mut Value, *mut Value, c_int) -> c_int;
    mdb_cursor_close(Handle);
});

impl Api {
    /// Returns false if there was no such record.
    fn check(&self, status: c_int) -> Result<bool> {
        // SAFETY: LMDB has a C string for any number.
        let message = || unsafe { CStr::from_ptr((self.mdb_strerror)(status)) }.to_string_lossy();
        ensure!(matches!(status, 0 | MDB_NOTFOUND), "LMDB: {}", message());
        Ok(status == 0)
    }
}

/// # Invariants
///
/// `environment` is open, and has no transaction between calls.
pub struct Lmdb {
    api: Api,
    environment: Handle,
}

impl Lmdb {
    pub fn open(directory: &Path) -> Result<Self> {
        let (api, path) = (
            Api::load()?,
            CString::new(directory.as_os_str().as_bytes())?,
        );
        let mut environment = ptr::null_mut();
        // SAFETY: The first call makes the handle, and the path is a C string.
        unsafe {
            api.check((api.mdb_env_create)(&mut environment))?;
            api.check((api.mdb_env_set_mapsize)(environment, 4 << 30))?;
            api.check((api.mdb_env_open)(environment, path.as_ptr(), 0, 0o600))?;
        }
        Ok(Self { api, environment })
    }

    /// Gives `work` an open transaction and the main database.
    fn transact<T>(
        &self,
        flags: c_uint,
        work: impl FnOnce(Handle, c_uint) -> Result<T>,
    ) -> Result<T> {
        let (api, mut transaction, mut database) = (&self.api, ptr::null_mut(), 0);
        // SAFETY: By the invariants. The commit ends the transaction, even if it fails.
        unsafe {
            api.check((api.mdb_txn_begin)(
                self.environment,
                ptr::null_mut(),
                flags,
                &mut transaction,
            ))?;
            let opened = api.check((api.mdb_dbi_open)(
                transaction,
                ptr::null(),
                0,
                &mut database,
            ));
            let outcome = opened.and_then(|_| work(transaction, database));
            let committed = api.check((api.mdb_txn_commit)(transaction));
            outcome.and_then(|outcome| committed.map(|_| outcome))
        }
    }
}

impl Store for Lmdb {
    fn put_all(&mut self, records: &mut Records<'_, '_>) -> Result<()> {
        let api = &self.api;
        self.transact(0, |transaction, database| {
            for (key, value) in records {
                let (key, value) = (&mut Value::of(&key), &mut Value::of(value));
                // SAFETY: The transaction is open, and the call only reads the bytes.
                api.check(unsafe { (api.mdb_put)(transaction, database, key, value, 0) })?;
            }
            Ok(())
        })
    }

    fn test(&mut self, key: &Key, is_right: &dyn Fn(&[u8]) -> bool) -> Result<bool> {
        let (api, key, value) = (&self.api, &mut Value::of(key), &mut Value::of(&[]));
        // SAFETY: The transaction is open.
        self.transact(MDB_RDONLY, |transaction, database| unsafe {
            Ok(api.check((api.mdb_get)(transaction, database, key, value))?
                && is_right(value.as_slice()))
        })
    }

    fn scan(&mut self, visit: &mut dyn FnMut(&[u8], &[u8])) -> Result<()> {
        let (api, key, value) = (&self.api, &mut Value::of(&[]), &mut Value::of(&[]));
        // SAFETY: The transaction is open for as long as the cursor is used.
        self.transact(MDB_RDONLY, |transaction, database| unsafe {
            let mut cursor = ptr::null_mut();
            api.check((api.mdb_cursor_open)(transaction, database, &mut cursor))?;
            while api.check((api.mdb_cursor_get)(cursor, key, value, MDB_NEXT))? {
                visit(key.as_slice(), value.as_slice());
            }
            (api.mdb_cursor_close)(cursor);
            Ok(())
        })
    }
}

impl Drop for Lmdb {
    fn drop(&mut self) {
        // SAFETY: By the invariants.
        unsafe { (self.api.mdb_env_close)(self.environment) }
    }
}
