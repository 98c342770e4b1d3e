//! The bytes of a heap. Every access is checked, so no content of the file can cause a wild one.

use crate::{Error, Result};

pub(super) const OUTSIDE: Error = Error::Corrupt("an offset lies outside the file");

pub(super) trait Memory {
    fn len(&self) -> u64;

    /// Makes it at least `len` bytes long. A failure changes nothing.
    fn grow(&mut self, len: u64) -> Result;

    fn bytes(&self, at: u64, len: u64) -> Result<&[u8]>;

    fn bytes_mut(&mut self, at: u64, len: u64) -> Result<&mut [u8]>;

    fn word(&self, at: u64) -> Result<u64> {
        let bytes = self.bytes(at, 8)?.first_chunk().ok_or(OUTSIDE)?;
        Ok(u64::from_le_bytes(*bytes))
    }

    fn set_word(&mut self, at: u64, value: u64) -> Result {
        self.put(at, &value.to_le_bytes())
    }

    /// A word that holds an offset or a length, and so cannot exceed the file's.
    fn extent(&self, at: u64) -> Result<u64> {
        let value = self.word(at)?;
        (value <= self.len()).then_some(value).ok_or(OUTSIDE)
    }

    /// As [`store`](Self::store), by the fastest way.
    fn put(&mut self, at: u64, bytes: &[u8]) -> Result {
        self.store(at, bytes)
    }

    fn store(&mut self, at: u64, bytes: &[u8]) -> Result {
        self.bytes_mut(at, bytes.len() as u64)?
            .copy_from_slice(bytes);
        Ok(())
    }

    fn copy(&mut self, from: u64, to: u64, len: u64) -> Result {
        let mut buffer = [0; 4096];
        for done in (0..len).step_by(buffer.len()) {
            let piece = &mut buffer[..(len - done).min(4096) as usize];
            piece.copy_from_slice(self.bytes(from + done, piece.len() as u64)?);
            self.put(to + done, piece)?;
        }
        Ok(())
    }
}
