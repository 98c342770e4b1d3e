//! Loads the functions of a C library.

use std::ffi::c_void;

/// An object that only its library looks into.
pub type Handle = *mut c_void;

/// Declares a struct with a field for each function, and `load`, which opens the library for good.
macro_rules! functions {
    ($name:ident in $file:literal { $($function:ident($($argument:ty),*) $(-> $result:ty)?;)* }) => {
        struct $name {
            $($function: unsafe extern "C" fn($($argument),*) $(-> $result)?,)*
        }

        impl $name {
            fn load() -> anyhow::Result<Self> {
                use anyhow::Context;

                // SAFETY: The library's initialisers have no precondition.
                let library = unsafe { libloading::Library::new($file) };
                // A library's own threads may outlive its objects.
                let library = Box::leak(Box::new(library.context(concat!("cannot load ", $file))?));
                Ok(Self {
                    // SAFETY: The declaration repeats that of the library's header.
                    $($function: *unsafe { library.get(stringify!($function).as_bytes())? },)*
                })
            }
        }
    };
}

pub(super) use functions;
