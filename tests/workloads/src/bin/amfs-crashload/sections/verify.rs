//! Decides whether a file holds a state that a power cut may leave.

use anyhow::{bail, Result};

use super::history::History;
use crate::content::difference;

/// Returns the section that `found` is the result of: `acknowledged`, or the commit after it.
pub fn identify(found: &[u8], history: &History, acknowledged: u64) -> Result<u64> {
    let in_flight = history.next_commit(acknowledged);
    let mut complaints = String::new();
    for (number, role) in [(acknowledged, "acknowledged"), (in_flight, "in flight")] {
        let expected = history.contents(number);
        if found == expected {
            return Ok(number);
        }
        complaints += &format!(
            "\n  section {number} ({role}): {}",
            difference(found, &expected)
        );
    }
    for section in history
        .after(acknowledged)
        .take_while(|section| section.number <= in_flight)
    {
        complaints += &format!("\n  {section:?}");
    }
    bail!("it holds neither the last acknowledged commit nor the one in flight{complaints}")
}

#[cfg(test)]
mod tests {
    use amfs_workloads::Noise;

    use super::*;

    /// Runs `check` with a history and each of its early commits.
    fn for_each_commit(mut check: impl FnMut(&History, u64)) {
        let noise = &Noise::new(3);
        let history = History {
            seed: 11,
            limit: 1 << 18,
            noise,
        };
        let mut commit = 0;
        while commit < 60 {
            commit = history.next_commit(commit);
            check(&history, commit);
        }
    }

    #[test]
    fn accepts_the_acknowledged_commit_and_the_next() {
        for_each_commit(|history, acknowledged| {
            for number in [acknowledged, history.next_commit(acknowledged)] {
                let contents = history.contents(number);
                let found = identify(&contents, history, acknowledged).unwrap();
                assert!(history.contents(found) == contents);
            }
        });
    }

    #[test]
    fn rejects_a_lost_commit_and_one_too_far_ahead() {
        let mut rejected = 0;
        for_each_commit(|history, first| {
            let second = history.next_commit(first);
            let third = history.next_commit(second);
            let [a, b, c] = [first, second, third].map(|number| history.contents(number));
            // A section can leave the contents as they were.
            if a != b && b != c && a != c {
                assert!(identify(&a, history, second).is_err());
                assert!(identify(&c, history, first).is_err());
                rejected += 1;
            }
        });
        assert!(rejected > 30, "only {rejected} commits were tried");
    }

    #[test]
    fn rejects_part_of_a_section_and_an_aborted_one() {
        let (mut torn, mut aborted) = (0, 0);
        for_each_commit(|history, commit| {
            let allowed = [commit, history.next_commit(commit)].map(|n| history.contents(n));
            let section = history.after(commit).next().unwrap();
            let mut contents = allowed[0].clone();
            for step in section.steps {
                step.model(&mut contents, history.noise);
                if !allowed.contains(&contents) {
                    assert!(identify(&contents, history, commit).is_err());
                    *if section.end.commits() {
                        &mut torn
                    } else {
                        &mut aborted
                    } += 1;
                }
            }
        });
        assert!(
            torn > 100 && aborted > 10,
            "tried {torn} torn states, {aborted} aborted"
        );
    }

    #[test]
    fn names_a_wrong_byte_and_a_wrong_size() {
        for_each_commit(|history, commit| {
            let mut contents = history.contents(commit);
            let complaint =
                |found: &[u8]| identify(found, history, commit).unwrap_err().to_string();
            assert!(complaint(&[&contents[..], &[0]].concat()).contains("only the size differs"));
            if let Some(last) = contents.len().checked_sub(1) {
                contents[last] ^= 2;
                assert!(complaint(&contents).contains(&format!("first at byte {last} ")));
            }
        });
    }
}
