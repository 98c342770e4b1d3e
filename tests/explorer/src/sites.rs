//! A way to make one flush or fence of the core do nothing.

use std::cell::Cell;
use std::panic::Location;

/// A file below the core's `src`, and a line in it.
pub type Site = (&'static str, u32);

thread_local! {
    static DROPPED: Cell<Option<Site>> = const { Cell::new(None) };
}

/// Returns whether the caller's flush or fence is to happen.
#[track_caller]
pub(crate) fn reach() -> bool {
    let caller = Location::caller();
    !DROPPED
        .get()
        .is_some_and(|(file, line)| caller.line() == line && caller.file().ends_with(file))
}

/// From now on this thread drops the flush or fence at `site`. A non-temporal store there becomes
/// a plain one.
pub fn drop_site(site: Site) {
    DROPPED.set(Some(site));
}
