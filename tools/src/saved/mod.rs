// SPDX-License-Identifier: GPL-2.0

//! Reads saved reports: our JSON, and kmemleak's text however it has been passed around.

#[cfg(test)]
mod damage;
mod decode;
mod frame;
mod line;
mod links;
mod log;
#[cfg(test)]
mod properties;
mod record;
mod source;
mod tail;
mod text;
mod undo;

use crate::format::json;
use crate::model::Snapshot;
use crate::progress::{self, Meter};
use anyhow::{Context, Result, bail};
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

const MAX_BYTES: u64 = 512 << 20;

/// Reads a file, or standard input for `-`, as text with `\n` for line ends.
pub fn read_text(path: &Path, limit: u64) -> Result<String> {
    let (source, size): (Box<dyn Read>, u64) = if path == Path::new("-") {
        (Box::new(io::stdin()), 0)
    } else {
        let file = File::open(path).map_err(|error| match error.kind() {
            io::ErrorKind::PermissionDenied => anyhow::anyhow!("{error}; try sudo"),
            _ => error.into(),
        })?;
        let size = file.metadata()?.len();
        (Box::new(file), size)
    };
    let mut bytes = Vec::with_capacity(if size > limit { 0 } else { size as usize + 1 });
    if size > limit || source.take(limit + 1).read_to_end(&mut bytes)? as u64 > limit {
        bail!(
            "larger than the limit of {} MiB; split it, or cut out the part that matters",
            limit >> 20
        );
    }
    decode::decode(bytes)
}

/// Gives the records, and warnings about what could not be read.
fn parse(text: &str, meter: &Meter) -> Result<(Snapshot, Vec<String>)> {
    // Logs in JSON, and the fences of Trac and Jira, begin with a brace too.
    let is_json = || {
        let is_log = || text.contains(line::HEADER) || undo::is_journal(text);
        let inside = text.trim_start().strip_prefix('{').map(str::trim_start);
        inside.is_some_and(|inside| inside.starts_with(['"', '}']))
            && (text.contains(json::REPORT) || !is_log())
    };
    match json::find_report(text).or_else(|| is_json().then_some(text)) {
        Some(document) => json::read_report(document),
        None => text::parse(text, meter),
    }
}

pub fn load(path: &Path) -> Result<Snapshot> {
    let name = if path == Path::new("-") {
        "standard input".into()
    } else {
        path.display().to_string()
    };
    let text = read_text(path, MAX_BYTES).with_context(|| name.clone())?;
    let (snapshot, warnings) =
        progress::measured(&format!("reading {name}"), |meter| parse(&text, meter))
            .with_context(|| name.clone())?;
    for warning in warnings {
        progress::warning(&format!("{name}: {warning}"));
    }
    if snapshot.objects.is_empty() {
        progress::note(&format!("{name} holds no records"));
    }
    Ok(snapshot)
}
