// SPDX-License-Identifier: GPL-2.0

//! Seeded property tests of the report parsers. A failure names its seed.

use super::{damage, decode::decode};
use crate::format::{self, put, text::Style};
use crate::leaks::{Report, Suppressions};
use crate::model::{Address, Frame, Object, Snapshot};
use crate::output::Format;
use crate::progress::Meter;
use fastrand::Rng;

type Record = (Object, Vec<Frame>);

const NAMES: [&str; 10] = [
    "sh",
    "kworker/0:1",
    "a b",
    "x\", pid 9, \"",
    "\nbacktrace:\n",
    "\n f+0x1/0x2",
    "<script>",
    "\x1b[2J",
    "a;b 1",
    "é\u{202e}",
];
const PREFIXES: [&str; 10] = [
    "",
    "> ",
    ">> > ",
    "# ",
    "[   12.345678] kmemleak: ",
    "<4>[ 1234.000001][  T123] kmemleak: ",
    "Dec 18 23:29:07 host-1 kernel: kmemleak: ",
    "2026-12-18T23:29:07.123456+00:00 host kernel: [ 5.1] kmemleak_rs: ",
    "4,811,12345678,-;kmemleak: ",
    "\x1b[32m[    1.000000] \x1b[0m\x1b[33mkmemleak: \x1b[0m",
];
const NOISE: [&str; 4] = [
    "",
    "[   13.000000] e1000e: eth0 NIC Link is Up",
    "[   13.1] RIP: 0010:other+0x10/0x20",
    "[   13.2] Call Trace:\n[   13.2]  <TASK>\n[   13.2]  dump_stack+0x1/0x9\n[   13.2]  </TASK>",
];

fn parse(text: &str) -> anyhow::Result<(Snapshot, Vec<String>)> {
    super::parse(text, &Meter::default())
}

pub(super) fn pick<'a>(rng: &mut Rng, choices: &[&'a str]) -> &'a str {
    choices[rng.usize(..choices.len())]
}

fn random_record(rng: &mut Rng, number: u64) -> Record {
    let frame = |rng: &mut Rng| Frame {
        symbol: Some(
            pick(
                rng,
                &[
                    "kstrdup",
                    "probe",
                    "backtrace",
                    "setup.isra.0",
                    "_RNvCs1_4demo4leak",
                ],
            )
            .into(),
        ),
        offset: Some(rng.u64(1..0x100)),
        size: Some(0x100),
        module: rng.bool().then(|| pick(rng, &["phram", "8021q"]).into()),
        ..Frame::default()
    };
    let size = rng.u64(1..64);
    let object = Object {
        address: Address(0xffff_8880_0000_0000 + number * 64),
        size,
        comm: Some(pick(rng, &NAMES).into()),
        pid: Some(rng.i64(0..99_999)),
        jiffies: Some(rng.u64(..)),
        data: (0..size.min(32) * 2).map(|_| rng.digit(16)).collect(),
        leaked: true,
        ..Object::default()
    };
    (object, (0..rng.usize(1..=16)).map(|_| frame(rng)).collect())
}

/// The record as in-tree kmemleak prints it, or printed it until Linux 6.7.
fn lines((object, frames): &Record, old: bool, has_true_column: bool) -> Vec<String> {
    let (comm, pid, jiffies) = (
        object.comm.as_ref().unwrap(),
        object.pid.unwrap(),
        object.jiffies.unwrap(),
    );
    let mut lines = vec![
        format!(
            "unreferenced object {} (size {}):",
            object.address, object.size
        ),
        format!(
            "  comm \"{comm}\", pid {pid}, jiffies {jiffies}{}",
            if old { " (age 8.250s)" } else { "" }
        ),
        format!("  hex dump (first {} bytes):", object.bytes().len()),
    ];
    for row in object.bytes().chunks(16) {
        let digits: Vec<_> = row.iter().map(|byte| format!("{byte:02x}")).collect();
        let shown = |&byte: &u8| {
            if matches!(byte, b' '..=b'~') {
                byte.into()
            } else {
                '.'
            }
        };
        let column: String = match has_true_column {
            true => row.iter().map(shown).collect(),
            false => "ab cd ef 01 23 4"[..row.len()].into(),
        };
        lines.push(format!("    {:47}  {column}", digits.join(" ")));
    }
    lines.push(
        if old {
            "  backtrace:"
        } else {
            "  backtrace (crc 1f2e3d4c):"
        }
        .into(),
    );
    lines.extend(frames.iter().map(|frame| {
        let plain = Frame {
            symbol: Some("@".into()),
            ..frame.clone()
        }
        .to_string();
        format!(
            "    {}{}",
            if old { "[<00000000a1b2c3d4>] " } else { "" },
            plain.replace('@', frame.symbol.as_ref().unwrap())
        )
    }));
    lines
}

/// Some records, and their text as someone might have pasted it.
fn pasted(rng: &mut Rng) -> (Vec<Record>, String) {
    let mut records: Vec<_> = (0..rng.u64(1..6))
        .map(|number| random_record(rng, number))
        .collect();
    let (old, prefix, noisy) = (rng.bool(), pick(rng, &PREFIXES), rng.bool());
    let mut text = String::new();
    for record in &mut records {
        record.0.age_ms = old.then_some(8250);
        for line in lines(record, old, false) {
            put!(text, "{prefix}{line}");
            if noisy && rng.u8(..4) == 0 {
                put!(text, "{}", pick(rng, &NOISE));
            }
        }
    }
    (records, text)
}

fn encode(rng: &mut Rng, text: &str) -> Vec<u8> {
    let text = pick(rng, &["", "\u{feff}"]).to_owned()
        + &text.replace('\n', pick(rng, &["\n", "\r\n", "\r"]));
    match rng.u8(..3) {
        0 => text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        1 => text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        _ => text.into_bytes(),
    }
}

fn records_of(snapshot: &Snapshot) -> Vec<Record> {
    let record = |object: &Object| {
        (
            Object {
                stack: 0,
                ..object.clone()
            },
            snapshot.stacks[object.stack].frames.clone(),
        )
    };
    snapshot.objects.iter().map(record).collect()
}

fn render(snapshot: Snapshot, format: Format) -> String {
    let report = Report::new(snapshot, Suppressions::default(), None, &Meter::default());
    let style = Style {
        colour: false,
        verbose: true,
    };
    let mut bytes = format::report(&report, format, style);
    if format == Format::Pprof {
        let length = std::io::copy(
            &mut flate2::read::GzDecoder::new(&*bytes),
            &mut std::io::sink(),
        );
        bytes = length.unwrap().to_string().into();
    }
    String::from_utf8(bytes).unwrap()
}

/// Some records with ordinary names and true hex dumps, and the text that a kernel gives for them.
fn printed(rng: &mut Rng) -> (Vec<Record>, String) {
    const FUNCTIONS: [&str; 5] = [
        "kstrdup",
        "e1000_open",
        "acme_frontend_attach_second_tuner",
        "setup.isra.0",
        "kthread",
    ];
    let (old, prefix) = (
        rng.bool(),
        pick(rng, &["", "", PREFIXES[4], PREFIXES[6], "[  7.250000] "]),
    );
    let mut text = String::new();
    let mut record = |number| {
        let (mut object, mut frames) = random_record(rng, number);
        object.comm = Some(pick(rng, &NAMES[..2]).into());
        object.jiffies = Some(rng.u64(1 << 30..1 << 32));
        object.age_ms = old.then_some(8250);
        (frames.iter_mut()).for_each(|frame| frame.symbol = Some(pick(rng, &FUNCTIONS).into()));
        let record = (object, frames);
        for line in lines(&record, old, true) {
            put!(text, "{prefix}{line}");
        }
        record
    };
    ((0..3).map(&mut record).collect(), text)
}

/// Gives the first thing that was read wrong, and the warnings or the error.
fn read_back(records: &[Record], text: &str) -> (Option<String>, Vec<String>) {
    let parts = |records: &[Record]| {
        let mut parts = Vec::new();
        for (object, frames) in records {
            parts.push(serde_json::to_string(object).unwrap());
            parts.extend(frames.iter().map(Frame::to_string));
        }
        parts.into_iter().chain(["the end".into()])
    };
    match parse(&decode(text.into()).unwrap()) {
        Ok((snapshot, warnings)) => {
            let wrong = (parts(&records_of(&snapshot)).zip(parts(records))).find(|(a, b)| a != b);
            (
                wrong.map(|(read, right)| format!("{read}, not {right}")),
                warnings,
            )
        }
        Err(error) => (Some("all".into()), vec![error.to_string()]),
    }
}

#[test]
fn each_kind_of_damage_alone_is_undone_without_a_warning() {
    for seed in 0..40 {
        for (name, harm) in damage::LAYOUT.iter().chain(&damage::ENCODINGS) {
            let rng = &mut Rng::with_seed(seed);
            let (records, text) = printed(rng);
            let text = harm(rng, &text);
            let result = read_back(&records, &text);
            assert_eq!(result, (None, vec![]), "seed {seed}, {name}:\n{text}");
        }
    }
}

#[test]
fn any_mix_of_damage_gives_the_same_leaks_or_a_warning() {
    const SEEDS: u64 = 1000;
    let mut undone = 0;
    for seed in 0..SEEDS {
        let rng = &mut Rng::with_seed(seed);
        let (records, mut text) = printed(rng);
        let mut names = Vec::new();
        for kinds in [&damage::PROSE[..], &damage::LAYOUT, &damage::ENCODINGS] {
            for (name, harm) in kinds {
                if rng.usize(..kinds.len() + 1) == 0 {
                    text = harm(rng, &text);
                    names.push(name);
                }
            }
        }
        let (wrong, warnings) = read_back(&records, &text);
        assert!(
            wrong.is_none() || !warnings.is_empty(),
            "seed {seed}, {names:?}: {wrong:?}\n{text}"
        );
        undone += u64::from(wrong.is_none());
    }
    assert!(undone > SEEDS * 3 / 4, "{undone}");
}

#[test]
fn records_survive_any_way_of_pasting() {
    for seed in 0..600 {
        let rng = &mut Rng::with_seed(seed);
        let (records, text) = pasted(rng);
        let (snapshot, warnings) = parse(&decode(encode(rng, &text)).unwrap()).unwrap();
        assert_eq!(records_of(&snapshot), records, "seed {seed}:\n{text}");
        assert!(warnings.is_empty(), "seed {seed}: {warnings:?}");
    }
}

#[test]
fn cutting_the_text_loses_only_the_last_record() {
    for seed in 0..600 {
        let rng = &mut Rng::with_seed(seed);
        let (records, text) = pasted(rng);
        let cut = decode(text.as_bytes()[..rng.usize(..text.len())].to_vec()).unwrap();
        let begun = cut.matches("(size ").count();
        if begun >= 2 {
            let found = records_of(&parse(&cut).unwrap().0);
            assert!((begun - 1..=begun).contains(&found.len()), "seed {seed}");
            assert_eq!(found[..begun - 1], records[..begun - 1], "seed {seed}");
        }
    }
}

#[test]
fn saved_json_gives_the_same_report() {
    for seed in 0..300 {
        let rng = &mut Rng::with_seed(seed);
        let json = render(parse(&pasted(rng).1).unwrap().0, Format::Json);
        let again = parse(&decode(encode(rng, &json)).unwrap()).unwrap().0;
        assert_eq!(render(again, Format::Json), json, "seed {seed}");
    }
}

#[test]
fn damaged_input_is_refused_or_gives_well_formed_output() {
    let mut accepted = 0;
    for seed in 0..600 {
        let rng = &mut Rng::with_seed(seed);
        let mut text = pasted(rng).1;
        if rng.bool() {
            text = render(parse(&text).unwrap().0, Format::Json);
        }
        let mut bytes = text.into_bytes();
        for _ in 0..rng.usize(1..6) {
            let at = rng.usize(..bytes.len());
            let inserts = [
                "\\u001b",
                "\\n",
                "<&\\\"",
                "9999999999999",
                "\\uffff",
                "\n",
                "\0",
                " [",
                ")",
                "\\x",
                "é",
            ];
            let insert = if rng.bool() {
                pick(rng, &inserts).as_bytes().to_vec()
            } else {
                vec![rng.u8(..)]
            };
            bytes.splice(at..(at + rng.usize(..3)).min(bytes.len()), insert);
        }
        let Ok(text) = decode(bytes) else { continue };
        for &format in Format::OF_REPORTS {
            let Ok((snapshot, _)) = parse(&text) else {
                break;
            };
            let output = render(snapshot, format);
            accepted += 1;
            assert!(
                !output.contains(|c: char| c.is_control() && c != '\n' || c == '\u{202e}'),
                "seed {seed}, {format:?}"
            );
            match format {
                Format::Junit | Format::Svg => {
                    let document = roxmltree::Document::parse(&output)
                        .unwrap_or_else(|error| panic!("seed {seed}: {error}"));
                    assert!(
                        !document
                            .descendants()
                            .any(|node| node.has_tag_name("script")),
                        "seed {seed}"
                    );
                }
                Format::Json => drop(parse(&output).unwrap()),
                _ => {}
            }
        }
    }
    assert!(accepted > 1200, "{accepted}");
}
