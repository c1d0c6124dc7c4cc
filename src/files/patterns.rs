// SPDX-License-Identifier: GPL-2.0

//! `kmemleak.d/wrappers` and `kmemleak.d/exemptions`.

use kernel::prelude::*;
use kernel::sync::Mutex;

use super::quote;
use super::small::{line, Contents};
use crate::account::Accounts;
use crate::detector::Detector;
use crate::engine::escape::Plain;
use crate::engine::symbol::{self, Calls};
use crate::scan::Patterns;
use crate::sys::complain;
use crate::sys::private::Text;

/// A file with a pattern on each line. A write adds patterns, and removes those after a `-`.
pub(super) trait PatternFile: Send + Unpin {
    const NAME: &'static str;
    /// What to tell someone who writes something else.
    const SYNTAX: &'static str;

    fn is_valid(pattern: &[u8]) -> bool;
    fn list(accounts: &Accounts) -> &Mutex<Patterns>;
}

pub(super) struct Wrappers;

impl PatternFile for Wrappers {
    const NAME: &'static str = "wrappers";
    const SYNTAX: &'static str = "expected a function's name, which may begin or end in *";

    fn is_valid(pattern: &[u8]) -> bool {
        symbol::is_pattern(pattern)
    }

    fn list(accounts: &Accounts) -> &Mutex<Patterns> {
        &accounts.wrappers
    }
}

pub(super) struct Exemptions;

impl PatternFile for Exemptions {
    const NAME: &'static str = "exemptions";
    const SYNTAX: &'static str =
        "expected up to six functions' names joined by <, each of which may begin or end in *";

    fn is_valid(pattern: &[u8]) -> bool {
        Calls::new(pattern).is_valid()
    }

    fn list(accounts: &Accounts) -> &Mutex<Patterns> {
        &accounts.scanner.exemptions
    }
}

impl<F: PatternFile> Contents for F {
    fn render(detector: &Detector, out: &mut Text) -> Result {
        let accounts = detector.accounts()?;
        let list = F::list(&accounts).lock();
        let result =
            (list.iter()).try_for_each(|pattern| line(out, format_args!("{}", Plain(pattern))));
        result
    }

    fn accept(detector: &Detector, text: &[u8]) -> Result {
        let changes = (text
            .split(u8::is_ascii_whitespace)
            .filter(|word| !word.is_empty()))
        .map(|word| {
            word.strip_prefix(b"-")
                .map_or((word, true), |pattern| (pattern, false))
        });
        let refuse = |error, pattern: &[u8], reason| {
            complain!("{}: refused \"{}\": {reason}", F::NAME, quote(pattern));
            error
        };
        if let Some((pattern, _)) = changes.clone().find(|(pattern, _)| !F::is_valid(pattern)) {
            return Err(refuse(EINVAL, pattern, F::SYNTAX));
        }
        let accounts = detector.accounts()?;
        let mut list = F::list(&accounts).lock();
        for (pattern, is_added) in changes {
            match is_added {
                true => (list.add(pattern)).map_err(|error| refuse(error, pattern, "no room"))?,
                false => (list.remove(pattern))
                    .map_err(|error| refuse(error, pattern, "not in the list"))?,
            }
        }
        Ok(())
    }
}
