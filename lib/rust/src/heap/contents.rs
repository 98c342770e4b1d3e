//! The values in a heap, and the references by which they point to each other.

use std::fmt;
use std::marker::PhantomData;
use std::mem::{align_of, size_of};
use std::ops::Range;

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::allocator::Allocator;
use super::check::{check, Usage};
use super::file::HeapFile;
use super::memory::Memory;
use super::roots::{self, Wanted};
use crate::{Error, Result};

/// A type that can live in a heap: any bytes are a value of it, so it holds no pointer to DRAM.
///
/// Derive the four traits, with the `zerocopy` crate, on a `#[repr(C)]` struct without padding. Its fields may be integers,
/// floats, arrays, [`Ref`]s and [`Array`]s.
///
/// ```compile_fail,E0277
/// # fn store(heap: &mut libamfs::Heap) -> libamfs::Result {
/// heap.begin()?.insert(Box::new(1))?;
/// # Ok(()) }
/// ```
pub trait Plain: FromBytes + IntoBytes + Immutable + KnownLayout {}

impl<T: FromBytes + IntoBytes + Immutable + KnownLayout> Plain for T {}

/// Where a `T` lies in its heap. All zeros is null.
///
/// It borrows nothing, and each use is checked. After its value is freed or aborted, it gives
/// [`Error::Dangling`], or the value that has since taken its place.
#[derive(FromBytes, Immutable, IntoBytes, KnownLayout)]
#[repr(transparent)]
pub struct Ref<T>(u64, PhantomData<T>);

/// As [`Ref`], for a number of `T`s.
#[derive(FromBytes, Immutable, IntoBytes, KnownLayout)]
#[repr(transparent)]
pub struct Array<T>([u64; 2], PhantomData<T>);

/// Implements the traits of a handle by hand, because deriving them would require them of `T` too.
macro_rules! handle {
    ($name:ident) => {
        impl<T> Clone for $name<T> {
            fn clone(&self) -> Self {
                *self
            }
        }

        impl<T> Copy for $name<T> {}

        impl<T> Default for $name<T> {
            fn default() -> Self {
                Self(Default::default(), PhantomData)
            }
        }

        impl<T> PartialEq for $name<T> {
            fn eq(&self, other: &Self) -> bool {
                self.0 == other.0
            }
        }

        impl<T> Eq for $name<T> {}

        impl<T> fmt::Debug for $name<T> {
            fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(out, "{}({:#x?})", stringify!($name), self.0)
            }
        }

        impl<T> $name<T> {
            /// Whether it refers to nothing.
            pub fn is_null(self) -> bool {
                self == Self::default()
            }
        }
    };
}

handle!(Ref);
handle!(Array);

impl<T> Ref<T> {
    pub(super) fn offset(self) -> u64 {
        self.0
    }
}

/// What a [`Heap`](super::Heap) holds. Only a [`Transaction`](super::Transaction) lends it mutably.
pub struct Contents(pub(super) HeapFile);

impl Contents {
    /// Finds a root. It must have been created with the same `layout` and a `T` of the same size.
    pub fn find_root<T: Plain>(&self, name: &str, layout: &str) -> Result<Option<Ref<T>>> {
        let found = self.find_untyped_root(name.as_bytes(), layout.as_bytes(), size_of::<T>())?;
        Ok(found.map(|at| Ref(at, PhantomData)))
    }

    /// Finds a root, or creates it with all its bytes zero.
    ///
    /// `layout` is any text that names the shape of the data: change it whenever that changes. It
    /// and `name` have at most 255 bytes each.
    pub fn root<T: Plain>(&mut self, name: &str, layout: &str) -> Result<Ref<T>> {
        let (name, layout) = (name.as_bytes(), layout.as_bytes());
        let at = self.untyped_root(name, layout, size_of::<T>(), align_of::<T>())?;
        Ok(Ref(at, PhantomData))
    }

    /// Frees a root and its value, but nothing that the value refers to. Returns whether it existed.
    pub fn remove_root(&mut self, name: impl AsRef<[u8]>) -> Result<bool> {
        roots::remove(&mut self.0, name.as_ref())
    }

    /// Moves a value into the heap.
    pub fn insert<T: Plain>(&mut self, value: T) -> Result<Ref<T>> {
        let Array([at, _], _) = self.insert_array(&[value])?;
        Ok(Ref(at, PhantomData))
    }

    /// Borrows a value.
    pub fn get<T: Plain>(&self, Ref(at, _): Ref<T>) -> Result<&T> {
        let bytes = self.0.bytes(at, self.span::<T>(at, 1)?)?;
        T::ref_from_bytes(bytes).map_err(|_| Error::Dangling)
    }

    /// Borrows a value to change it.
    ///
    /// This reserves the space for changing a value of less than 16 KiB, or fails with `ENOSPC`. It
    /// reserves none for a longer one, of which a program may change only a little: a store to that
    /// raises `SIGBUS` on a full volume, unless the value is new in this transaction.
    pub fn get_mut<T: Plain>(&mut self, Ref(at, _): Ref<T>) -> Result<&mut T> {
        let bytes = self.0.lend(at, self.span::<T>(at, 1)?)?;
        T::mut_from_bytes(bytes).map_err(|_| Error::Dangling)
    }

    /// Frees a value, but nothing that it refers to.
    pub fn remove<T>(&mut self, Ref(at, _): Ref<T>) -> Result {
        self.free(at)
    }

    /// Copies values into the heap.
    pub fn insert_array<T: Plain>(&mut self, values: &[T]) -> Result<Array<T>> {
        let at = self
            .0
            .allocate_copy(values.as_bytes(), align_of::<T>() as u64)?;
        Ok(Array([at, values.len() as u64], PhantomData))
    }

    /// Borrows an array.
    pub fn array<T: Plain>(&self, Array([at, count], _): Array<T>) -> Result<&[T]> {
        let bytes = self.0.bytes(at, self.span::<T>(at, count)?)?;
        <[T]>::ref_from_bytes_with_elems(bytes, count as usize).map_err(|_| Error::Dangling)
    }

    /// Borrows an array to change it. Space is reserved as by [`get_mut`](Self::get_mut).
    pub fn array_mut<T: Plain>(&mut self, Array([at, count], _): Array<T>) -> Result<&mut [T]> {
        let bytes = self.0.lend(at, self.span::<T>(at, count)?)?;
        <[T]>::mut_from_bytes_with_elems(bytes, count as usize).map_err(|_| Error::Dangling)
    }

    /// Borrows a part of an array, and reserves the space for changing it, whatever its length.
    pub fn slice_mut<T: Plain>(&mut self, array: Array<T>, part: Range<usize>) -> Result<&mut [T]> {
        let Some(values) = self.array(array)?.get(part.clone()) else {
            return Err(Error::Invalid("the range is not within the array"));
        };
        let at = array.0[0] + (part.start * size_of::<T>()) as u64;
        let bytes = self.0.bytes_mut(at, values.as_bytes().len() as u64)?;
        <[T]>::mut_from_bytes_with_elems(bytes, part.len()).map_err(|_| Error::Dangling)
    }

    /// Frees an array.
    pub fn remove_array<T>(&mut self, Array([at, _], _): Array<T>) -> Result {
        self.free(at)
    }

    /// The size of `count` values, if the allocation at `at` holds that many.
    fn span<T>(&self, at: u64, count: u64) -> Result<u64> {
        let (size, room) = (
            count.saturating_mul(size_of::<T>() as u64),
            self.0.usable_size(at)?,
        );
        (size <= room).then_some(size).ok_or(Error::Dangling)
    }

    /// Walks the whole heap, verifies the allocator's structures, and counts what is allocated.
    pub fn check(&self) -> Result<Usage> {
        check(&self.0)
    }
}

/// Untyped allocations, as C has them. Each is known by its offset in the file.
impl Contents {
    /// The addresses that are set aside for the heap. Offset 0 is at the first.
    pub fn addresses(&self) -> Range<usize> {
        self.0.addresses()
    }

    /// Allocates bytes with any content, and reserves the space for filling them before the next
    /// commit. `align` is a power of two up to 4096.
    pub fn allocate(&mut self, size: usize, align: usize) -> Result<u64> {
        self.0.allocate(size as u64, align as u64)
    }

    /// As [`allocate`](Self::allocate), with zeros.
    pub fn allocate_zeroed(&mut self, size: usize, align: usize) -> Result<u64> {
        self.0.allocate_zeroed(size as u64, align as u64)
    }

    /// Changes the size of an allocation. If it moves, it is aligned to 16 bytes.
    ///
    /// Space is reserved for the bytes that it gains, and for those that it keeps unless they are
    /// 16 KiB or more and stay in place.
    pub fn reallocate(&mut self, allocation: u64, size: usize) -> Result<u64> {
        self.0.reallocate(allocation, size as u64)
    }

    /// Frees an allocation.
    pub fn free(&mut self, allocation: u64) -> Result {
        self.0.free(allocation)
    }

    /// As [`find_root`](Self::find_root).
    pub fn find_untyped_root(
        &self,
        name: &[u8],
        layout: &[u8],
        size: usize,
    ) -> Result<Option<u64>> {
        roots::find(
            &self.0,
            Wanted {
                name,
                layout,
                size: size as u64,
            },
        )
    }

    /// As [`root`](Self::root).
    pub fn untyped_root(
        &mut self,
        name: &[u8],
        layout: &[u8],
        size: usize,
        align: usize,
    ) -> Result<u64> {
        let wanted = Wanted {
            name,
            layout,
            size: size as u64,
        };
        roots::find_or_create(&mut self.0, wanted, align as u64)
    }
}
