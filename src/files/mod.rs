// SPDX-License-Identifier: GPL-2.0

//! What user space sees. `docs/interface.md` describes each file.

mod allocinfo;
mod json;
mod patterns;
mod query;
mod refs;
mod report;
mod small;
mod stats;
mod suspects;
mod trace;

use kernel::prelude::*;
use kernel::sync::Arc;

use self::allocinfo::Allocinfo;
use self::small::Small;
use crate::detector::Detector;
use crate::engine::command::boot_parameter;
use crate::engine::escape::Plain;
use crate::settings::Mode;
use crate::sys::file::Node;
use crate::sys::sysctl::Switch;
use crate::sys::{log, NAME};

/// A kernel with allocation profiling has the file and the setting of its own.
const KERNEL_PROFILES: bool = cfg!(CONFIG_MEM_ALLOC_PROFILING);

/// What `sysctl.vm.mem_profiling=` asked for at boot.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Profiling {
    On,
    Off,
    Never,
}

impl Profiling {
    /// Also has the hooks act on it.
    pub(crate) fn at_boot(command_line: &[u8]) -> Self {
        let name = match KERNEL_PROFILES {
            true => "sysctl.vm.kmemleak_mem_profiling",
            false => "sysctl.vm.mem_profiling",
        };
        // A second word, after a comma, is about how upstream stores its tags.
        let value = boot_parameter(command_line, name)
            .and_then(|value| value.split(|&byte| byte == b',').next());
        let profiling = match value {
            None | Some(b"1") => Self::On,
            Some(b"0") => Self::Off,
            Some(b"never") => Self::Never,
            Some(other) => {
                log!(
                    pr_notice,
                    "{name} takes 0, 1 or never, not \"{}\"",
                    Plain(other)
                );
                Self::On
            }
        };
        switch_profiling(profiling == Self::On);
        profiling
    }
}

extern "C" fn switch_profiling(on: bool) {
    Mode::UNCHARGED.set(!on);
}

/// The registration of all of the files.
pub(crate) struct Files {
    _report: Node<Detector>,
    _directory: Node<Detector>,
    _allocinfo: Option<Node<Detector>>,
    _switch: Switch,
}

impl Files {
    pub(crate) fn new(detector: &Arc<Detector>, profiling: Profiling) -> Result<Self> {
        let is_possible = profiling != Profiling::Never;
        let setting = if KERNEL_PROFILES {
            c"kmemleak_mem_profiling"
        } else {
            c"mem_profiling"
        };
        let changed = is_possible.then_some(switch_profiling as extern "C" fn(bool));
        let switch = Switch::new(setting, profiling == Profiling::On, changed)?;
        let allocinfo = (is_possible && !KERNEL_PROFILES)
            .then(|| Node::proc_file::<Allocinfo>(c"allocinfo", detector.clone()))
            .transpose()?;

        let (file_name, directory_name) = match NAME {
            "kmemleak" => (c"kmemleak", c"kmemleak.d"),
            _ => (c"kmemleak_rs", c"kmemleak_rs.d"),
        };
        let explain = |error: &Error| log!(pr_err, "cannot create the files in debugfs: {error:?}");
        let directory =
            Node::debug_directory(directory_name, detector.clone()).inspect_err(explain)?;
        directory.add::<Small<small::Version>>(c"version", 0o400)?;
        directory.add::<Small<stats::Stats>>(c"stats", 0o400)?;
        directory.add::<Small<patterns::Wrappers>>(c"wrappers", 0o600)?;
        directory.add::<Small<patterns::Exemptions>>(c"exemptions", 0o600)?;
        directory.add::<query::Query>(c"query", 0o600)?;
        directory.add::<refs::Refs>(c"refs", 0o600)?;
        directory.add::<trace::Trace>(c"trace", 0o400)?;
        if is_possible && KERNEL_PROFILES {
            directory.add::<Allocinfo>(c"allocinfo", 0o400)?;
        }
        let report = Node::debug_file::<report::Report>(file_name, 0o600, detector.clone());
        Ok(Self {
            _report: report.inspect_err(explain)?,
            _directory: directory,
            _allocinfo: allocinfo,
            _switch: switch,
        })
    }
}

/// The start of what someone wrote, for the log.
fn quote(text: &[u8]) -> Plain<'_> {
    let text = text.strip_suffix(b"\n").unwrap_or(text);
    Plain(&text[..text.len().min(64)])
}
