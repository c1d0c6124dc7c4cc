// SPDX-License-Identifier: GPL-2.0

//! One thing that takes memory, and the sentences that tell of it.

use crate::escape;
use crate::format::{amount, text};
use crate::growth::Processes;
use crate::model::{Frame, Stack, plural};
use serde::Serialize;

/// How many callers a sentence names.
const CALLERS: usize = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    Leak,
    Older,
    LostPages,
    LeftByModule,
    Growth,
    StuckDevice,
    DeadNamespaces,
    DyingCgroups,
    DeadAddressSpaces,
    KernelMemory,
    Unaccounted,
    // The rest are no fault of the kernel's.
    Processes,
    Tmpfs,
    UnlinkedFiles,
    HugePages,
    Balloon,
    Compressed,
    Graphics,
    Sockets,
    Reclaimable,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Certainty {
    Certain,
    Likely,
    Possible,
}

/// A command to run next.
#[derive(Debug, Serialize)]
pub struct Step {
    pub command: String,
    pub purpose: String,
    /// It works only while the detector is loaded.
    pub needs_detector: bool,
}

#[derive(Serialize)]
pub struct Finding {
    pub kind: Kind,
    /// What it is, and how much.
    pub title: String,
    /// The fingerprint of `stack`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub id: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bytes: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bytes_per_second: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub certainty: Option<Certainty>,
    /// The reason for `certainty`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub evidence: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cache: Option<String>,
    pub processes: Processes,
    pub holders: Vec<String>,
    /// Whole sentences, the most useful first.
    pub details: Vec<String>,
    /// Text from inside the objects, which may be anyone's secret. No sentence has it.
    pub contents: Vec<String>,
    pub next: Vec<Step>,
    /// Its bytes during the watch.
    pub samples: Vec<u64>,
    #[serde(flatten)]
    pub stack: Option<Stack>,
    /// The fingerprints of the stacks whose objects are referenced, and so have a holder to look for.
    #[serde(skip)]
    pub held: Vec<String>,
}

/// One word for a shell.
pub fn shell_word(text: &str) -> String {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "_-./".contains(c);
    if !text.is_empty() && text.chars().all(is_plain) {
        text.into()
    } else {
        format!("'{}'", text.replace('\'', r"'\''"))
    }
}

pub fn size(bytes: u64) -> String {
    amount(bytes as f64)
}

/// `function [module]`
fn function(frame: &Frame) -> String {
    match &frame.module {
        Some(module) => format!("{} [{module}]", frame.function()),
        None => frame.function(),
    }
}

/// The site and its nearest callers, as `inner < outer`.
pub fn trail(stack: &Stack) -> String {
    let names: Vec<_> = stack.callers().take(3).map(function).collect();
    names.join(" < ")
}

fn duration(seconds: f64) -> String {
    let units = [("day", 86400.0), ("hour", 3600.0), ("minute", 60.0)];
    let (name, unit) = (units.into_iter())
        .find(|(_, unit)| seconds >= 2.0 * unit)
        .unwrap_or(("second", 1.0));
    plural((seconds / unit).round() as u64, name)
}

impl Finding {
    pub fn new(kind: Kind, bytes: Option<u64>, title: String) -> Self {
        Self {
            kind,
            title,
            id: None,
            bytes,
            bytes_per_second: None,
            certainty: None,
            evidence: None,
            cache: None,
            processes: Processes::default(),
            holders: Vec::new(),
            details: Vec::new(),
            contents: Vec::new(),
            next: Vec::new(),
            samples: Vec::new(),
            stack: None,
            held: Vec::new(),
        }
    }

    pub fn judge(&mut self, certainty: Certainty, evidence: &str) {
        (self.certainty, self.evidence) = (Some(certainty), Some(evidence.into()));
    }

    pub fn locate(&mut self, stack: &Stack) {
        self.id = Some(crate::leaks::fingerprint(stack));
        self.stack = Some(stack.clone());
    }

    pub fn suggest(&mut self, command: impl Into<String>, purpose: &str) {
        let command = command.into();
        self.next.push(Step {
            needs_detector: command.starts_with("kmemleakctl ")
                && !command.starts_with("kmemleakctl diagnose"),
            command,
            purpose: purpose.into(),
        });
    }

    /// It names a kind of memory and no cause, so others go before it.
    pub fn is_vague(&self) -> bool {
        matches!(self.kind, Kind::KernelMemory | Kind::Unaccounted)
    }

    fn pace(&self, available: u64) -> Option<String> {
        const YEAR: f64 = 365.0 * 86400.0;
        let rate = self.bytes_per_second?;
        let (minute, day) = (amount(rate * 60.0), amount(rate * 86400.0));
        let left = available as f64 / rate;
        Some(if self.kind == Kind::Reclaimable || left > YEAR {
            format!("It grows by {minute} a minute, or {day} a day.")
        } else {
            let left = duration(left);
            format!("It grows by {minute} a minute, which uses up the available memory in {left}.")
        })
    }

    fn origin(&self) -> Option<String> {
        let mut stack = self.stack.clone()?;
        // A line of a header says less than that of the code into which it was inlined.
        if let Some(Frame { source, .. }) = &mut stack.site {
            let first = source.iter().position(|at| !at.file.ends_with(".h"));
            source.drain(..first.unwrap_or(0));
        }
        let who = (self.processes.describe()).map_or(String::new(), |who| format!(" by {who}"));
        Some(format!("It is allocated{who} at {}.", text::site(&stack)))
    }

    fn path(&self) -> Option<String> {
        let callers = self.stack.as_ref()?.callers().skip(1).take(CALLERS);
        let names: Vec<_> = callers.map(function).collect();
        (!names.is_empty()).then(|| format!("That is called from {}.", names.join(" < ")))
    }

    /// How fast, how sure, who allocates it, who holds it, and the details.
    pub fn sentences(&self, available: u64) -> Vec<String> {
        let judgement = (self.certainty.zip(self.evidence.as_ref()))
            .map(|(certainty, evidence)| format!("{certainty:?}: {evidence}."));
        let holders = (!self.holders.is_empty())
            .then(|| format!("It is held by {}.", self.holders.join("; and by ")));
        [
            self.pace(available),
            judgement,
            self.origin(),
            self.path(),
            holders,
        ]
        .into_iter()
        .flatten()
        .chain(self.details.iter().cloned())
        .map(|sentence| escape::line(&sentence))
        .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_cannot_run_a_command() {
        assert_eq!(shell_word("veth0.1"), "veth0.1");
        assert_eq!(shell_word("a';$(b)"), r"'a'\'';$(b)'");
    }

    #[test]
    fn only_what_cannot_be_reclaimed_uses_memory_up() {
        let mut finding = Finding::new(Kind::Leak, None, String::new());
        finding.bytes_per_second = Some(1024.0);
        assert_eq!(
            finding.sentences(3600 * 5 * 1024),
            ["It grows by 60.0 KiB a minute, which uses up the available memory in 5 hours."]
        );
        finding.kind = Kind::Reclaimable;
        assert_eq!(
            finding.sentences(0),
            ["It grows by 60.0 KiB a minute, or 84.4 MiB a day."]
        );
    }
}
