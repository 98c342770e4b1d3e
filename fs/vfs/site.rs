// SPDX-License-Identifier: GPL-2.0

//! Names for the places in the source that store to persistent memory, flush it or fence.
//!
//! Every writing method of [`Address`](crate::pmem_address::Address) takes a [`Site`], and only
//! [`site!`] makes one. A test build lists all sites in the module's `.modinfo` section, so that
//! `tests/trace` also knows of those that its workload does not reach. In a normal build a site is
//! an empty value, and costs nothing.

/// One place that stores, flushes or fences.
#[derive(Clone, Copy)]
pub(crate) struct Site {
    #[cfg(CONFIG_AMFS_TRACE)]
    pub(crate) name: crate::trace::SiteName,
}

/// Declares a [`Site`]. Its name must be unique in the module.
#[cfg(not(CONFIG_AMFS_TRACE))]
macro_rules! site {
    ($name:literal) => {
        $crate::site::Site {}
    };
}

/// Declares a [`Site`], and lists it for `modinfo -F pmem_site`.
#[cfg(CONFIG_AMFS_TRACE)]
macro_rules! site {
    ($name:literal) => {{
        const ENTRY: &str = concat!("pmem_site=", $name, " at ", file!(), ":", line!());
        #[link_section = ".modinfo"]
        #[used(compiler)]
        static INFO: [u8; ENTRY.len() + 1] = $crate::trace::zero_padded(ENTRY);
        $crate::site::Site {
            name: const { $crate::trace::zero_padded($name) },
        }
    }};
}

pub(crate) use site;
