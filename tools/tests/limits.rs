// SPDX-License-Identifier: GPL-2.0

//! Large input, little memory, and files that must not be lost. `benches/saved.rs` has the times.

mod common;

use common::{Scratch, record};
use std::fs;

fn records(count: u64) -> String {
    let frames = |number| format!("take_{number}+0x1/0x9{}", "|caller+0x1/0x9".repeat(15));
    (0..count)
        .map(|number| record(number, &frames(number)))
        .collect()
}

#[test]
fn each_of_the_most_rules_finds_its_own_stack() {
    let rule = |number| format!("function: *ake_{}\n", 2 * number);
    let text: String = (0..10_000)
        .map(|number| record(number, &format!("take_{number}+0x1/0x9")))
        .collect();
    let scratch = Scratch::new();
    scratch
        .write("rules", String::from_iter((0..10_000).map(rule)))
        .write("in", text);
    let out = scratch.run("report in -s rules --no-debug-info").out;
    assert!(out.ends_with("from 5000 causes. Suppressed: 320000 bytes in 5000 objects.\n"));
    assert_eq!(
        out.matches(" 1        0           64  function:").count(),
        5000
    );
}

#[test]
fn any_cap_on_memory_gives_the_report_or_an_error() {
    let scratch = Scratch::new();
    scratch.write("in", records(2000));
    let statuses = [2, 3, 4, 6, 8, 10, 200].map(|mib| {
        let run = scratch.shell(&format!(
            "ulimit -d {}; exec \"$0\" report in --no-debug-info",
            mib << 10
        ));
        let is_told = match run.status {
            1 => run.out.ends_with("from 2000 causes.\n"),
            status => status == 2 && run.err.contains("out of memory"),
        };
        assert!(is_told, "{mib} MiB: {} {}", run.status, run.err);
        run.status
    });
    assert_eq!((statuses[0], statuses[6]), (2, 1));
}

#[test]
fn output_never_replaces_an_input() {
    let (scratch, text) = (Scratch::new(), records(1));
    scratch
        .write("in.txt", &text)
        .write("other", &text)
        .write("rules.txt", "module:a");
    std::os::unix::fs::symlink("in.txt", scratch.0.join("link.txt")).unwrap();
    for arguments in [
        "in.txt -o ./in.txt",
        "in.txt -o link.txt",
        "link.txt -o in.txt",
        "- -o in.txt <in.txt",
        "other -b in.txt -o in.txt",
        "other -s rules.txt -o rules.txt",
        "other -d in.txt -o in.txt",
    ] {
        let run = scratch.shell(&format!("\"$0\" report {arguments}"));
        assert!(
            run.status == 2 && run.err.contains("also an input"),
            "{arguments}: {}",
            run.err
        );
    }
    assert_eq!(fs::read_to_string(scratch.0.join("in.txt")).unwrap(), text);

    assert_eq!(scratch.run("report in.txt -o out.txt").status, 1);
    assert!(
        scratch
            .run("report out.txt")
            .err
            .contains("this is kmemleakctl's text")
    );
}
