// SPDX-License-Identifier: GPL-2.0

//! `kmemleakctl report FILE`, from the outside.

mod common;

use common::Scratch;
use serde_json::json;
use std::fs;

const SAMPLE: &str = include_str!("data/current.txt");

#[test]
fn causes_come_first_with_what_they_hold() {
    let report = Scratch::new().report(SAMPLE, "");
    let leaks: Vec<_> = (report["leaks"].as_array().unwrap().iter())
        .map(|leak| {
            json!([
                leak["role"],
                leak["site"]["symbol"],
                leak["bytes"],
                leak["count"],
                leak["holds"]["bytes"]
            ])
        })
        .collect();
    let expected = json!([
        ["direct", "widget_probe", 32, 1, 1024],
        ["direct", "name_store", 16, 2, 0],
        ["indirect", "ring_create", 1024, 1, 0]
    ]);
    assert_eq!(json!(leaks), expected);
}

#[test]
fn cycle_is_one_cause() {
    let zeroes = "    00 00 00 00 00 00 00 00 00 00 00 00 00 00 00 00  ................\n";
    let back = "    00 10 a0 03 80 88 ff ff 00 00 00 00 00 00 00 00  ................\n";
    let report = Scratch::new().report(
        &SAMPLE.replace(&zeroes.repeat(2), &format!("{back}{zeroes}")),
        "",
    );
    assert_eq!(report["leaks"][0]["cycle"], true);
    assert_eq!(report["summary"]["direct"]["count"], 3);
}

#[test]
fn fingerprint_is_fixed_and_ignores_offsets_and_allocator_frames() {
    let scratch = Scratch::new();
    let other = SAMPLE
        .replace("name_store+0x1e/0x80", "name_store.isra.0+0x22/0x90")
        .replace("__kmalloc_node_track_caller_noprof", "kmemleak_alloc");
    for text in [SAMPLE, &other] {
        // FNV-1a of "name_store \nvfs_write \n".
        assert_eq!(
            scratch.report(text, "")["leaks"][1]["fingerprint"],
            "289623c95843706d"
        );
    }
}

#[test]
fn new_and_reused_objects_of_one_call_are_one_cause_and_one_known_leak() {
    let record = |address: u32, frames: &str, call: u32| {
        format!(
            "unreferenced object 0xffff8880{address:08x} (size 200):\n  comm \"sh\", pid 1, jiffies 1\n  \
             backtrace (crc 0):\n{frames}    acme_read+{call:#x}/0x80 [acme]\n"
        )
    };
    let new = record(
        0x1000,
        "    kmem_cache_alloc_noprof+0x20/0x400\n    bio_alloc_bioset+0x39a/0x500\n",
        0x10,
    );
    let reused = |address, call| record(address, "    bio_alloc_bioset+0x9/0x500\n", call);
    let scratch = Scratch::new();
    let counts = |text: &str| {
        let report = scratch.report(text, "");
        (report["leaks"].as_array().unwrap().iter())
            .map(|group| group["count"].as_u64().unwrap())
            .collect::<Vec<_>>()
    };
    assert_eq!(
        counts(&(new.clone() + &reused(0x2000, 0x10) + &reused(0x3000, 0x40))),
        [2, 1]
    );

    scratch
        .write("new", &new)
        .write("reused", reused(0x2000, 0x10));
    assert_eq!(scratch.run("report reused -b new").status, 0);
    assert_eq!(scratch.run("report new -b reused").status, 0);
    scratch.write(
        "other",
        reused(0x2000, 0x10).replace("acme_read", "acme_write"),
    );
    assert_eq!(scratch.run("report other -b new").status, 1);
}

#[test]
fn baseline_fails_only_on_new_leaks() {
    let scratch = Scratch::new();
    assert_eq!(
        scratch
            .write("old", SAMPLE)
            .run("report old -o base.json")
            .status,
        1
    );
    let new_bytes =
        |text: &str| scratch.report(text, "-b base.json")["summary"]["new"]["bytes"].clone();
    let rebuilt = SAMPLE.replace("name_store+0x1e/0x80", "name_store+0x2e/0x90");
    assert_eq!(new_bytes(&SAMPLE.replace("0xffff8880", "0xffff9ac0")), 0);
    assert_eq!(new_bytes(&rebuilt), 0);
    assert_eq!(
        new_bytes(&SAMPLE.replacen("name_store", "mode_store", 1)),
        8
    );
    // A second call in the same function, before and after a rebuild.
    assert_eq!(
        new_bytes(&SAMPLE.replacen("name_store+0x1e", "name_store+0x5e", 1)),
        8
    );
    assert_eq!(
        new_bytes(&rebuilt.replacen("name_store+0x2e", "name_store+0x5e", 1)),
        16
    );
    assert_eq!(scratch.run("report old -b old").status, 0);
}

#[test]
fn suppression_covers_what_the_object_holds() {
    let scratch = Scratch::new();
    // The child no longer has the parent's function in its own backtrace.
    let text = SAMPLE.replace("    widget_probe+0x77/0x120 [widget]\n", "");
    let report = scratch
        .write("rules", "\u{feff}module:widget\r\nfunction:unused_*\r\n")
        .report(&text, "-s rules");
    assert_eq!(
        report["summary"]["suppressed"],
        json!({"bytes": 1056, "count": 2})
    );
    assert_eq!(report["summary"]["new"]["bytes"], 16);
    let counts = |rule: usize| {
        ["matched", "holds"].map(|key| report["suppressions"][rule][key]["count"].clone())
    };
    assert_eq!([counts(0), counts(1)], [[1, 1], [0, 0]]);
}

#[test]
fn no_records_and_not_understood_differ() {
    let scratch = Scratch::new();
    let cases: [(&[u8], i32, &str); 9] = [
        (b"", 0, "holds no records"),
        (b"[    0.100000] Linux version 7.3\n", 0, "holds no records"),
        (b"Dear all,\nplease find attached\n", 2, "not understood"),
        (b"\x7fELF\x02\x01\0\0\0", 2, "not understood"),
        (
            b"[ 9.1] kmemleak: 3 new suspected memory leaks (see /sys/kernel/debug/kmemleak)\n",
            2,
            "does not list them",
        ),
        (
            b"[ 9.1] kmemleak:   backtrace (crc 0):\n[ 9.1] kmemleak:     f+0x1/0x2\n",
            2,
            "line 1 is part of a record",
        ),
        (
            br#"{"format": "kmemleakctl-report", "version": 2}"#,
            2,
            "newer kmemleakctl",
        ),
        (
            br#"{"format": "kmemleakctl-report", "version": 1, "leaks": ["#,
            2,
            "damaged JSON",
        ),
        (b"\x1f\x8b\x08", 2, "unpack it"),
    ];
    for (bytes, status, message) in cases {
        let run = scratch.write("input", bytes).run("report input");
        assert!(
            run.status == status && run.err.contains(message),
            "{message}: {} {}",
            run.status,
            run.err
        );
    }
}

#[test]
fn input_past_the_limits_is_refused() {
    let scratch = Scratch::new();
    fs::File::create(scratch.0.join("huge"))
        .unwrap()
        .set_len((512 << 20) + 1)
        .unwrap();
    scratch.write("many", "unreferenced object\n".repeat(1_000_001));
    for (arguments, limit) in [
        ("report huge", "512 MiB"),
        ("report many", "1000000 records"),
        ("report many -s /dev/zero", "1 MiB"),
    ] {
        let run = scratch.run(arguments);
        assert!(run.status == 2 && run.err.contains(limit), "{}", run.err);
    }
}

#[test]
fn cut_off_record_is_kept_with_a_warning() {
    let run = Scratch::new()
        .write("cut", &SAMPLE[..SAMPLE.rfind("  hex dump").unwrap()])
        .run("report cut");
    assert!(
        run.out.contains("Leaked 1072 bytes in 4 objects"),
        "{}",
        run.out
    );
    assert!(run.err.contains("line 29: 1 record cut off"), "{}", run.err);
}

#[test]
fn repeated_records_count_once_and_unlisted_ones_count() {
    let scratch = Scratch::new();
    assert_eq!(
        scratch.report(&SAMPLE.repeat(2), "")["summary"]["new"]["count"],
        4
    );
    let log = format!("{SAMPLE}  ... and 5 more object(s) with the same backtrace\n");
    assert_eq!(
        scratch.report(&log, "")["summary"]["new"],
        json!({"bytes": 1112, "count": 9})
    );
}

#[test]
fn frames_rewritten_by_other_tools_keep_their_lines() {
    let head = "unreferenced object 0xffff888000000040 (size 64):\n  comm \"a\", pid 5, jiffies 7 (age 1.500s)\n  backtrace:\n";
    let syzbot = "    [<0000000012345678>] kmalloc include/linux/slab.h:552 [inline]\n    [<0000000012345678>] inner net/a.c:10 [inline]\n    [<0000000012345678>] outer+0x1/0x20 net/a.c:30 [mod]\n";
    let decoded = "kmalloc_trace (mm/slub.c:1)\nouter (include/linux/slab.h:552 net/a.c:10 (discriminator 2)) mod\n";
    for frames in [syzbot, decoded] {
        let site = &Scratch::new().report(&format!("{head}{frames}"), "")["leaks"][0]["site"];
        assert_eq!(
            json!([site["symbol"], site["module"], site["source"][0]["line"]]),
            json!(["outer", "mod", 10]),
            "{frames}"
        );
    }
}

#[test]
fn report_saved_in_version_1_still_opens() {
    let report = Scratch::new().report(include_str!("data/version-1.json"), "");
    assert_eq!(report["summary"]["new"], json!({"bytes": 1072, "count": 4}));
    assert_eq!(report["leaks"][0]["holds"]["bytes"], 1024);
}

#[test]
fn json_is_found_among_other_text_but_two_reports_are_refused() {
    let (scratch, saved) = (Scratch::new(), include_str!("data/version-1.json"));
    let report = scratch.report(&format!("From CI:\n```json\n{saved}```\n"), "");
    assert_eq!(report["summary"]["new"]["count"], 4);
    assert_eq!(
        scratch
            .write("two", saved.repeat(2))
            .run("report two")
            .status,
        2
    );
}

#[test]
fn each_file_gets_the_format_of_its_extension() {
    let scratch = Scratch::new();
    let run = scratch
        .write("in", SAMPLE)
        .run("report in -o a.xml -o a.folded -o a.prom -o a.svg");
    let read = |name| fs::read_to_string(scratch.0.join(name)).unwrap();
    assert!(
        run.out
            .starts_with("Direct leak of 32 bytes in 1 object, holding 1024 bytes in 1 object\n")
    );
    assert!(read("a.xml").contains(r#"tests="4" failures="3" errors="0""#));
    assert!(read("a.folded").ends_with("\nvfs_write;name_store 16\n"));
    assert!(read("a.prom").contains("\nkmemleak_leaked_bytes{role=\"direct\"} 48\n"));
    assert!(read("a.svg").contains("<title>widget_probe [widget]: 1056 bytes, 98.5%</title>"));
    for (arguments, message) in [
        ("report in -o a.pdf", "give --format"),
        ("report in -o a.html", "has no html format"),
        ("report in -o no/a.json", "cannot write no/a.json"),
    ] {
        let run = scratch.run(arguments);
        assert!(run.status == 2 && run.err.contains(message), "{}", run.err);
    }
}

#[test]
fn colour_is_off_in_a_pipe_unless_asked_for() {
    let scratch = Scratch::new();
    assert!(
        !scratch
            .write("in", SAMPLE)
            .run("report in")
            .out
            .contains('\x1b')
    );
    assert!(
        scratch
            .run("report in --color always")
            .out
            .contains("\x1b[1;31mDirect leak")
    );
}

#[test]
fn manual_and_completions_cover_every_command() {
    let scratch = Scratch::new();
    for arguments in [
        "man",
        "completions bash",
        "completions zsh",
        "completions fish",
    ] {
        let text = scratch.run(arguments).out;
        for word in [
            "report",
            "check",
            "module",
            "why",
            "allocinfo",
            "top",
            "growth",
            "baseline",
        ] {
            assert!(text.contains(word), "{arguments} lacks {word}");
        }
    }
}
