// SPDX-License-Identifier: GPL-2.0

//! Reads saved reports: our JSON, and kmemleak's text however it has been passed around.

mod decode;
mod line;
#[cfg(test)]
mod properties;
mod text;

use crate::format::json;
use crate::model::Snapshot;
use crate::progress;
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
    let mut bytes = Vec::new();
    if size > limit || source.take(limit + 1).read_to_end(&mut bytes)? as u64 > limit {
        bail!(
            "larger than the limit of {} MiB; split it, or cut out the part that matters",
            limit >> 20
        );
    }
    decode::decode(bytes)
}

/// Gives the records, and warnings about what could not be read.
fn parse(text: &str) -> Result<(Snapshot, Vec<String>)> {
    match json::find_report(text) {
        Some(document) => json::read_report(document),
        None if text.trim_start().starts_with('{') => json::read_report(text),
        None => text::parse(text),
    }
}

pub fn load(path: &Path) -> Result<Snapshot> {
    let name = if path == Path::new("-") {
        "standard input".into()
    } else {
        path.display().to_string()
    };
    let text = read_text(path, MAX_BYTES).with_context(|| name.clone())?;
    let (snapshot, warnings) = progress::during(&format!("reading {name}"), || parse(&text))
        .with_context(|| name.clone())?;
    for warning in warnings {
        progress::warning(&format!("{name}: {warning}"));
    }
    if snapshot.objects.is_empty() {
        progress::note(&format!("{name} holds no records"));
    }
    Ok(snapshot)
}
