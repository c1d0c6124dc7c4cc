// SPDX-License-Identifier: GPL-2.0

//! The targets, and whether a run met them.

use super::{grouped, markdown, COSTS, MORE_COSTS, WRITES};
use super::{
    BCC, DEPTH_1, IN_TREE, OURS, OURS_ON_6_12, OURS_ON_FP, OURS_ON_STOCK, PROFILING, SAMPLE_100,
};
use crate::samples::{Run, Setup};

struct Target {
    load: String,
    measure: &'static str,
    /// Absent if the run left out something that it needs.
    value: Option<f64>,
    bound: Bound,
    /// Allocations that went unrecorded. Leaving work out is no way to meet a target.
    dropped: f64,
}

#[derive(Clone, Copy)]
enum Bound {
    AtMost(f64),
    AtLeast(f64),
    /// At most one part in this many.
    Fraction(f64),
    Percent(f64),
    Under(f64),
}

impl Target {
    fn row(self) -> Option<Vec<String>> {
        let value = self.value?;
        let (shown, bound, met) = match self.bound {
            Bound::AtMost(most) => (format!("{value:.2}"), format!("≤ {most}"), value <= most),
            Bound::AtLeast(least) => (format!("{value:.2}"), format!("≥ {least}"), value >= least),
            Bound::Under(limit) => (format!("{value:.1}"), format!("< {limit}"), value < limit),
            Bound::Percent(most) => (
                format!("{:.1}%", 100.0 * value),
                format!("≤ {most}%"),
                100.0 * value <= most,
            ),
            Bound::Fraction(parts) => {
                let shown = if value > 0.0 {
                    format!("1/{:.1}", 1.0 / value)
                } else {
                    "0".into()
                };
                (shown, format!("≤ 1/{parts}"), value * parts <= 1.0)
            }
        };
        let verdict = if self.dropped > 0.0 {
            format!(
                "**missed**: {} allocations not recorded",
                grouped(self.dropped)
            )
        } else if met {
            "met".into()
        } else {
            "**missed**".into()
        };
        Some(vec![self.load, self.measure.into(), shown, bound, verdict])
    }
}

fn ratio(above: Option<f64>, below: Option<f64>) -> Option<f64> {
    Some(above? / below.filter(|&below| below > 0.0)?)
}

fn targets<'a>(run: &Run<'a>) -> Vec<Target> {
    use Bound::{AtLeast, AtMost, Fraction, Percent, Under};
    let [pair, mixed, exec, files, tcp] = COSTS;
    let [stacks, open, unix, faults, huge, tmpfs] = MORE_COSTS;
    let pair_at = |title: &'static str| (pair.0, title);

    let added =
        |(load, title): (&str, &str), ours: Setup<'a>, peer: Setup<'a>, bound: Bound| Target {
            load: title.into(),
            measure: match peer {
                BCC => "added cost ÷ bcc's",
                PROFILING => "added cost ÷ allocation profiling's",
                OURS => "added cost with frame pointers ÷ that with ORC",
                OURS_ON_STOCK => "added cost on 6.12 ÷ that on `stock`",
                _ => "added cost ÷ in-tree's",
            },
            value: ratio(run.added(ours, load), run.added(peer, load)),
            bound,
            dropped: run.dropped(ours, load),
        };
    let other =
        |load: &str, title: &str, measure: &'static str, value: Option<f64>, bound: Bound| Target {
            load: title.into(),
            measure,
            value,
            bound,
            dropped: run.dropped(OURS, load),
        };
    let growth = |to: &str, from: &str| ratio(run.median(OURS, to), run.median(OURS, from));
    let (million, ten_million) = ("1,000,000 live objects", "10,000,000 live objects");

    let mut targets = vec![
        added(pair, OURS, IN_TREE, Fraction(35.0)),
        added(pair, OURS_ON_STOCK, BCC, Fraction(10.0)),
        added(mixed, OURS, IN_TREE, Fraction(25.0)),
        added(exec, OURS, IN_TREE, Fraction(4.0)),
        added(files, OURS, IN_TREE, Fraction(4.0)),
        added(tcp, OURS, IN_TREE, Fraction(4.0)),
        other(
            stacks.0,
            stacks.1,
            "added cost ÷ that from one",
            ratio(run.added(OURS, stacks.0), run.added(OURS, pair.0)),
            AtMost(1.5),
        ),
        other(
            "heap",
            million,
            "metadata, bytes an object",
            run.metadata(OURS, "heap"),
            AtMost(24.0),
        ),
        other(
            "heap",
            million,
            "speed of a scan ÷ in-tree's",
            ratio(
                run.median(IN_TREE, "heap.scan"),
                run.median(OURS, "heap.scan"),
            ),
            AtLeast(5.0),
        ),
        other(
            "heap-large",
            ten_million,
            "allocation time an object ÷ that at 1,000,000",
            growth("heap-large.fill", "heap.fill"),
            AtMost(1.5),
        ),
        other(
            "heap-large",
            ten_million,
            "scan time an object ÷ that at 1,000,000",
            growth("heap-large.scan", "heap.scan"),
            AtMost(1.5),
        ),
        other(
            "heap-large",
            ten_million,
            "metadata an object ÷ that at 1,000,000",
            ratio(run.metadata(OURS, "heap-large"), run.metadata(OURS, "heap")),
            AtMost(1.5),
        ),
        other(
            "report",
            "Reading 100,000 leaks",
            "time a leak ÷ that at 10,000",
            growth("report.large", "report.small"),
            AtMost(1.2),
        ),
        added(
            pair_at("The pair at `depth=1`"),
            DEPTH_1,
            PROFILING,
            AtMost(1.0),
        ),
        added(
            pair_at("The pair at `sample=100`"),
            SAMPLE_100,
            PROFILING,
            AtMost(1.5),
        ),
        added(pair, OURS_ON_FP, OURS, AtMost(1.0)),
    ];
    targets.extend(COSTS.map(|load| added(load, OURS_ON_6_12, OURS_ON_STOCK, AtMost(1.25))));

    let shares = [
        (exec, 10),
        (files, 10),
        (tcp, 10),
        (open, 23),
        (unix, 11),
        (faults, 4),
        (huge, 1),
        (tmpfs, 3),
    ];
    for ((load, title), percent) in shares {
        for (ours, measure) in [
            (OURS, "over no detector, on `ref`"),
            (OURS_ON_STOCK, "over no detector, on `stock`"),
        ] {
            targets.push(Target {
                load: title.into(),
                measure,
                value: ratio(run.added(ours, load), run.median(ours.bare(), load)),
                bound: Percent(percent.into()),
                dropped: run.dropped(ours, load),
            });
        }
    }
    for (load, title) in WRITES {
        for (suffix, measure) in [
            ("", "writes to shared lines in 1,000 events"),
            (".locked", "the locked ones alone"),
        ] {
            targets.push(Target {
                load: title.into(),
                measure,
                value: run.median(OURS_ON_STOCK, &format!("{load}{suffix}")),
                bound: Under(20.0),
                dropped: run.dropped(OURS_ON_STOCK, "writes"),
            });
        }
    }
    for (large, small, title, measure) in [
        (
            "tasks-20000",
            "tasks-5000",
            "20,000 tasks",
            "instructions ÷ those with 5,000",
        ),
        (
            "cpus-32",
            "cpus-8",
            "32 CPUs on 4 nodes",
            "instructions ÷ those with 8 on 1",
        ),
    ] {
        targets.extend(["load", "scan", "unload"].map(|step| {
            let taken = |machine| run.median(OURS_ON_STOCK, &format!("{machine}.{step}"));
            Target {
                load: format!("{title}: {step}"),
                measure,
                value: ratio(taken(large), taken(small)),
                bound: AtMost(4.0),
                dropped: run.dropped(OURS_ON_STOCK, large),
            }
        }));
    }
    targets
}

pub fn table(run: &Run<'_>) -> String {
    let header = ["Load", "Measure", "Result", "Target", "Verdict"].map(String::from);
    markdown(
        header.into(),
        targets(run).into_iter().filter_map(Target::row).collect(),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rows(samples: &str) -> Vec<String> {
        let text = samples.replace(' ', "\t");
        let rows = targets(&Run::parse(&text).unwrap())
            .into_iter()
            .filter_map(Target::row);
        rows.map(|row| row[2..].join(" ")).collect()
    }

    const PEERS: &str = "ref none pair 200\nref in-tree pair 35200\n";

    #[test]
    fn added_cost_leaves_out_the_cost_with_no_detector() {
        assert_eq!(
            rows(&format!("{PEERS}ref ours pair 1200")),
            ["1/35.0 ≤ 1/35 met"]
        );
        assert_eq!(
            rows(&format!("{PEERS}ref ours pair 1250")),
            ["1/33.3 ≤ 1/35 **missed**"]
        );
    }

    #[test]
    fn a_target_met_by_dropping_allocations_is_missed() {
        assert_eq!(
            rows(&format!(
                "{PEERS}ref ours pair 300\nref ours pair.dropped 7"
            )),
            ["1/350.0 ≤ 1/35 **missed**: 7 allocations not recorded"]
        );
    }

    #[test]
    fn a_target_is_not_judged_against_another_kernel() {
        assert!(rows(&format!("{PEERS}stock ours pair 300")).is_empty());
    }

    #[test]
    fn another_kernel_is_judged_by_what_is_added_to_its_own_cost() {
        let stock = "stock none pair 200\nstock ours pair 1200\n";
        assert_eq!(
            rows(&format!("{stock}6.12 none pair 900\n6.12 ours pair 2000")),
            ["1.10 ≤ 1.25 met"]
        );
    }

    #[test]
    fn metadata_is_the_free_memory_that_went_missing() {
        let samples = "ref none heap.free 9000\nref ours heap.free 2000\nref ours heap.objects 100";
        assert_eq!(rows(samples), ["70.00 ≤ 24 **missed**"]);
    }

    #[test]
    fn real_work_is_judged_against_no_detector() {
        assert_eq!(
            rows("stock none unix 1000\nstock ours unix 1111"),
            ["11.1% ≤ 11% **missed**"]
        );
    }

    #[test]
    fn growth_that_is_faster_than_the_machines_misses_its_target() {
        let samples = "stock ours tasks-5000.load 100\nstock ours tasks-20000.load 450";
        assert_eq!(rows(samples), ["4.50 ≤ 4 **missed**"]);
    }

    #[test]
    fn a_slow_scan_misses_its_target() {
        assert_eq!(
            rows("ref in-tree heap.scan 100\nref ours heap.scan 50"),
            ["2.00 ≥ 5 **missed**"]
        );
    }
}
