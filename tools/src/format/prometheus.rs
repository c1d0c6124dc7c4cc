// SPDX-License-Identifier: GPL-2.0

//! Prometheus's text format. Labels hold no address, so a series outlives a reboot.

use crate::escape;
use crate::leaks::{Report, Role};
use crate::model::Tally;
use std::collections::BTreeMap;

pub type Labels = Vec<(&'static str, String)>;

/// Writes one metric. Samples with equal labels are added up, as the format forbids repeats.
pub fn gauge(
    out: &mut String,
    name: &str,
    help: &str,
    samples: impl IntoIterator<Item = (Labels, u64)>,
) {
    let mut series: BTreeMap<String, u64> = BTreeMap::new();
    for (labels, value) in samples {
        let pairs: Vec<_> = labels
            .iter()
            .map(|(name, value)| format!("{name}=\"{}\"", escape::label(value)))
            .collect();
        let total = series
            .entry(if pairs.is_empty() {
                String::new()
            } else {
                format!("{{{}}}", pairs.join(","))
            })
            .or_default();
        *total = total.saturating_add(value);
    }
    if !series.is_empty() {
        put!(
            out,
            "# HELP kmemleak_{name} {help}\n# TYPE kmemleak_{name} gauge"
        );
    }
    for (labels, value) in series {
        put!(out, "kmemleak_{name}{labels} {value}");
    }
}

/// Writes `NAME_bytes` and `NAME_objects`.
pub fn tallies(out: &mut String, name: &str, help: &str, samples: &[(Labels, Tally)]) {
    let each = |value: fn(&Tally) -> u64| {
        samples
            .iter()
            .map(move |(labels, tally)| (labels.clone(), value(tally)))
    };
    gauge(
        out,
        &format!("{name}_bytes"),
        &format!("Bytes {help}"),
        each(|tally| tally.bytes),
    );
    gauge(
        out,
        &format!("{name}_objects"),
        &format!("Objects {help}"),
        each(|tally| tally.count),
    );
}

pub fn report(report: &Report) -> String {
    let mut out = String::new();
    let totals = Role::ALL.map(|role| (vec![("role", role.name().to_owned())], report.total(role)));
    tallies(&mut out, "leaked", "in the report.", &totals);
    tallies(
        &mut out,
        "new",
        "that are neither suppressed nor in the baseline.",
        &[(Vec::new(), report.failing())],
    );

    let groups = report
        .groups
        .iter()
        .filter(|group| group.role != Role::Suppressed)
        .map(|group| {
            let site = group.stack.site.as_ref();
            let labels = vec![
                ("fingerprint", group.fingerprint.clone()),
                ("role", group.role.name().into()),
                (
                    "function",
                    site.filter(|site| site.symbol.is_some())
                        .map(|site| site.function())
                        .unwrap_or_default(),
                ),
                (
                    "module",
                    site.and_then(|site| site.module.clone())
                        .unwrap_or_default(),
                ),
            ];
            (labels, group.own)
        });
    tallies(
        &mut out,
        "leak",
        "of one leak.",
        &groups.collect::<Vec<_>>(),
    );

    let suspected = report.suspected().iter().map(|group| {
        let labels = vec![
            ("fingerprint", group.fingerprint.clone()),
            ("kind", group.kind.clone()),
            ("cache", group.cache.clone().unwrap_or_default()),
        ];
        (labels, group.own)
    });
    tallies(
        &mut out,
        "suspected",
        "of one group of suspects.",
        &suspected.collect::<Vec<_>>(),
    );

    let rules: BTreeMap<_, _> = report
        .rules
        .iter()
        .map(|rule| (vec![("rule", rule.rule.clone())], rule.matched.count))
        .collect();
    gauge(
        &mut out,
        "suppression_matches",
        "Objects that a suppression matched.",
        rules,
    );
    let complete = !report.inaccurate && report.errors.is_empty();
    gauge(
        &mut out,
        "report_complete",
        "0 if allocations were missed or the check failed.",
        [(Vec::new(), complete.into())],
    );
    out
}
