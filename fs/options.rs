// SPDX-License-Identifier: GPL-2.0

//! The table of mount options, and what a mount or a remount asks for with them.

use crate::{
    device::OnError,
    state::{AclOptions, TierOptions},
};
use amfs_core::Prealloc;
use amfs_vfs::{
    fs_context::Log,
    fs_parser::{Constants, Parameter, Parsed, Spec, Table},
};
use kernel::prelude::*;

#[derive(Clone, Copy)]
enum Opt {
    Acl,
    AclBits,
    AclStore,
    Cold,
    Degraded,
    Errors,
    Mmap,
    Prealloc,
    Prefault,
    Region,
    Watermark,
    Ignored,
}

const ACL: Constants<2> = Constants::new([(c"posix", 0), (c"rich", 1)]);
const ON_OFF: Constants<2> = Constants::new([(c"off", 0), (c"on", 1)]);
const MMAP: Constants<2> = Constants::new([(c"copy", 0), (c"direct", 1)]);
const DAX: Constants<1> = Constants::new([(c"always", 0)]);
const ERRORS: Constants<3> = Constants::new([
    OnError::Continue.word(),
    OnError::RemountReadOnly.word(),
    OnError::Panic.word(),
]);

#[rustfmt::skip]
const PARAMETERS: &Table<Opt, 16> = &Table::new([
    Spec::one_of(c"acl",       Opt::Acl,       &ACL, "rich or posix"),
    Spec::one_of(c"acl_bits",  Opt::AclBits,   &ON_OFF, "on or off"),
    Spec::string(c"acl_store", Opt::AclStore,  "a number of entries, or off"),
    Spec::string(c"cold",      Opt::Cold,      "the path of a block device"),
    Spec::flag(  c"degraded",  Opt::Degraded),
    Spec::one_of(c"errors",    Opt::Errors,    &ERRORS, "remount-ro, continue or panic"),
    Spec::one_of(c"mmap",      Opt::Mmap,      &MMAP, "direct or copy"),
    Spec::string(c"prealloc",  Opt::Prealloc,  "a policy, such as off or fixed:64K"),
    Spec::string(c"prefault",  Opt::Prefault,  "a size, such as 0, 64M or 2G"),
    Spec::string(c"region",    Opt::Region,    "a power of two from 2M to 1G"),
    Spec::number(c"watermark", Opt::Watermark, "a percentage from 0 to 100"),
    // Lines of fstab that were written for ext4 ask for these features, which AMFS always has.
    Spec::flag(  c"acl",        Opt::Ignored),
    Spec::flag(  c"dax",        Opt::Ignored),
    Spec::one_of(c"dax",        Opt::Ignored, &DAX, "the value always, as AMFS always uses DAX"),
    Spec::flag(  c"user_xattr", Opt::Ignored),
    // /proc/mounts shows this after an error, and mount(8) passes all that it shows to a remount.
    Spec::flag(  c"emergency_ro", Opt::Ignored),
]);

/// The options that a mount or a remount names. The others keep their values.
#[derive(Default)]
pub(crate) struct Options {
    pub(crate) prefault: Option<u64>,
    pub(crate) maps_blocks: Option<bool>,
    pub(crate) prealloc: Option<Prealloc>,
    pub(crate) errors: Option<OnError>,
    pub(crate) acl: AclOptions,
    pub(crate) tier: TierOptions,
}

impl Options {
    /// Records one option. Fails with `ENOPARAM` if it is not an option of AMFS.
    pub(crate) fn parse(&mut self, parameter: &Parameter, log: &Log) -> Result {
        let Parsed { key, number } = PARAMETERS.parse(parameter, log)?;
        let bad_value = || PARAMETERS.bad_value(parameter, log);
        let text = parameter.string();
        match key {
            Opt::Acl => self.acl.is_rich = Some(number != 0),
            Opt::AclBits => self.acl.uses_bits = Some(number != 0),
            Opt::AclStore => self.acl.store_from = Some(acl_store(text).ok_or_else(bad_value)?),
            Opt::Cold => self.tier.cold = Some(text.try_into()?),
            Opt::Degraded => self.tier.degraded = true,
            Opt::Errors => self.errors = Some(OnError::from_number(number)),
            Opt::Mmap => self.maps_blocks = Some(number != 0),
            Opt::Prealloc => self.prealloc = Some(prealloc(text, log)?),
            Opt::Prefault => self.prefault = Some(parameter.size().ok_or_else(bad_value)?),
            Opt::Region => {
                let bytes = parameter
                    .size()
                    .filter(|&it| TierOptions::is_region_size(it));
                self.tier.region = Some(bytes.ok_or_else(bad_value)?);
            }
            Opt::Watermark if number > 100 => return Err(bad_value()),
            Opt::Watermark => self.tier.watermark = Some(number.into()),
            Opt::Ignored => {}
        }
        Ok(())
    }
}

fn acl_store(text: &CStr) -> Option<usize> {
    match text.to_str().ok()? {
        "off" => Some(AclOptions::NEVER_STORE),
        entries => entries.parse().ok(),
    }
}

fn prealloc(text: &CStr, log: &Log) -> Result<Prealloc> {
    Prealloc::parse(text.to_bytes()).map_err(|error| {
        let text = text.to_bytes().escape_ascii();
        log.fail(
            EINVAL,
            fmt!("{}", format_args!("bad prealloc={text}: {error}")),
        )
    })
}
