// SPDX-License-Identifier: GPL-2.0

//! AMFS, a file system for persistent memory with atomic updates of mapped files.

use kernel::prelude::*;

module! {
    type: AmfsModule,
    name: "amfs",
    description: "File system for persistent memory with atomic mapped updates",
    license: "GPL",
    alias: ["fs-amfs"],
}

struct AmfsModule;

impl kernel::Module for AmfsModule {
    fn init(_module: &'static ThisModule) -> Result<Self> {
        Ok(Self)
    }
}
