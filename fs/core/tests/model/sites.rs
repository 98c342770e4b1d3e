//! The places in the core that flush or fence.

use std::fs;
use std::path::Path;

use amfs_explorer::sites::Site;

/// Every site in the code that the module and mkfs run. They are read from the source, so that one
/// which no workload reaches is not overlooked.
pub fn all() -> Vec<Site> {
    const CALLS: [&str; 7] = [
        ".flush(",
        ".fence(",
        ".stream(",
        ".zero(",
        ".copy(",
        ".put(",
        ".flush_cold(",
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
            // An interruption of these is followed by a repair, and the tools' tests try that.
            let is_offline = |path: &Path| {
                ["check", "repair", "reshape"]
                    .iter()
                    .any(|name| path.ends_with(name))
            };
            pending.extend(entries.filter(|path| !is_offline(path)));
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
