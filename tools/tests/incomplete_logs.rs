// SPDX-License-Identifier: GPL-2.0

//! Logs that lack something, or have something else mixed in.

mod common;

use common::{Scratch, record};
use serde_json::{Value, json};

const FRAMES: &str = "__kmalloc+0x1/0x9|take+0x1/0x9|probe+0x1/0x9";

fn prefixed(prefix: &str, text: &str) -> String {
    (text.lines().flat_map(|line| [prefix, line, "\n"])).collect()
}

fn logged(text: &str) -> String {
    prefixed("[    7.000000] ", text)
}

/// Each leak's functions, and the warnings.
fn read(text: &str) -> (Vec<String>, String) {
    let report = Scratch::new().report(text, "");
    let functions = |leak: &Value| {
        let frames = leak["frames"].as_array().unwrap().iter();
        Vec::from_iter(frames.map(|frame| frame["symbol"].as_str().unwrap())).join(" ")
    };
    let leaks = report["leaks"].as_array().unwrap().iter().map(functions);
    let warnings = report.get("warnings").map(Value::to_string);
    (leaks.collect(), warnings.unwrap_or_default())
}

#[test]
fn message_is_noticed_wherever_its_line_is_broken() {
    let leak = record(1, FRAMES);
    for (message, warning) in [
        ("31 new suspected memory leaks", "announces 31 leaks"),
        ("leak detector disabled", "was disabled"),
        ("4 printk messages dropped", "lost some lines"),
    ] {
        for at in 0..message.len() {
            let (head, rest) = message.split_at(at);
            let log = format!("[ 1.000000] kmemleak: {head}\n{rest}\n");
            let log = prefixed(["", "> "][at % 2], &log);
            let warnings = read(&format!("{log}{leak}")).1;
            assert!(warnings.contains(warning), "{log}{warnings}");
        }
    }
    for message in ["3 new\nsuspected memory\nleaks", "leak detector\ndisabled"] {
        let log = logged("a b\nc d\n") + "[ 8.000000] kmemleak: " + message;
        assert_eq!(Scratch::new().write("in", log).run("report in").status, 2);
    }
}

#[test]
fn nothing_new_is_no_verdict_if_leaks_are_missing() {
    let (scratch, known) = (Scratch::new(), record(1, FRAMES));
    scratch
        .write("known", &known)
        .write("rules", "function:take\n");
    let redacted =
        |address| known.clone() + &record(2, "f+0x1/0x9").replace("0xffff888000000080", address);
    for (text, why) in [
        (redacted("0xffffXXXX"), "record at line 7 could not be read"),
        (redacted("<hidden>"), "record at line 7 could not be read"),
        (
            format!("    f+0x1/0x9\n{known}"),
            "record at line 1 could not be read",
        ),
        (
            logged("kmemleak: 2 new suspected memory leaks") + &known,
            "announces 2 leaks",
        ),
        (
            known.clone() + &logged("kmemleak: Kernel memory leak detector disabled"),
            "was disabled",
        ),
    ] {
        let run = scratch.write("in", &text).run("report in -o in.json");
        assert!(
            run.status == 1 && run.out.contains(why) && !run.out.contains("sampled"),
            "{text}{}",
            run.out
        );
        for arguments in ["in -b known", "in -s rules", "in.json -b known"] {
            let run = scratch.run(&format!("-q report {arguments}"));
            assert!(
                run.status == 2 && run.err.contains("cannot tell") && run.err.contains(why),
                "{text}{}",
                run.err
            );
        }
        assert_eq!(scratch.run("report known -b in").status, 0);
    }
}

#[test]
fn logged_frame_that_lost_its_offset_gives_a_warning() {
    for damaged in [
        "take_o",
        "take_one [acme]",
        "take_one+1/9",
        "take_one 0x1/0x9",
    ] {
        for frame in ["take+0x1/0x9", "probe+0x1/0x9"] {
            for prefix in ["[    7.000000] ", "May 04 10:00:00 host kernel: "] {
                let text = prefixed(prefix, &record(1, FRAMES).replace(frame, damaged));
                assert!(read(&text).1.contains("not understood"), "{text}");
            }
        }
    }
    let text = logged(&record(1, &FRAMES.replace("take", "eth0: link is up|take")));
    assert_eq!(
        read(&text),
        (vec!["__kmalloc take probe".into()], "".into())
    );
}

#[test]
fn later_trace_is_not_joined_to_a_record() {
    for trace in [
        logged("Freed by task 9:\n put+0x1/0x9"),
        logged("Backtrace:\n put+0x1/0x9\n---[ end trace 0 ]---"),
        logged("-> #1 (&lock){+.+.}-{3:3}:\n put+0x1/0x9"),
        prefixed(
            "[   60.000000] ",
            "page last free stack trace\n put+0x1/0x9",
        ),
    ] {
        let (leaks, warnings) = read(&(logged(&record(1, FRAMES)) + &trace));
        assert_eq!(leaks, ["__kmalloc take probe"], "{trace}");
        assert!(warnings.contains("another trace"), "{trace}");
    }
}

#[test]
fn records_of_two_machines_are_kept_apart() {
    let records = [
        record(1, FRAMES),
        record(2, "kstrdup+0x1/0x9|name+0x1/0x9|store+0x1/0x9"),
    ];
    for prefix in [
        "node@ | ",
        "[guest-@] ",
        "May 04 10:00:00 host@ kernel: kmemleak: ",
    ] {
        let [one, two] =
            [0, 1].map(|it| prefixed(&prefix.replace('@', &it.to_string()), &records[it]));
        let pairs = one.split_inclusive('\n').zip(two.split_inclusive('\n'));
        let text: String = pairs.flat_map(|(a, b)| [a, b]).collect();
        let expected = vec!["__kmalloc take probe".into(), "kstrdup name store".into()];
        assert_eq!(read(&text), (expected, "".into()), "{text}");
        let stray = one + two.lines().last().unwrap();
        assert!(read(&stray).1.contains("another machine"), "{stray}");
    }
}

#[test]
fn log_that_begins_among_a_records_frames_is_no_verdict() {
    let frames = "    take+0x1/0x9\n    probe+0x1/0x9\n";
    for (text, status) in [
        (logged(frames), 2),
        (logged(&format!("eth0: up\n{frames}")), 2),
        (
            logged(&format!("Zones:\n{}", prefixed("kmemleak: ", frames))),
            2,
        ),
        (logged(&format!("Call Trace:\n{frames}")), 0),
        (logged(&format!("{frames} </TASK>")), 0),
        (logged("RIP: 0010:take+0x1/0x9"), 0),
    ] {
        let run = Scratch::new().write("in", &text).run("report in");
        assert_eq!(run.status, status, "{text}{}", run.err);
    }
}

#[test]
fn json_keeps_the_warnings() {
    let scratch = Scratch::new();
    let text = record(1, &FRAMES.replace("take+0x", "take+Ox"));
    let warning = "line 5: 1 record with a line that was not understood: take+Ox1/0x9";
    scratch.write("in", text).run("report in -o a.json");
    for arguments in ["-q report a.json -o b.json -o c.json", "-q report b.json"] {
        assert_eq!(scratch.run(arguments).err.matches(warning).count(), 1);
    }
    let saved = std::fs::read_to_string(scratch.0.join("c.json")).unwrap();
    assert_eq!(scratch.report(&saved, "")["warnings"], json!([warning]));
}
