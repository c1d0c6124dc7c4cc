// SPDX-License-Identifier: GPL-2.0

//! What a chain of pointers ends at.

use super::{Owner, system};
use crate::detector::{Answer, Link};
use crate::escape;
use crate::leaks::fingerprint;
use crate::model::{cache_label, demangle};
use serde::Serialize;

/// Those that say most come first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    /// An object that nothing points to.
    Leak,
    /// A process's file descriptor.
    Fd,
    Process,
    Mount,
    Cgroup,
    /// A module's variable.
    Module,
    /// A task's stack.
    Stack,
    /// A variable of the kernel's own.
    Variable,
    /// Memory of which little is known, such as a raw page.
    #[default]
    Other,
}

impl Kind {
    /// Whether there is something to fix, close, end, unmount, remove or unload.
    pub fn is_actionable(self) -> bool {
        self <= Self::Module
    }
}

/// Which fields are present depends on `kind`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize)]
pub struct End {
    pub kind: Kind,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pid: Option<i64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub comm: Option<String>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub kernel_thread: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fd: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub variable: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub module: Option<String>,
    /// A file system's type, a cgroup's last name, the function that allocated a leak, or a few
    /// words for other memory.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub device: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub inode: Option<u64>,
    /// A leak's id.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fingerprint: Option<String>,
}

impl End {
    pub(super) fn of_owner(owner: &Owner, answer: &Answer) -> Option<Self> {
        let kind = match owner.kind.as_str() {
            "fd" => Kind::Fd,
            "task" => Kind::Process,
            "mount" => Kind::Mount,
            "cgroup" => Kind::Cgroup,
            "nothing" => {
                let stack = &answer.stacks[answer.object(owner.object)?.stack];
                let site = stack.site.as_ref();
                return Some(Self {
                    kind: Kind::Leak,
                    name: site.map(|site| site.function()),
                    module: site.and_then(|site| site.module.clone()),
                    fingerprint: Some(fingerprint(stack)),
                    ..Self::default()
                });
            }
            _ => return None,
        };
        Some(Self {
            kind,
            pid: owner.pid,
            comm: owner.comm.clone(),
            kernel_thread: owner.kernel_thread,
            fd: owner.fd,
            name: owner.name.clone(),
            device: owner.device.clone(),
            inode: owner.inode,
            ..Self::default()
        })
    }

    /// Of the link that a chain begins with.
    pub fn of_root(link: &Link) -> Self {
        let kind = match (&link.symbol, &link.module) {
            (Some(_), Some(_)) => Kind::Module,
            (Some(_), None) => Kind::Variable,
            _ if link.holder == "stack" => Kind::Stack,
            _ => Kind::Other,
        };
        let words = || match (link.holder.as_str(), &link.cache) {
            ("cache", Some(cache)) => format!(
                "an untracked object of the cache {}",
                cache_label(cache, link.cache_shared)
            ),
            ("percpu", _) => "untracked per-CPU memory".into(),
            ("struct_page", _) => "a page's descriptor".into(),
            ("page", _) => "a raw page, or an area that is older than the detector".into(),
            ("annotation", _) => "nothing but an annotation or an exemption".into(),
            (other, _) => format!("{other} memory"),
        };
        Self {
            kind,
            pid: link.pid,
            comm: link.comm.clone(),
            variable: link.symbol.as_deref().map(demangle),
            module: link.module.clone(),
            name: (kind == Kind::Other).then(words),
            ..Self::default()
        }
    }

    /// What is left of it without what tells it from those that are alike.
    pub(super) fn likeness(&self) -> Self {
        let stem = |comm: &String| comm.trim_end_matches(|c: char| c.is_ascii_digit()).into();
        Self {
            pid: None,
            comm: self.comm.as_ref().map(stem),
            fd: None,
            inode: None,
            name: self.name.clone().filter(|_| self.kind != Kind::Cgroup),
            ..self.clone()
        }
    }

    /// The open file, the mount point or the cgroup's directory, if this process can see it.
    pub(super) fn path(&self) -> Option<String> {
        match self.kind {
            Kind::Fd => system::file(self.pid?, self.comm.as_deref()?, self.fd?),
            Kind::Mount => {
                (system::mount_points(self.device.as_deref()?, self.inode?).into_iter()).next()
            }
            Kind::Cgroup => system::cgroup(self.name.as_deref()?, self.inode?)
                .map(|path| path.to_string_lossy().into()),
            _ => None,
        }
    }

    /// Words that can follow "held by", and are safe to show.
    pub(super) fn phrase(&self, path: Option<&str>) -> String {
        let text = |text: &Option<String>| text.clone().unwrap_or_else(|| "?".into());
        let task = format!(
            "{} (pid {})",
            escape::quoted(&text(&self.comm)),
            self.pid.unwrap_or(0)
        );
        let (name, variable, module) = (text(&self.name), text(&self.variable), text(&self.module));
        let fd = self.fd.unwrap_or(0);
        escape::line(&match (self.kind, path.map(escape::quoted)) {
            (Kind::Leak, _) => format!(
                "an unreferenced object from {name}{} (id {})",
                self.module
                    .as_ref()
                    .map_or(String::new(), |_| format!(" [{module}]")),
                text(&self.fingerprint)
            ),
            (Kind::Fd, Some(path)) => format!("process {task}, through fd {fd} ({path})"),
            (Kind::Fd, None) => format!("process {task}, through fd {fd}"),
            (Kind::Process, _) if self.kernel_thread => format!("the kernel thread {task}"),
            (Kind::Process, _) => format!("process {task}"),
            (Kind::Mount, Some(path)) => format!("the {name} mount at {path}"),
            (Kind::Mount, None) => format!(
                "a {name} mount of device {}, which is detached or in another mount namespace",
                text(&self.device)
            ),
            (Kind::Cgroup, Some(path)) => format!("the cgroup {path}"),
            (Kind::Cgroup, None) => format!(
                "the cgroup {}, which has been removed or is not under /sys/fs/cgroup",
                escape::quoted(&name)
            ),
            (Kind::Module, _) => format!("the module {module}, through its variable {variable}"),
            (Kind::Stack, _) => format!("the stack of task {task}"),
            (Kind::Variable, _) => format!("the kernel's variable {variable}"),
            (Kind::Other, _) => name,
        })
    }
}
