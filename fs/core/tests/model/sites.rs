//! The places in the core that flush or fence, and a way to make one of them do nothing.

use std::cell::Cell;
use std::fs;
use std::panic::Location;
use std::path::Path;

/// A file below `src`, and a line in it.
pub type Site = (&'static str, u32);

thread_local! {
    static DROPPED: Cell<Option<Site>> = const { Cell::new(None) };
}

/// Returns whether the caller's flush or fence is to happen.
#[track_caller]
pub fn reach() -> bool {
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

/// Every site in the code that the module and mkfs run. They are read from the source, so that one
/// which no workload reaches is not overlooked.
pub fn all() -> Vec<Site> {
    const CALLS: [&str; 6] = [
        ".flush(", ".fence(", ".stream(", ".zero(", ".copy(", ".put(",
    ];
    // The first is the body of `put`, whose callers are the sites. The others are no calls of media.
    const OTHERS: [&str; 4] = ["self.flush(", "self.put(", "draft.put(", "self.copy("];
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let (mut sites, mut pending) = (Vec::new(), vec![root.clone()]);
    while let Some(path) = pending.pop() {
        if path.is_dir() {
            let entries = fs::read_dir(&path)
                .unwrap()
                .map(|entry| entry.unwrap().path());
            pending.extend(entries.filter(|path| !path.ends_with("repair")));
            continue;
        }
        let file: &str = path
            .strip_prefix(&root)
            .unwrap()
            .to_str()
            .unwrap()
            .to_owned()
            .leak();
        for (number, line) in (1..).zip(fs::read_to_string(&path).unwrap().lines()) {
            let has = |calls: &[&str]| calls.iter().any(|call| line.contains(call));
            if has(&CALLS) && !has(&OTHERS) {
                sites.push((file, number));
            }
        }
    }
    sites.sort_unstable();
    sites
}
