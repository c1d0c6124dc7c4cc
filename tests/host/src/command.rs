// SPDX-License-Identifier: GPL-2.0

use crate::engine::command::{boot_parameter, number, Command, Fault};
use crate::seeds::for_each_seed;

fn parse(text: &str) -> Result<Command, Fault> {
    Command::parse(text.as_bytes())
}

#[test]
fn each_command_parses_with_and_without_a_newline() {
    for (text, command) in [
        ("clear", Command::Clear),
        ("off", Command::Off),
        ("stack=on", Command::ScanStacks(true)),
        ("stack=off", Command::ScanStacks(false)),
        ("scan=on", Command::StartThread),
        ("scan=off", Command::StopThread),
        ("scan=30", Command::Period(30_000)),
        ("scan", Command::Scan),
        (
            "dump=0xffff888012345678",
            Command::Dump(0xffff_8880_1234_5678),
        ),
    ] {
        assert_eq!(parse(text), Ok(command), "{text}");
        assert_eq!(parse(&format!("{text}\n")), Ok(command), "{text}");
    }
}

#[test]
fn commands_match_by_prefix() {
    assert_eq!(parse("clearly"), Ok(Command::Clear));
    assert_eq!(parse("offline"), Ok(Command::Off));
    assert_eq!(parse("scan=once"), Ok(Command::StartThread));
    assert_eq!(parse("scanfoo"), Ok(Command::Scan));
    assert_eq!(parse("scan =5"), Ok(Command::Scan));
}

#[test]
fn other_text_is_no_command() {
    for text in [
        "", "\n", " scan", "SCAN", "sca", "on", "stack", "stack=1", "dump",
    ] {
        assert_eq!(parse(text), Err(Fault::Unknown), "{text:?}");
    }
}

#[test]
fn a_period_of_zero_stops_the_thread() {
    assert_eq!(parse("scan=0"), Ok(Command::StopThread));
    assert_eq!(parse("scan=0x0"), Ok(Command::StopThread));
}

#[test]
fn a_long_period_is_capped_and_one_beyond_32_bits_refused() {
    assert_eq!(parse("scan=4294967"), Ok(Command::Period(4_294_967_000)));
    assert_eq!(parse("scan=4294968"), Ok(Command::Period(u32::MAX)));
    assert_eq!(parse("scan=4294967295"), Ok(Command::Period(u32::MAX)));
    assert_eq!(parse("scan=4294967296"), Err(Fault::TooLarge));
}

#[test]
fn a_bad_period_is_not_taken_for_a_scan() {
    for text in ["scan=", "scan=-1", "scan=5s", "scan=o"] {
        assert_eq!(parse(text), Err(Fault::NotANumber), "{text}");
    }
}

#[test]
fn every_bad_address_is_the_same_fault() {
    for text in ["dump=", "dump=ffff888012345678", "dump=0x10000000000000000"] {
        assert_eq!(parse(text), Err(Fault::NotANumber), "{text}");
    }
}

#[test]
fn only_the_first_63_bytes_count() {
    let text = format!("dump=0x{:0>56}9 and more", 5);
    assert_eq!(parse(&text), Ok(Command::Dump(5)));
}

#[test]
fn a_command_ends_at_a_nul() {
    assert_eq!(parse("scan=5\0junk"), Ok(Command::Period(5000)));
}

#[test]
fn numbers_are_decimal_octal_or_hexadecimal() {
    for_each_seed(200, |rng| {
        let value = rng.u64(..) >> rng.u32(..64);
        for text in [
            format!("{value}"),
            format!("+{value}\n"),
            format!("0{value:o}"),
            format!("0x{value:x}"),
            format!("0X{value:X}"),
        ] {
            assert_eq!(number(text.as_bytes()), Ok(value), "{text}");
        }
    });
}

#[test]
fn what_kstrtoull_refuses_is_no_number() {
    for text in [
        "", "\n", "+", "++1", "-1", " 1", "1 ", "1\n\n", "08", "0x", "0xg", "1a", "0b1", "1_0", "٣",
    ] {
        assert_eq!(number(text.as_bytes()), Err(Fault::NotANumber), "{text:?}");
    }
}

#[test]
fn a_number_beyond_64_bits_is_too_large() {
    assert_eq!(number(b"18446744073709551615"), Ok(u64::MAX));
    assert_eq!(number(b"18446744073709551616"), Err(Fault::TooLarge));
    assert_eq!(number(b"0x10000000000000000"), Err(Fault::TooLarge));
}

fn value_in<'a>(line: &'a str, name: &str) -> Option<&'a str> {
    boot_parameter(line.as_bytes(), name).map(|value| std::str::from_utf8(value).unwrap())
}

#[test]
fn the_last_boot_parameter_of_a_name_wins() {
    let line = "ro kmemleak=on\tquiet  kmemleak=off\n";
    assert_eq!(value_in(line, "kmemleak"), Some("off"));
}

#[test]
fn a_boot_parameter_needs_its_whole_name_and_a_value() {
    for line in [
        "",
        "kmemleak",
        "xkmemleak=on",
        "kmemleak.verbose=1",
        "a=kmemleak=on",
    ] {
        assert_eq!(value_in(line, "kmemleak"), None, "{line}");
    }
    assert_eq!(value_in("kmemleak= on", "kmemleak"), Some(""));
}

#[test]
fn a_dash_equals_an_underscore_in_the_name_only() {
    assert_eq!(
        value_in("vm.mem-profiling=a-b", "vm.mem_profiling"),
        Some("a-b")
    );
}

#[test]
fn quotes_keep_a_boot_parameter_together_and_are_dropped() {
    assert_eq!(value_in(r#"kmemleak="o n" x"#, "kmemleak"), Some("o n"));
    assert_eq!(value_in(r#""kmemleak=o n" x"#, "kmemleak"), Some("o n"));
    assert_eq!(value_in(r#"x="a kmemleak=on b""#, "kmemleak"), None);
}

#[test]
fn the_arguments_of_init_are_no_boot_parameters() {
    assert_eq!(
        value_in("kmemleak=on -- kmemleak=off", "kmemleak"),
        Some("on")
    );
}
