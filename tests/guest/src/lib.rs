//! Bytes for the guest tests to write, and helpers that they share with the model's back end.

pub use amfs_model::difference;
pub use amfs_model::syscalls::{drop_cache, write_back};

/// Bytes that depend only on `seed`. A block that lands in the wrong place never matches.
pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Puts `bytes` at `offset` as a write would, growing `content` with zeros where it has to.
pub fn overlay(content: &mut Vec<u8>, offset: usize, bytes: &[u8]) {
    let end = offset + bytes.len();
    content.resize(content.len().max(end), 0);
    content[offset..end].copy_from_slice(bytes);
}
