// SPDX-License-Identifier: GPL-2.0

//! The trace events of `bindings/tracepoints.h`.
//!
//! An event that is off costs one `nop`. Its arguments come from a closure, which then does not run.

use crate::bindings;

/// The kernel's `declare_trace!` knows only the events of the `kernel` crate.
macro_rules! tracepoints {
    ($($(#[$doc:meta])* fn $name:ident($($argument:ident: $type:ty),*);)*) => {$(
        ::kernel::macros::paste! {
            $(#[$doc])*
            #[inline(always)]
            pub fn $name(arguments: impl FnOnce() -> ($($type),*)) {
                #[cfg(CONFIG_TRACEPOINTS)]
                // SAFETY: The symbol is a tracepoint, whose key is a `static_key_false`. The arguments
                // are plain numbers.
                unsafe {
                    if kernel::jump_label::static_branch_unlikely!(
                        bindings::[<__tracepoint_amfs_ $name>],
                        bindings::tracepoint,
                        key
                    ) {
                        let ($($argument),*) = arguments();
                        bindings::[<rust_do_trace_amfs_ $name>]($($argument),*);
                    }
                }
                #[cfg(not(CONFIG_TRACEPOINTS))]
                drop(arguments);
            }
        }
    )*};
}

/// The number of the device that a volume is mounted from.
pub type Device = bindings::dev_t;

tracepoints! {
    /// A write section has been opened. The `kind` is one of `AMFS_SECTION_*`.
    fn section_begin(device: Device, ino: u64, kind: u32);
    /// A write section has been committed or aborted.
    fn section_end(device: Device, ino: u64, is_committed: bool, was_asked: bool);
    /// The dirty pages of a file have been committed or written back, or that has failed.
    fn commit(device: Device, ino: u64, pages: u64, is_writeback: bool, error: i32);
    /// A page fault is being served.
    fn fault(device: Device, ino: u64, index: u64, is_store: bool, is_huge: bool);
    /// Blocks have been allocated.
    fn alloc(device: Device, block: u64, len: u64, wanted: u64, is_cold: bool);
    /// Pages of a file have changed their tier.
    fn migrate(device: Device, ino: u64, index: u64, pages: u64, to_cold: bool);
}
