// SPDX-License-Identifier: GPL-2.0

//! A module that leaks memory on purpose.

use kernel::prelude::*;

module! {
    type: Sample,
    name: "kmemleak_test",
    description: "Leaks memory on purpose, to show the detector at work",
    license: "GPL",
}

struct Sample;

impl kernel::Module for Sample {
    fn init(_module: &'static ThisModule) -> Result<Self> {
        core::mem::forget(KBox::new([0u8; 32], GFP_KERNEL)?);
        Ok(Self)
    }
}
