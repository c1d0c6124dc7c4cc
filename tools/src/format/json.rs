// SPDX-License-Identifier: GPL-2.0

//! Our JSON documents. Within a version, keys are only added.

use crate::Outcome;
use crate::leaks::{Group, Report, Role, Rule};
use crate::model::{Flaws, Frame, Object, Snapshot, Stack, StackTable, Subject, Tally};
use crate::suspects::{Census, Suspect, Suspects};
use crate::symbols::BuildIds;
use anyhow::{Context, Result, ensure};
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::fmt::Write;

const VERSION: u64 = 1;
pub const REPORT: &str = "kmemleakctl-report";

/// Wraps `body` in the keys that every document has.
pub fn document(format: &str, body: impl Serialize) -> String {
    #[derive(Serialize)]
    struct Document<'a, T> {
        format: &'a str,
        version: u64,
        #[serde(flatten)]
        body: T,
    }
    let text = serde_json::to_string_pretty(&Document {
        format,
        version: VERSION,
        body,
    });
    let text = text.expect("documents have only string keys");
    // Pure ASCII is safe to show on a terminal.
    if text.is_ascii() && !text.contains('\x7f') {
        return text + "\n";
    }
    let mut ascii = String::with_capacity(text.len() + 1);
    for c in text.chars().chain(['\n']) {
        if c < '\x7f' {
            ascii.push(c);
        } else {
            c.encode_utf16(&mut [0; 2])
                .iter()
                .for_each(|unit| _ = write!(ascii, "\\u{unit:04x}"));
        }
    }
    ascii
}

pub fn report(report: &Report) -> String {
    #[derive(Serialize)]
    struct Body<'a> {
        kernel: &'a Option<String>,
        #[serde(skip_serializing_if = "Option::is_none")]
        process: &'a Option<Subject>,
        #[serde(skip_serializing_if = "BuildIds::is_empty")]
        build_ids: &'a BuildIds,
        #[serde(skip_serializing_if = "Option::is_none")]
        command: &'a Option<Vec<String>>,
        #[serde(skip_serializing_if = "Option::is_none")]
        module: &'a Option<String>,
        outcome: &'a str,
        errors: &'a [String],
        #[serde(flatten)]
        flaws: &'a Flaws,
        accurate: bool,
        partial_links: bool,
        summary: BTreeMap<&'a str, Tally>,
        leaks: Vec<&'a Group>,
        referenced: Vec<&'a Group>,
        suppressed: Vec<&'a Group>,
        suppressions: &'a [Rule],
        #[serde(skip_serializing_if = "Option::is_none")]
        suspected: Option<&'a [Suspect]>,
        #[serde(skip_serializing_if = "Option::is_none")]
        census: Option<&'a Census>,
    }
    let groups = |roles: &[Role]| {
        report
            .groups
            .iter()
            .filter(|group| roles.contains(&group.role))
            .collect()
    };
    let totals = Role::ALL
        .into_iter()
        .map(|role| (role.name(), report.total(role)));
    let body = Body {
        kernel: &report.kernel,
        process: &report.process,
        build_ids: &report.build_ids,
        command: &report.command,
        module: &report.module,
        outcome: match report.outcome() {
            Outcome::Clean => "clean",
            Outcome::Leaks => "leaks",
            Outcome::Trouble => "error",
        },
        errors: &report.errors,
        flaws: &report.flaws,
        accurate: !report.inaccurate,
        partial_links: report.partial_links,
        summary: totals.chain([("new", report.failing())]).collect(),
        leaks: groups(&[Role::Direct, Role::Indirect]),
        referenced: groups(&[Role::Referenced]),
        suppressed: groups(&[Role::Suppressed]),
        suppressions: &report.rules,
        suspected: report.suspects.as_ref().map(|all| &all.groups[..]),
        census: report.suspects.as_ref().map(|all| &all.census),
    };
    document(REPORT, body)
}

/// The report within a CI log or a Markdown fence. Its first key is `format`, if nothing reordered it.
pub fn find_report(text: &str) -> Option<&str> {
    let key = format!("\"format\": \"{REPORT}\"");
    let before = &text[..memchr::memmem::find(text.as_bytes(), key.as_bytes())?];
    let document = &text[before.trim_end().strip_suffix('{')?.len()..];
    let mut values = serde_json::Deserializer::from_str(document).into_iter::<IgnoredAny>();
    let is_whole = values.next()?.is_ok();
    let (first, rest) = document.split_at(values.byte_offset());
    // A second report must not be dropped in silence. With it, the whole is refused.
    Some(if is_whole && !rest.contains(REPORT) {
        first
    } else {
        document
    })
}

/// Takes back the objects and their stacks. All else is worked out from those again.
pub fn read_report(text: &str) -> Result<(Snapshot, Vec<String>)> {
    #[derive(Deserialize)]
    struct Head {
        format: Option<String>,
        version: Option<u64>,
    }
    #[derive(Deserialize)]
    struct SavedGroup {
        site: Option<Frame>,
        frames: Vec<Frame>,
        objects: Vec<Object>,
    }
    #[derive(Deserialize)]
    struct Body {
        kernel: Option<String>,
        process: Option<Subject>,
        #[serde(default)]
        build_ids: BuildIds,
        errors: Vec<String>,
        #[serde(default)]
        warnings: Vec<String>,
        missing: Option<String>,
        accurate: bool,
        partial_links: bool,
        leaks: Vec<SavedGroup>,
        referenced: Vec<SavedGroup>,
        suppressed: Vec<SavedGroup>,
        suspected: Option<Vec<Suspect>>,
        #[serde(default)]
        census: Census,
    }

    const DAMAGED: &str = "not understood: damaged JSON, which needs saving again";
    let head: Head = serde_json::from_str(text).context(DAMAGED)?;
    ensure!(
        head.format.as_deref() == Some(REPORT),
        "not understood: this JSON is not a leak report; save one with `kmemleakctl report -o FILE.json`"
    );
    let version = head
        .version
        .context("not understood: the report has no \"version\"; save it again")?;
    ensure!(
        version == VERSION,
        "the report has version {version}, and this program reads version {VERSION}; install a newer kmemleakctl"
    );
    let body: Body = serde_json::from_str(text).context(DAMAGED)?;

    let mut table = StackTable::default();
    let mut objects = Vec::new();
    // Direct leaks come first, so that a cycle keeps the same object as its cause.
    for group in [body.leaks, body.referenced, body.suppressed]
        .into_iter()
        .flatten()
    {
        let stack = table.intern(Stack {
            site: group.site,
            frames: group.frames,
        });
        objects.extend(
            group
                .objects
                .into_iter()
                .map(|object| Object { stack, ..object }),
        );
    }
    let messages = (body.warnings.iter().chain(&body.errors))
        .map(|message| format!("when it was saved, {message}"))
        .collect();
    let snapshot = Snapshot {
        stacks: table.stacks,
        objects,
        kernel: body.kernel,
        process: body.process,
        build_ids: body.build_ids,
        inaccurate: !body.accurate,
        flaws: Flaws {
            warnings: body.warnings,
            missing: body.missing,
        },
        partial_links: body.partial_links,
        suspects: body.suspected.map(|groups| Suspects {
            groups: (groups.into_iter().map(|group| Suspect {
                known: false,
                ..group
            }))
            .collect(),
            below_floor: Vec::new(),
            census: body.census,
        }),
    };
    Ok((snapshot, messages))
}
