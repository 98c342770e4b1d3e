//! The list of named allocations, from which a program finds everything else.

use std::mem::size_of;

use super::allocator::Allocator;
use super::format::{field, Root, GRAIN, MIN_CHUNK};
use super::memory::Memory;
use crate::{Error, Result};

/// The most bytes in a name, and in a layout tag.
const TEXT_MAX: usize = 255;
const TEXTS: u64 = size_of::<Root>() as u64;

pub(super) struct Found<'a> {
    /// The word that points to it.
    link: u64,
    at: u64,
    pub value: u64,
    pub size: u64,
    name: &'a [u8],
    layout: &'a [u8],
}

/// What a caller takes a root for.
#[derive(Clone, Copy)]
pub(super) struct Wanted<'a> {
    pub name: &'a [u8],
    pub layout: &'a [u8],
    pub size: u64,
}

fn read(heap: &impl Memory, link: u64) -> Result<Option<Found<'_>>> {
    let at = heap.extent(link)?;
    if at == 0 {
        return Ok(None);
    }
    heap.chunk_of(at)
        .map_err(|_| Error::Corrupt("the list of roots is broken"))?;
    let name = heap.bytes(at + TEXTS, heap.word(at + field!(Root.name_len))?)?;
    let layout_len = heap.word(at + field!(Root.layout_len))?;
    if layout_len.max(name.len() as u64) > TEXT_MAX as u64 {
        return Err(Error::Corrupt("a root is overwritten"));
    }
    Ok(Some(Found {
        link,
        at,
        value: heap.extent(at + field!(Root.value))?,
        size: heap.extent(at + field!(Root.size))?,
        name,
        layout: heap.bytes(at + TEXTS + name.len() as u64, layout_len)?,
    }))
}

pub(super) fn all(heap: &impl Memory) -> impl Iterator<Item = Result<Found<'_>>> {
    let (mut link, mut most) = (Some(field!(Header.roots)), heap.len() / MIN_CHUNK);
    std::iter::from_fn(move || {
        let at = link.take()?;
        most = most.saturating_sub(1);
        if most == 0 {
            return Some(Err(Error::Corrupt("the list of roots has a cycle")));
        }
        let found = read(heap, at).transpose()?;
        link = found.as_ref().ok().map(|root| root.at + field!(Root.next));
        Some(found)
    })
}

fn named<'a>(heap: &'a impl Memory, name: &[u8]) -> Result<Option<Found<'a>>> {
    let is_it = |found: &Result<Found>| found.as_ref().map_or(true, |root| root.name == name);
    all(heap).find(is_it).transpose()
}

pub(super) fn find(heap: &impl Memory, wanted: Wanted) -> Result<Option<u64>> {
    let Some(root) = named(heap, wanted.name)? else {
        return Ok(None);
    };
    if (root.layout, root.size) != (wanted.layout, wanted.size) {
        return Err(Error::Layout(format!(
            "\"{}\" has the layout \"{}\" with {} bytes, and not \"{}\" with {}",
            root.name.escape_ascii(),
            root.layout.escape_ascii(),
            root.size,
            wanted.layout.escape_ascii(),
            wanted.size
        )));
    }
    Ok(Some(root.value))
}

/// A new root's value is zeros.
pub(super) fn find_or_create(heap: &mut impl Memory, wanted: Wanted, align: u64) -> Result<u64> {
    if wanted.name.len().max(wanted.layout.len()) > TEXT_MAX {
        return Err(Error::Invalid(
            "the name and the layout of a root have at most 255 bytes each",
        ));
    }
    if let Some(value) = find(heap, wanted)? {
        return Ok(value);
    }
    heap.atomically(|heap| create(heap, wanted, align))
}

fn create(heap: &mut impl Memory, wanted: Wanted, align: u64) -> Result<u64> {
    let Wanted { name, layout, size } = wanted;
    let (name_len, layout_len) = (name.len() as u64, layout.len() as u64);
    let at = heap.allocate(TEXTS + name_len + layout_len, GRAIN)?;
    let value = heap.allocate_zeroed(size, align)?;
    heap.set_word(at + field!(Root.next), heap.word(field!(Header.roots))?)?;
    heap.set_word(at + field!(Root.value), value)?;
    heap.set_word(at + field!(Root.size), size)?;
    heap.set_word(at + field!(Root.name_len), name_len)?;
    heap.set_word(at + field!(Root.layout_len), layout_len)?;
    heap.put(at + TEXTS, name)?;
    heap.put(at + TEXTS + name_len, layout)?;
    heap.set_word(field!(Header.roots), at)?;
    Ok(value)
}

/// Frees a root and its value. Returns whether there was one.
pub(super) fn remove(heap: &mut impl Memory, name: &[u8]) -> Result<bool> {
    let Some(Found {
        link, at, value, ..
    }) = named(heap, name)?
    else {
        return Ok(false);
    };
    heap.atomically(|heap| {
        heap.free(value)?;
        heap.set_word(link, heap.word(at + field!(Root.next))?)?;
        heap.free(at).map(|()| true)
    })
}
