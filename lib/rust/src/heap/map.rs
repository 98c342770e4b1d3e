//! A map from bytes to bytes.

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::table::Table;
use super::{Contents, Ref};
use crate::Result;

/// A hash map from bytes to bytes, as it lies in a heap. A new root, like `default`, is empty.
///
/// [`Contents::map`] and [`Contents::map_mut`] give access to it. Clear it before freeing it.
#[derive(Debug, Default, FromBytes, Immutable, IntoBytes, KnownLayout)]
#[repr(transparent)]
pub struct Map(Table);

impl Map {
    /// A layout tag for a root that is a map.
    pub const LAYOUT: &str = "libamfs::Map";
}

/// Reads a [`Map`].
#[derive(Clone, Copy)]
pub struct MapRef<'a> {
    contents: &'a Contents,
    table: Table,
}

/// Changes a [`Map`].
pub struct MapMut<'a> {
    contents: &'a mut Contents,
    home: u64,
    table: Table,
}

impl Contents {
    /// Gives access to a map.
    pub fn map(&self, map: Ref<Map>) -> Result<MapRef<'_>> {
        let table = self.get(map)?.0.checked(&self.0)?;
        Ok(MapRef {
            contents: self,
            table,
        })
    }

    /// Gives access to a map, to change it.
    pub fn map_mut(&mut self, map: Ref<Map>) -> Result<MapMut<'_>> {
        let table = self.map(map)?.table;
        Ok(MapMut {
            contents: self,
            home: map.offset(),
            table,
        })
    }
}

impl<'a> MapRef<'a> {
    /// How many keys it has.
    pub fn len(&self) -> usize {
        self.table.len as usize
    }

    /// Whether it has no key.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The value of `key`, straight from the file.
    pub fn get(&self, key: &[u8]) -> Result<Option<&'a [u8]>> {
        self.table.get(&self.contents.0, key)
    }

    /// Each key with its value, in no particular order.
    pub fn iter(&self) -> impl Iterator<Item = Result<(&'a [u8], &'a [u8])>> {
        self.table.iter(&self.contents.0)
    }
}

impl MapMut<'_> {
    /// Reads it.
    pub fn as_ref(&self) -> MapRef<'_> {
        MapRef {
            contents: self.contents,
            table: self.table,
        }
    }

    /// The value of `key`, to change in place. Space is reserved as by [`Contents::get_mut`].
    pub fn get_mut(&mut self, key: &[u8]) -> Result<Option<&mut [u8]>> {
        self.table.get_mut(&mut self.contents.0, key)
    }

    /// Sets the value of `key`, and returns whether the key is new. Each is shorter than 4 GiB.
    ///
    /// If there is no space, the map keeps the entries that it had.
    pub fn insert(&mut self, key: &[u8], value: &[u8]) -> Result<bool> {
        self.table
            .insert(&mut self.contents.0, self.home, key, value)
    }

    /// Removes `key`, and returns whether it was there. If there is no space for that, it stays.
    pub fn remove(&mut self, key: &[u8]) -> Result<bool> {
        self.table.remove(&mut self.contents.0, self.home, key)
    }

    /// Removes every key, and frees all that the map has allocated.
    ///
    /// That too changes pages. If there is no space for them, the map keeps some of its entries.
    pub fn clear(&mut self) -> Result {
        self.table.clear(&mut self.contents.0, self.home)
    }
}
