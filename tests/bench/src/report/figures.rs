// SPDX-License-Identifier: GPL-2.0

//! The measurements behind the targets, with a row for each kernel and detector.

use super::{detector_title, grouped, markdown, COSTS, MORE_COSTS, OURS_ON_STOCK};
use crate::samples::{Run, Setup};

/// A metric and its heading. One that ends in `.free` is shown as metadata for each object.
type Column = (&'static str, &'static str);

const WRITES: [Column; 6] = [
    ("writes.bursts", "Bursts"),
    ("writes.bursts.locked", "Locked"),
    ("writes.remote", "Frees on another CPU"),
    ("writes.remote.locked", "Locked"),
    ("writes.faults", "Page faults"),
    ("writes.faults.locked", "Locked"),
];
const MACHINES: [(&str, &str); 4] = [
    ("tasks-5000", "5,000 tasks, 3 GiB"),
    ("tasks-20000", "20,000 tasks, 3 GiB"),
    ("cpus-8", "8 CPUs, 1 node, 1 GiB"),
    ("cpus-32", "32 CPUs, 4 nodes, 4 GiB"),
];
const SHARING: [Column; 2] = [("sharing.1", "On one CPU"), ("sharing.2", "On two")];
const HEAPS: [Column; 6] = [
    ("heap.fill", "Allocate, 1M"),
    ("heap.scan", "Scan, 1M"),
    ("heap.free", "Metadata, 1M"),
    ("heap-large.fill", "Allocate, 10M"),
    ("heap-large.scan", "Scan, 10M"),
    ("heap-large.free", "Metadata, 10M"),
];
const REPORTS: [Column; 2] = [
    ("report.small", "10,000 leaks"),
    ("report.large", "100,000 leaks"),
];

pub fn tables(run: &Run<'_>) -> String {
    let unit = run.about("unit");
    let tables = [
        (
            format!("The whole cost of one operation, in {unit}:"),
            &COSTS[..],
        ),
        ("And under the other loads:".into(), &MORE_COSTS),
        ("Writes to shared cache lines in 1,000 events, and how many of them are locked instructions:".into(), &WRITES),
        (
            format!("With 1,000,000 and 10,000,000 live objects, in {unit} or bytes an object:"),
            &HEAPS,
        ),
        (
            "A scan of 1,000,000 live objects by the clock, in ns an object:".into(),
            &SHARING,
        ),
        (format!("Reading the report, in {unit} a leak:"), &REPORTS),
    ];
    let captioned = tables.into_iter().filter_map(|(caption, columns)| {
        let table = table(run, columns);
        (!table.is_empty()).then(|| format!("{caption}\n\n{table}"))
    });
    captioned
        .chain(machines(run))
        .collect::<Vec<_>>()
        .join("\n")
}

fn machines(run: &Run<'_>) -> Option<String> {
    let rows = MACHINES.iter().filter_map(|(load, title)| {
        let cells = ["load", "scan", "unload", "kib"]
            .map(|step| cell(run, OURS_ON_STOCK, &format!("{load}.{step}")));
        [Some(title.to_string())].into_iter().chain(cells).collect()
    });
    let header = ["Machine", "Load", "Scan", "Unload", "`total_bytes`, KiB"].map(String::from);
    let table = markdown(header.into(), rows.collect());
    (!table.is_empty()).then(|| {
        format!("Larger machines on `stock`, in thousands of instructions. With many CPUs, only those in modules count:\n\n{table}")
    })
}

fn cell<'a>(run: &Run<'a>, setup: Setup<'a>, metric: &str) -> Option<String> {
    if let Some(load) = metric.strip_suffix(".free") {
        let bytes = run
            .metadata(setup, load)
            .filter(|_| setup != setup.bare())?;
        return Some(format!("{bytes:.1} B"));
    }
    let samples = run.samples(setup, metric)?;
    let mut text = grouped(samples.median());
    if let Some(spread) = samples.spread() {
        text += &format!(" ±{spread:.1}%");
    }
    let dropped = run.dropped(setup, metric.split('.').next()?);
    if dropped > 0.0 {
        text += &format!(" ({} not recorded)", grouped(dropped));
    }
    Some(text)
}

fn table(run: &Run<'_>, columns: &[Column]) -> String {
    let measured = |metric: &str| run.setups.iter().any(|&s| cell(run, s, metric).is_some());
    let columns: Vec<&Column> = columns.iter().filter(|column| measured(column.0)).collect();
    let rows = run.setups.iter().filter_map(|&setup| {
        let cells: Vec<_> = columns
            .iter()
            .map(|column| cell(run, setup, column.0))
            .collect();
        cells.iter().any(Option::is_some).then(|| {
            let names = [format!("`{}`", setup.kernel), detector_title(setup)];
            names
                .into_iter()
                .chain(cells.into_iter().map(Option::unwrap_or_default))
                .collect()
        })
    });
    let header = ["Kernel", "Detector"]
        .into_iter()
        .chain(columns.iter().map(|column| column.1));
    markdown(header.map(String::from).collect(), rows.collect())
}
