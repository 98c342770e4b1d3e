//! A lane that changes a tree of files with plain calls. It never calls `fsync`, since each call is
//! durable when it returns.

mod model;
mod operation;
mod real;
mod script;

use std::fs;
use std::path::Path;

use anyhow::{bail, Context, Result};

use crate::lane::{Done, Found, Lane};
use model::Model;
use real::Performer;
pub use real::LARGEST_XATTR;
pub use script::Script;

impl Lane for Script<'_> {
    fn create(&self, path: &Path) -> Result<()> {
        fs::create_dir(path).with_context(|| format!("cannot create {}", path.display()))
    }

    fn identify(&self, path: &Path, acknowledged: u64) -> Result<Found> {
        let found = real::observe(path)?;
        Ok(Found {
            number: identify(&found, *self, acknowledged)?,
            inodes: 1 + found.nodes.len() as u64,
        })
    }

    fn run(&self, path: &Path, last: u64, count: usize, done: &mut Done) -> Result<()> {
        let mut performer = Performer::new(path, self.noise);
        let mut cursor = self.after(last);
        for _ in 0..count {
            let operation = cursor.advance();
            let outcome = performer.perform(&operation);
            outcome.with_context(|| format!("operation {}, {operation:?}", cursor.number))?;
            done(cursor.number)?;
        }
        Ok(())
    }
}

/// Returns the operation that `found` is the result of: `acknowledged`, or the one after it.
fn identify(found: &Model, script: Script, acknowledged: u64) -> Result<u64> {
    let mut cursor = script.after(acknowledged);
    let Some(from_acknowledged) = found.difference(&cursor.model) else {
        return Ok(acknowledged);
    };
    let operation = cursor.advance();
    let Some(from_next) = found.difference(&cursor.model) else {
        return Ok(cursor.number);
    };
    bail!(
        "it is as neither the last acknowledged operation left it nor the one in flight\n  \
         operation {acknowledged} (acknowledged): {from_acknowledged}\n  \
         operation {} (in flight): {from_next}\n  {operation:?}",
        cursor.number
    )
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;
    use std::mem::discriminant;

    use amfs_workloads::Noise;

    use super::*;

    #[test]
    fn the_loss_of_each_kind_of_operation_is_noticed() {
        let noise = &Noise::new(1);
        let script = Script {
            seed: 3,
            largest_xattr: LARGEST_XATTR,
            noise,
        };
        let mut cursor = script.after(0);
        let mut noticed = HashSet::new();
        for _ in 0..300 {
            let before = cursor.model.clone();
            let operation = cursor.advance();
            let number = cursor.number;
            assert_eq!(identify(&cursor.model, script, number).unwrap(), number);
            if identify(&before, script, number).is_err() {
                assert_eq!(identify(&cursor.model, script, number - 1).unwrap(), number);
                noticed.insert(discriminant(&operation));
            }
        }
        // A write to a file without a name leaves no trace.
        assert_eq!(noticed.len(), 13);
    }
}
