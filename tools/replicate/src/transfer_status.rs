// SPDX-License-Identifier: GPL-2.0

//! The result of transferring a file or directory to the copy.

use std::io;

use crate::source::has_moved;
use crate::stage::Flaw;
use crate::transcript::Difference;

/// The variants are ordered from best to worst. Each but `Arrived` leaves the entry due.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum TransferStatus {
    Arrived,
    /// Since the scan, its name has been removed or has come to refer to another inode.
    Moved,
    /// It is there, but not with all of its attributes.
    Flawed(String),
    Failed(String),
}

impl TransferStatus {
    pub fn of_staging(staged: io::Result<Flaw>, is_same_inode: bool) -> Self {
        match staged {
            Ok(None) if is_same_inode => Self::Arrived,
            Ok(None) => Self::Moved,
            Ok(Some(flaw)) => Self::Flawed(flaw),
            Err(error) if has_moved(&error) => Self::Moved,
            Err(error) => Self::Failed(format!("cannot copy it: {error}")),
        }
    }

    pub fn of_delivery(difference: Option<&Difference>) -> Self {
        let advice = |feature| format!("; if it cannot hold that, use --without {feature}");
        match difference {
            None => Self::Arrived,
            Some(Difference::Unknown) => Self::Failed("rsync could not look at its copy".into()),
            Some(Difference::Missing) => Self::Failed("the copy lacks it".into()),
            Some(Difference::Content) => Self::Failed("the copy has other content".into()),
            Some(Difference::Link) => Self::Failed(format!(
                "the copy lacks a hard link{}",
                advice("hard-links")
            )),
            Some(Difference::Target) => Self::Flawed(
                "the daemon has changed the link's target; it needs `use chroot` or `munge symlinks`".into(),
            ),
            Some(Difference::ReservedXattrs) => Self::Flawed(
                "a destination with fake super cannot hold its attributes user.rsync.*; copy it as root, or use --without xattrs".into(),
            ),
            Some(Difference::Stripped(cause)) => Self::Flawed(cause.clone()),
            Some(Difference::Skipped(cause)) => Self::Failed(cause.clone()),
            Some(difference @ Difference::Attribute(what, feature)) => {
                let mut advice = feature.map(advice).unwrap_or_default();
                if *difference == Difference::XATTRS {
                    advice += ". AMFS takes a rich ACL only with acl=rich";
                }
                Self::Flawed(format!("the copy differs in its {what}{advice}"))
            }
        }
    }

    pub fn cause(&self) -> Option<&str> {
        match self {
            Self::Arrived | Self::Moved => None,
            Self::Flawed(cause) | Self::Failed(cause) => Some(cause),
        }
    }

    pub fn is_there(&self) -> bool {
        matches!(self, Self::Arrived | Self::Flawed(_))
    }
}
