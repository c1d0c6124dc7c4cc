// SPDX-License-Identifier: GPL-2.0

//! `kmemleakctl allocinfo`.

use crate::detector::{self, Detector};
use crate::format::folded::{self, Profile};
use crate::format::text::{self, Style};
use crate::format::{flamegraph, json, pprof, prometheus, put};
use crate::model::Frame;
use crate::output::{Format, OutputOptions};
use crate::symbols::SymbolOptions;
use crate::usage::{self, Grouping, Order, Row};
use crate::{escape, progress};
use anyhow::Result;
use serde::Serialize;

const TITLE: &str = "Live kernel memory";

#[derive(clap::Args)]
#[group(skip)]
pub struct Options {
    /// What a row stands for
    #[arg(long, alias = "group-by", value_name = "WHAT", default_value = "site")]
    by: Grouping,
    /// What to rank the rows by, largest first
    #[arg(long, value_name = "KEY", default_value = "size")]
    sort: Order,
    /// Show only the first N rows
    #[arg(short = 'T', long, value_name = "N")]
    top: Option<usize>,
    /// Count only what is charged to this module, or to vmlinux
    #[arg(short, long, value_name = "NAME", value_parser = super::module::module_name)]
    module: Option<String>,
    /// Add each row's peak bytes, as peak:N
    #[arg(long)]
    peak: bool,
    #[command(flatten)]
    output: OutputOptions,
    #[command(flatten)]
    symbols: SymbolOptions,
}

#[derive(Serialize)]
struct Table {
    kernel: Option<String>,
    accurate: bool,
    by: Grouping,
    rows: Vec<Row>,
}

/// `file:line [module] func:name`, and then `in:name@file:line` for each function it was inlined into.
fn tag(site: &Frame) -> String {
    let location = site
        .source
        .first()
        .map_or_else(|| format!("{}:0", site.position()), ToString::to_string);
    let mut fields = vec![location];
    fields.extend(site.module.as_ref().map(|module| format!("[{module}]")));
    fields.push(format!("func:{}", site.innermost_function()));
    fields.extend(
        site.source
            .iter()
            .skip(1)
            .map(|at| format!("in:{}@{at}", at.function)),
    );
    fields
        .iter()
        .map(|field| escape::field(field))
        .collect::<Vec<_>>()
        .join(" ")
}

fn site(row: &Row) -> Frame {
    row.stack
        .as_ref()
        .and_then(|stack| stack.site.clone())
        .unwrap_or_default()
}

impl Table {
    fn text(&self, peak: bool, style: Style) -> String {
        let mut out = String::new();
        put!(
            out,
            "allocinfo - version: 2.0\n#     <size>  <calls> <tag info>"
        );
        for row in &self.rows {
            let mut info = row
                .name
                .as_deref()
                .map_or_else(|| tag(&site(row)), escape::field);
            if let Some(bytes) = row.peak.filter(|_| peak) {
                info += &format!(" peak:{bytes}");
            }
            put!(
                out,
                "{:12} {:8} {info}{}",
                row.live.bytes,
                row.live.count,
                if self.accurate { "" } else { " accurate:no" }
            );
            if let (Grouping::Stack, Some(stack)) = (self.by, &row.stack) {
                text::frames(&mut out, &" ".repeat(24), stack.callers(), style);
            }
        }
        out
    }

    fn profile(&self) -> Profile {
        let mut profile = Profile::default();
        for row in &self.rows {
            profile.add(
                row.stack
                    .as_ref()
                    .map_or_else(|| row.name.iter().cloned().collect(), folded::path),
                row.live.bytes,
            );
        }
        profile
    }

    fn pprof(&self) -> Vec<u8> {
        let mut profile = pprof::Profile::new(TITLE);
        for row in &self.rows {
            let stack = row.stack.as_ref().filter(|_| self.by == Grouping::Stack);
            let id = stack.map(crate::leaks::fingerprint);
            let labels = id.as_deref().map(|id| ("id", id));
            let name = row.name.as_deref().unwrap_or(folded::NO_BACKTRACE);
            profile.add(row.stack.as_ref(), name, row.live, labels.as_slice());
        }
        profile.render()
    }

    fn labels(&self, row: &Row) -> prometheus::Labels {
        let site = site(row);
        let mut labels = match (self.by, row.name.clone()) {
            (Grouping::Cache, Some(name)) => return vec![("cache", name)],
            (_, Some(name)) => return vec![("module", name)],
            _ => vec![
                ("site", site.position()),
                ("module", site.module.unwrap_or("vmlinux".into())),
            ],
        };
        if let (Grouping::Stack, Some(stack)) = (self.by, &row.stack) {
            labels.push(("fingerprint", crate::leaks::fingerprint(stack)));
        }
        labels
    }

    fn prometheus(&self) -> String {
        let mut out = String::new();
        let live: Vec<_> = self
            .rows
            .iter()
            .map(|row| (self.labels(row), row.live))
            .collect();
        prometheus::tallies(
            &mut out,
            "live",
            "allocated since the detector was loaded, and not freed.",
            &live,
        );
        let peaks = self
            .rows
            .iter()
            .filter_map(|row| Some((self.labels(row), row.peak?)));
        prometheus::gauge(
            &mut out,
            "peak_bytes",
            "The most bytes that were live at once.",
            peaks,
        );
        prometheus::gauge(
            &mut out,
            "live_accurate",
            "0 if allocations were sampled, filtered or lost.",
            [(Vec::new(), self.accurate.into())],
        );
        out
    }
}

pub fn run(options: &Options) -> Result<()> {
    let output = options.output.prepare(
        &[
            Format::Text,
            Format::Json,
            Format::Folded,
            Format::Svg,
            Format::Prometheus,
            Format::Pprof,
        ],
        &options.symbols.debug_info,
    )?;
    let detector = Detector::open()?;
    let mut symbolizer = options.symbols.for_running(&detector)?;
    let mut session = detector.session()?;
    let answer = progress::during("adding up live memory", || session.ask("usage"))?;

    let wanted = options.module.as_deref();
    let mut rows = usage::rows(&answer, options.by, |stack| {
        wanted.is_none_or(|name| usage::module_of(stack) == name)
    });
    if let Some(name) = wanted.filter(|_| rows.is_empty()) {
        progress::note(&format!(
            "nothing is charged to {name}; check the name, and load the detector before the module"
        ));
    }
    rows.sort_by_key(|row| options.sort.key(row.live));
    rows.truncate(options.top.unwrap_or(usize::MAX));
    symbolizer.resolve(rows.iter_mut().filter_map(|row| row.stack.as_mut()));

    let table = Table {
        kernel: detector::kernel_release(),
        accurate: answer.accurate,
        by: options.by,
        rows,
    };
    output.emit(|format, colour| match format {
        Format::Json => json::document("kmemleakctl-allocinfo", &table).into(),
        Format::Folded => table.profile().render().into(),
        Format::Svg => flamegraph::render(&table.profile(), TITLE).into(),
        Format::Prometheus => table.prometheus().into(),
        Format::Pprof => table.pprof(),
        Format::Text | Format::Junit | Format::Html => {
            let verbose = false;
            table.text(options.peak, Style { colour, verbose }).into()
        }
    })
}
