// SPDX-License-Identifier: GPL-2.0

//! Who allocated some objects.

use crate::escape;
use crate::model::Object;
use serde::{Serialize, Serializer};
use std::cmp::Reverse;
use std::collections::BTreeMap;

/// How many programs a sentence names before it counts the rest.
const NAMED: usize = 3;

/// The bytes that each program allocated, and its process id if it had only one.
#[derive(Clone, Debug, Default)]
pub struct Processes(BTreeMap<String, (u64, Option<i64>)>);

#[derive(Serialize)]
struct Share<'a> {
    comm: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    pid: Option<i64>,
    percent: u64,
}

impl Processes {
    pub fn one(program: &str, pid: i64) -> Self {
        Self([(program.into(), (1, Some(pid)))].into())
    }

    fn credit(&mut self, program: &str, bytes: u64, pid: Option<i64>) {
        let entry = self.0.entry(program.into()).or_insert((0, pid));
        *entry = (entry.0 + bytes, entry.1.filter(|_| entry.1 == pid));
    }

    pub fn add(&mut self, object: &Object) {
        if let Some(comm) = &object.comm {
            // Any worker may run any work.
            let program = if comm.starts_with("kworker/") {
                "kworker"
            } else {
                comm
            };
            self.credit(program, object.size.max(1), object.pid);
        }
    }

    pub fn join(&mut self, other: &Self) {
        for (program, &(bytes, pid)) in &other.0 {
            self.credit(program, bytes, pid);
        }
    }

    /// Largest first.
    fn shares(&self) -> Vec<Share<'_>> {
        let total: u64 = self.0.values().map(|(bytes, _)| bytes).sum();
        let mut programs: Vec<_> = self.0.iter().collect();
        programs.sort_by_key(|(_, (bytes, _))| Reverse(*bytes));
        (programs.into_iter())
            .map(|(comm, &(bytes, pid))| Share {
                comm,
                pid,
                percent: (bytes * 100 + total / 2) / total,
            })
            .collect()
    }

    /// The program that allocated more than half, if one did.
    pub fn chief(&self) -> Option<&str> {
        let first = self.shares().into_iter().next()?;
        (first.percent > 50).then_some(first.comm)
    }

    pub fn is_this_process(&self) -> bool {
        (self.shares().first())
            .is_some_and(|first| first.percent > 50 && first.pid == Some(std::process::id().into()))
    }

    /// `"nginx" (80%), "sh" (pid 7, 20%)`
    pub fn describe(&self) -> Option<String> {
        let shares = self.shares();
        let name = |share: &Share<'_>| {
            let comm = escape::quoted(share.comm);
            match (share.pid, share.percent) {
                (None, 100) => comm,
                (None, percent) => format!("{comm} ({percent}%)"),
                (Some(pid), 100) => format!("{comm} (pid {pid})"),
                (Some(pid), percent) => format!("{comm} (pid {pid}, {percent}%)"),
            }
        };
        let notable = shares.iter().take(NAMED).filter(|share| share.percent > 0);
        let names: Vec<_> = notable.map(name).collect();
        match (names.len(), shares.len() - names.len()) {
            (0, _) => None,
            (_, 0) => Some(names.join(", ")),
            (_, rest) => Some(format!("{} and {rest} more", names.join(", "))),
        }
    }
}

impl<'a> FromIterator<&'a Object> for Processes {
    fn from_iter<I: IntoIterator<Item = &'a Object>>(objects: I) -> Self {
        let mut processes = Self::default();
        objects.into_iter().for_each(|object| processes.add(object));
        processes
    }
}

impl Serialize for Processes {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.shares())
    }
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;

    pub fn processes(tasks: &[(&str, i64)]) -> Processes {
        let objects: Vec<_> = (tasks.iter())
            .map(|&(comm, pid)| Object {
                comm: Some(comm.into()),
                pid: Some(pid),
                size: 8,
                ..Object::default()
            })
            .collect();
        objects.iter().collect()
    }

    #[test]
    fn workers_count_as_one_program_and_names_stay_text() {
        let all = processes(&[
            ("kworker/0:1", 7),
            ("kworker/u8:2", 9),
            ("kworker/0:1", 7),
            ("a\"\n", 30),
        ]);
        assert_eq!(all.chief(), Some("kworker"));
        assert_eq!(
            all.describe().unwrap(),
            r#""kworker" (75%), "a\x22\x0a" (pid 30, 25%)"#
        );
        assert_eq!(processes(&[("a", 1), ("b", 2)]).chief(), None);
        assert_eq!(processes(&[]).describe(), None);
    }
}
