//! The places in the core that flush or fence.

use std::process::Command;

use amfs_explorer::sites::Site;

/// Every site in the code that the module and mkfs run, including any that no workload reaches.
///
/// The feature `sites` deprecates each method of `Media` that flushes or fences, so the compiler
/// warns of each call, however it is written. The checker, the repair and the offline changes are
/// not compiled. The tools' tests interrupt those.
pub fn all() -> Vec<Site> {
    let output = Command::new(env!("CARGO"))
        .current_dir(env!("CARGO_MANIFEST_DIR"))
        .args(["check", "--locked", "--lib", "--features=sites"])
        .args(["--message-format=short", "--color=never"])
        .output()
        .unwrap();
    let messages: &str = String::from_utf8(output.stderr).unwrap().leak();
    assert!(output.status.success(), "{messages}");
    let site = |line: &'static str| {
        let mut place = line.strip_prefix("fs/core/src/").unwrap().split(':');
        (
            place.next().unwrap(),
            place.next().unwrap().parse().unwrap(),
        )
    };
    let warnings = messages.lines().filter(|line| line.ends_with(": a site"));
    let mut sites = Vec::from_iter(warnings.map(site));
    sites.sort_unstable();
    sites.dedup();
    sites
}
