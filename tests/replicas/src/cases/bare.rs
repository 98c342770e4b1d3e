//! The copy is on a file system without ACLs.

use anyhow::Result;

use super::lacking::{deny, lacks_each_acl, still_denies};
use crate::rig::Rig;

pub fn modes_are_narrowed(rig: &mut Rig) -> Result<()> {
    deny(rig)?;
    for _ in 0..2 {
        lacks_each_acl(&rig.start("")?.report(2)?, "--without acls")?;
        still_denies(rig)?;
    }
    rig.run("--without acls --verify")?;
    still_denies(rig)
}
