// SPDX-License-Identifier: GPL-2.0

//! Tables of mount parameters, for the kernel's `fs_parse`.
//!
//! C header: `include/linux/fs_parser.h`

use crate::{bindings, fs_context::Log};
use core::ptr;
use kernel::{prelude::*, str::as_char_ptr_in_const_context, types::Opaque};

/// A mount option as the caller gave it: `struct fs_parameter`.
///
/// # Invariants
///
/// It is a valid parameter with a key, which nothing else changes.
#[repr(transparent)]
pub struct Parameter(Opaque<bindings::fs_parameter>);

impl Parameter {
    fn key(&self) -> &CStr {
        // SAFETY: By the invariants, the key is a string that lives as long as the parameter.
        unsafe { CStr::from_char_ptr((*self.0.get()).key) }
    }

    /// Its value, which is empty for a flag.
    pub fn string(&self) -> &CStr {
        // SAFETY: By the invariants, the parameter is valid. The call returns a string that lives
        // at least as long.
        unsafe { CStr::from_char_ptr(bindings::fs_parameter_string(self.0.get())) }
    }

    /// Its value as a number of bytes, if that is a number with at most a suffix such as `M`.
    pub fn size(&self) -> Option<u64> {
        let value = self.string();
        if !value.to_bytes().first()?.is_ascii_digit() {
            return None;
        }
        let mut rest = ptr::null_mut();
        // SAFETY: The value is a string, and `memparse` leaves `rest` pointing into it.
        unsafe {
            let size = bindings::memparse(value.as_char_ptr(), &mut rest);
            (*rest == 0).then_some(size)
        }
    }
}

/// The words that an option accepts, and the number that each stands for: `struct constant_table`.
///
/// # Invariants
///
/// It is an array of entries with static names, which ends with a zeroed entry.
#[repr(C)]
pub struct Constants<const N: usize>([bindings::constant_table; N], bindings::constant_table);

impl<const N: usize> Constants<N> {
    /// Builds the table, for use in a constant.
    pub const fn new(words: [(&'static CStr, u32); N]) -> Self {
        let mut table = Self([const { pin_init::zeroed() }; N], pin_init::zeroed());
        let mut index = 0;
        while index < N {
            table.0[index].name = as_char_ptr_in_const_context(words[index].0);
            table.0[index].value = words[index].1 as c_int;
            index += 1;
        }
        table
    }
}

/// One row of a [`Table`]. `K` is the type by which the file system tells its options apart.
///
/// An option that takes a value says what it `needs`, which completes the message for a bad value.
#[derive(Clone, Copy)]
pub struct Spec<K> {
    name: &'static CStr,
    key: K,
    needs: Option<&'static str>,
    parser: bindings::fs_param_type,
    data: *const c_void,
}

impl<K: Copy> Spec<K> {
    /// An option without a value: `fsparam_flag`.
    pub const fn flag(name: &'static CStr, key: K) -> Self {
        Self {
            name,
            key,
            needs: None,
            parser: None,
            data: ptr::null(),
        }
    }

    /// An option whose value is any text but an empty one: `fsparam_string`.
    pub const fn string(name: &'static CStr, key: K, needs: &'static str) -> Self {
        Self {
            needs: Some(needs),
            parser: Some(bindings::fs_param_is_string),
            ..Self::flag(name, key)
        }
    }

    /// An option whose value is a number: `fsparam_u32`.
    pub const fn number(name: &'static CStr, key: K, needs: &'static str) -> Self {
        Self {
            parser: Some(bindings::fs_param_is_u32),
            ..Self::string(name, key, needs)
        }
    }

    /// An option whose value is one of `words`: `fsparam_enum`.
    pub const fn one_of<const N: usize>(
        name: &'static CStr,
        key: K,
        words: &'static Constants<N>,
        needs: &'static str,
    ) -> Self {
        Self {
            parser: Some(bindings::fs_param_is_enum),
            data: ptr::from_ref(words).cast(),
            ..Self::string(name, key, needs)
        }
    }
}

/// A parameter that `fs_parse` has accepted.
pub struct Parsed<K> {
    /// The key of the row that matched.
    pub key: K,
    /// The value of a [`Spec::number`], or the number of the word of a [`Spec::one_of`].
    pub number: u32,
}

/// All mount options of a file system. A name may appear twice, as a flag and with a value.
///
/// # Invariants
///
/// It starts with an array of valid `struct fs_parameter_spec` that ends with a zeroed entry. The
/// `opt` of each is its index in `rows`.
#[repr(C)]
pub struct Table<K, const N: usize> {
    specs: [bindings::fs_parameter_spec; N],
    end: bindings::fs_parameter_spec,
    rows: [Spec<K>; N],
}

impl<K: Copy, const N: usize> Table<K, N> {
    /// Builds the table, for use in a constant.
    pub const fn new(rows: [Spec<K>; N]) -> Self {
        const { assert!(N <= u8::MAX as usize) };
        let mut specs = [const { pin_init::zeroed::<bindings::fs_parameter_spec>() }; N];
        let mut index = 0;
        while index < N {
            specs[index].name = as_char_ptr_in_const_context(rows[index].name);
            specs[index].type_ = rows[index].parser;
            specs[index].opt = index as u8;
            specs[index].data = rows[index].data;
            index += 1;
        }
        // INVARIANT: Each constructor of `Spec` pairs a parser with the static data that it expects.
        let end = pin_init::zeroed();
        Self { specs, end, rows }
    }

    /// Looks `parameter` up and converts its value. Fails with `ENOPARAM` if the table lacks it.
    pub fn parse(&self, parameter: &Parameter, log: &Log) -> Result<Parsed<K>> {
        let (specs, mut number) = (ptr::from_ref(self).cast(), 0);
        // SAFETY: The context, the table and the parameter are valid by their invariants.
        let index =
            unsafe { bindings::fs_parse(log.as_raw(), specs, parameter.0.get(), &mut number) };
        match usize::try_from(index).map(|index| self.rows.get(index)) {
            Ok(Some(&Spec { key, .. })) => Ok(Parsed { key, number }),
            _ if index == ENOPARAM.to_errno() => Err(ENOPARAM),
            _ => Err(self.bad_value(parameter, log)),
        }
    }

    /// Tells the mounting program which values the option accepts, and returns `EINVAL`.
    pub fn bad_value(&self, parameter: &Parameter, log: &Log) -> Error {
        let name = parameter.key();
        let mut rows = self.rows.iter().filter(|row| row.name == name);
        match rows.find_map(|row| row.needs) {
            Some(needs) => log.fail(EINVAL, fmt!("{} needs {}", name, needs)),
            None => log.fail(EINVAL, fmt!("{} takes no value", name)),
        }
    }
}
