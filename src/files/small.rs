// SPDX-License-Identifier: GPL-2.0

//! The short files of `kmemleak.d/`.

use core::fmt::{self, Write};
use core::marker::PhantomData;

use kernel::prelude::*;
use kernel::sync::Arc;

use crate::detector::Detector;
use crate::engine::PAGE_SIZE;
use crate::sys::complain;
use crate::sys::file::{File, Output};
use crate::sys::private::Text;

/// The text of a short file.
pub(super) trait Contents: Send + Unpin {
    fn render(detector: &Detector, out: &mut Text) -> Result;

    fn accept(_detector: &Detector, _text: &[u8]) -> Result {
        Err(EINVAL)
    }
}

/// A file that is rendered whole when a read starts from its beginning.
pub(super) struct Small<C>(Arc<Detector>, Text, PhantomData<C>);

impl<C: Contents> File for Small<C> {
    type Owner = Detector;

    const MAX_WRITE: usize = PAGE_SIZE;

    fn open(detector: Arc<Detector>) -> Result<Self> {
        Ok(Self(detector, Text::default(), PhantomData))
    }

    fn prepare(&mut self, index: usize, _may_block: bool) -> Result {
        if index == 0 {
            self.1 = Text::default();
            C::render(&self.0, &mut self.1)?;
        }
        Ok(())
    }

    fn end(&self) -> usize {
        1
    }

    fn show(&self, _index: usize, out: &mut Output<'_>) -> fmt::Result {
        out.put(&self.1 .0);
        Ok(())
    }

    fn write(&mut self, text: &[u8], length: usize) -> Result {
        if length > text.len() {
            complain!(
                "refused a write of {length} bytes: the most is {}",
                Self::MAX_WRITE
            );
            return Err(EINVAL);
        }
        C::accept(&self.0, text)
    }
}

pub(super) fn line(out: &mut Text, text: fmt::Arguments<'_>) -> Result {
    writeln!(out, "{text}").map_err(|_| ENOMEM)
}

pub(super) struct Version;

impl Contents for Version {
    fn render(_: &Detector, out: &mut Text) -> Result {
        line(out, format_args!("1"))
    }
}
