// SPDX-License-Identifier: GPL-2.0

//! What all tracees share: the probes, the files that have been read, and the backtraces.

use super::code::{Binary, Place};
use super::hooks::{self, Choice, Family, Hook};
use super::probes::{Plan, Probes};
use super::procfs::{FileId, Mapping, Procfs};
use foldhash::HashMap;
use std::collections::BTreeSet;
use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;

/// A backtrace, with the function that was called.
pub struct Trace {
    pub function: String,
    pub module: String,
    /// Return addresses, innermost first.
    pub frames: Vec<(usize, Option<Place>)>,
}

/// A file, and the probes that it needs.
pub struct Module {
    pub binary: Arc<Binary>,
    pub plan: Plan,
    /// Their numbers.
    pub hooks: Range<usize>,
    /// That of its allocator, if it has one.
    pub family: Option<Family>,
}

/// A file's size and time of change. One that is written over keeps its inode.
type Version = (u64, i64, i64);

pub struct Common {
    pub probes: Probes,
    pub choice: Choice,
    /// The tracees are traced by `ptrace` too.
    pub may_hold: bool,
    /// `None` for a file that is not ELF.
    pub modules: HashMap<(FileId, Version), Option<Arc<Module>>>,
    pub hooks: Vec<(Hook, Arc<Binary>)>,
    /// By number.
    pub traces: HashMap<u32, Arc<Trace>>,
    pub traces_made: u32,
    /// What makes the result less than it seems.
    pub warnings: BTreeSet<String>,
}

impl Common {
    pub fn module(&mut self, procfs: &Procfs, mapping: &Mapping) -> Option<Arc<Module>> {
        let path = procfs.mapped_file(mapping);
        let facts = fs::metadata(&path).ok()?;
        let id = (
            mapping.file?,
            (facts.len(), facts.ctime(), facts.ctime_nsec()),
        );
        if let Some(known) = self.modules.get(&id) {
            return known.clone();
        }
        // To open a device could do anything.
        let file = facts.is_file().then(|| File::open(path)).transpose().ok()?;
        let binary = file.and_then(|file| Binary::read(file, mapping.base_name().into()).ok());
        let module = binary.map(|binary| {
            let (binary, first) = (Arc::new(binary), self.hooks.len());
            let hooks = hooks::hooks(&binary, &self.choice);
            let module = Module {
                plan: Plan::new(&binary, &hooks, first),
                hooks: first..first + hooks.len(),
                family: (hooks.iter().find(|it| !it.action.is_notice())).map(|it| it.family),
                binary: binary.clone(),
            };
            (self.hooks).extend(hooks.into_iter().map(|hook| (hook, binary.clone())));
            Arc::new(module)
        });
        self.modules.insert(id, module.clone());
        module
    }
}
