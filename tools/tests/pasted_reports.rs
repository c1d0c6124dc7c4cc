// SPDX-License-Identifier: GPL-2.0

//! Reports as people paste them. `src/saved/properties.rs` has the kinds of damage that can be generated.

mod common;

use common::{Scratch, record};
use serde_json::json;

/// The frames of the one leak in `text`, as `symbol module`, and the warnings that survive `-q`.
fn read(text: &str) -> (Vec<String>, String) {
    let run = Scratch::new()
        .write("in", text)
        .run("-q report in -f json --no-debug-info");
    let report: serde_json::Value = serde_json::from_str(&run.out).expect(&run.err);
    assert_eq!(report["summary"]["new"]["count"], 1, "{text}");
    let frames = report["leaks"][0]["frames"].as_array().unwrap().iter();
    let name = |frame: &serde_json::Value| {
        let parts = ["symbol", "module"]
            .into_iter()
            .filter_map(|key| frame[key].as_str());
        parts.collect::<Vec<_>>().join(" ")
    };
    (frames.map(name).collect(), run.err)
}

#[test]
fn frames_of_other_kernels_and_tools_are_read() {
    for (frames, expected) in [
        (
            "[<c000000000123456>] .take+0x4/0x20 [acme]|.kthread+0x1/0x2",
            "take acme|kthread",
        ),
        ("take+0x40 [acme]|probe+0x61", "take acme|probe"),
        (
            "take_one [acme]|kthread|do_exit()",
            "take_one acme|kthread|do_exit",
        ),
        ("[<c0123456>] :acme:take+0x4/0x20", "take acme"),
        ("take (??:?) acme|probe (a.c:?)", "take acme|probe"),
        (
            "take+0x4/0x20 [acme 0123456789abcdef0123]|decompress+0x1/0x2 [842]",
            "take acme|decompress 842",
        ),
        (
            "\\_\\_take+0x4/0x20 \\[acme\\]|**probe+0x1/0x2**",
            "__take acme|probe",
        ),
        (
            "acme[8e1f5a7c90b2d344]::take (a.rs:4) acme|<acme::A as kernel::B<fn() -> u8>>::init+0x1/0x2|a::b::{closure#0} (a.rs:9)",
            "acme::take acme|<acme::A as kernel::B<fn() -> u8>>::init|a::b::{closure#0}",
        ),
    ] {
        let (found, warnings) = read(&record(1, frames));
        assert_eq!((&*found.join("|"), &*warnings), (expected, ""));
    }
}

#[test]
fn record_on_one_line_or_without_its_headings_is_read() {
    let text = record(1, "kstrdup+0x1/0x2|take+0x4/0x20 [acme]");
    for text in [
        text.replace('\n', " "),
        format!("b'{}'", text.replace('\n', "\\r\\n")),
        text.replace('\n', "#012"),
        text.replace("backtrace:", "[...]"),
        serde_json::to_string_pretty(&Vec::from_iter(text.lines())).unwrap(),
        text.replace(
            "take+0x4/0x20",
            &format!("{}ta=\nke+0x4/0x20", " ".repeat(69)),
        ),
    ] {
        assert_eq!(
            read(&text),
            (vec!["kstrdup".into(), "take acme".into()], "".into()),
            "{text}"
        );
    }
}

#[test]
fn only_a_module_becomes_one() {
    for end in [
        "\n[snip]",
        " [snip]",
        " [1]",
        "\n[2]",
        " [rest of it left out]",
        "\n[...]",
        "\n[whatever]",
    ] {
        let text = record(1, "take+0x4/0x20").trim_end().to_owned() + end;
        assert_eq!(read(&text).0, ["take"], "{end}");
    }
}

#[test]
fn what_may_be_misread_gives_a_warning_even_when_quiet() {
    let whole = record(1, "take+0x4/0x20|probe+0x1/0x2");
    let warns = |text: &str, frames: &str, warning: &str| {
        let (found, warnings) = read(text);
        assert!(
            found.join("|") == frames && warnings.contains(warning),
            "{text}{found:?} {warnings}"
        );
    };
    warns(
        &whole.replace("take+0x4", "take+Ox4"),
        "probe",
        "line 4: 1 record with a line that was not understood: take+Ox4/0x20",
    );
    warns(
        &whole.replace("probe+0x1", "probe 0x1"),
        "take",
        "not understood",
    );
    warns(
        &whole.replace("take+0x4/0x20", "..."),
        "probe",
        "frames cut out",
    );
    warns(
        &format!("{whole}\nIt is freed in\n\n  put+0x1/0x2\n"),
        "take|probe",
        "taken for another trace",
    );
    for (message, warning) in [
        (
            "kmemleak: 7 new suspected memory leaks (see x)",
            "announces 7 leaks and lists 1",
        ),
        (
            "kmemleak: Kernel memory leak detector disabled",
            "was disabled",
        ),
        ("** 12 printk messages dropped **", "lost some lines"),
    ] {
        let text = format!("[ 5.000000] {message}\n{whole}");
        warns(&text, "take|probe", warning);
        assert_eq!(Scratch::new().report(&text, "")["accurate"], false);
    }
}

#[test]
fn announcement_that_a_reply_quotes_counts_once() {
    let line = "[ 5.000000] kmemleak: 1 new suspected memory leaks (see x)\n";
    assert_eq!(
        read(&format!("{line}{}\n> {line}", record(1, "take+0x4/0x20"))).1,
        ""
    );
}

#[test]
fn log_without_records_is_no_verdict_if_the_detector_was_disabled() {
    let scratch = Scratch::new();
    let off = "[ 2.0] kmemleak: Kernel memory leak detector disabled\n";
    let run = scratch.write("in", off).run("-q report in");
    assert!(
        run.status == 2 && run.err.contains("disabled") && run.out.is_empty(),
        "{}",
        run.err
    );
    let journal = "{\"MESSAGE\": \"Linux version 7.3\"}\n{\"MESSAGE\": [111, 107]}\n";
    assert_eq!(scratch.write("in", journal).run("report in").status, 0);
}

#[test]
fn fullest_copy_of_a_record_stands_for_all() {
    let (short, long) = (
        record(1, "take+0x4/0x20"),
        record(1, "take+0x4/0x20|probe+0x1/0x2"),
    );
    let header = long.lines().next().unwrap();
    for text in [
        format!("{short}{long}"),
        format!("{long}{short}"),
        format!("{header}\n{long}"),
    ] {
        assert_eq!(
            read(&text),
            (vec!["take".into(), "probe".into()], "".into())
        );
    }
}

#[test]
fn pointers_are_found_in_either_byte_order() {
    for (base, pointer) in [
        (0x8c00_0000_u64, "8c 00 20 00 00 00 00 00"),
        (0x8c00_0000, "00 20 00 8c 00 00 00 00"),
        (0xc000_0001_0000_0000, "c0 00 00 01 00 00 20 00"),
    ] {
        let text = format!(
            "unreferenced object {base:#x} (size 8):\n hex dump (first 8 bytes):\n {pointer}\n backtrace:\n a+0x1/0x2\n\
             unreferenced object {:#x} (size 90):\n backtrace:\n b+0x1/0x2\n",
            base + 0x2000
        );
        let report = Scratch::new().report(&text, "");
        assert_eq!(
            report["leaks"][0]["holds"],
            json!({"bytes": 90, "count": 1}),
            "{pointer}"
        );
    }
}
