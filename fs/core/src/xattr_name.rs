// SPDX-License-Identifier: GPL-2.0

//! The names of extended attributes, and a change to one.

/// The prefix of an attribute's name.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub enum Namespace {
    /// `user.`
    User = 1,
    /// `trusted.`
    Trusted = 2,
    /// `security.`
    Security = 3,
    /// `system.posix_acl_access`, after which the name is empty.
    PosixAccess = 4,
    /// `system.posix_acl_default`, likewise.
    PosixDefault = 5,
    /// A rich ACL, likewise.
    RichAcl = 6,
    /// The conversion of the POSIX access list, likewise. No user sees it.
    Conversion = 7,
}

impl Namespace {
    pub(crate) const ALL: [Self; 7] = [
        Self::User,
        Self::Trusted,
        Self::Security,
        Self::PosixAccess,
        Self::PosixDefault,
        Self::RichAcl,
        Self::Conversion,
    ];

    /// The name that is just this prefix.
    pub const fn name(self) -> XattrName<'static> {
        XattrName {
            namespace: self,
            suffix: &[],
        }
    }

    /// The change that sets or removes the attribute of that name.
    pub const fn set_to(self, value: Option<&[u8]>) -> Xattr<'_> {
        let name = self.name();
        Xattr { name, value }
    }
}

/// The name of an attribute.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct XattrName<'a> {
    /// Its prefix.
    pub namespace: Namespace,
    /// The rest, of at most 255 bytes.
    pub suffix: &'a [u8],
}

/// An attribute to set or to remove.
#[derive(Clone, Copy, Debug)]
pub struct Xattr<'a> {
    /// Which.
    pub name: XattrName<'a>,
    /// Its new value, or `None` to remove it.
    pub value: Option<&'a [u8]>,
}
