// SPDX-License-Identifier: GPL-2.0

//! The half that runs in a guest: starts a detector, runs loads, prints samples.

mod counted;
mod detector;
mod fixture;
mod loads;
mod system;
mod work;

use crate::samples::Samples;
use anyhow::{Context, Result};
use detector::Detector;

/// Prints samples for the report, and their medians for whoever is watching.
struct Recorder<'a> {
    kernel: &'a str,
    detector: &'a str,
    load: &'a str,
}

impl Recorder<'_> {
    /// Records the metric that is named by the load followed by `suffix`.
    fn record(&self, suffix: &str, values: &[f64]) {
        let Self {
            kernel,
            detector,
            load,
        } = self;
        let fields: Vec<String> = values.iter().map(|value| format!("{value:.2}")).collect();
        println!(
            "{kernel}\t{detector}\t{load}{suffix}\t{}",
            fields.join("\t")
        );
        if let Some(samples) = Samples::new(values.to_vec()) {
            if let Some(spread) = samples.spread() {
                eprintln!("    {load}{suffix}: {:.0} ±{spread:.1}%", samples.median());
            }
        }
    }
}

pub fn measure(kernel: &str, name: &str, loads: &[&str]) -> Result<()> {
    println!(
        "about\t{kernel}\t{}",
        system::read("/proc/sys/kernel/osrelease")?.trim()
    );
    fixture::load()?;
    system::wait_until_idle()?;
    if let [load] = loads {
        let recorder = Recorder {
            kernel,
            detector: name,
            load,
        };
        match load.split_once('-') {
            Some(("cpus", _)) => return counted::life_cycle(name, 0, &recorder),
            Some(("tasks", count)) => return counted::life_cycle(name, count.parse()?, &recorder),
            _ => {}
        }
    }
    match loads {
        ["writes"] => {}
        ["sharing"] => println!("about\tsharing accelerator\t{}", system::accelerator()),
        _ => println!("about\taccelerator\t{}", system::accelerator()),
    }

    let detector = Detector::start(name).with_context(|| format!("starting {name}"))?;
    for load in loads {
        let recorder = Recorder {
            kernel,
            detector: name,
            load,
        };
        let before = detector.dropped()?;
        loads::run(load, &detector, &recorder).with_context(|| format!("running {load}"))?;
        recorder.record(".dropped", &[(detector.dropped()? - before) as f64]);
    }
    detector.prove_it_is_watching()
}
