// SPDX-License-Identifier: GPL-2.0

#[path = "../../../src/sys/arch/x86/prologue.rs"]
mod subject;

use subject::{saved_registers, BYTES};

const ENTRY: &str = "0f1f440000";

fn count(hex: &str) -> usize {
    let digits = hex.replace("ENTRY", ENTRY).replace(' ', "");
    let byte = |at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap();
    let code: Vec<u8> = (0..digits.len()).step_by(2).map(byte).collect();
    assert!(code.len() <= BYTES);
    saved_registers(&code)
}

#[test]
fn pushes_are_counted_among_moves_between_registers() {
    assert_eq!(count("ENTRY 4157 31f6 4156 4531f6 4155 41bd01000000 55 488b2d00000000 53 65488b3d00000000 4154"), 6);
    assert_eq!(
        count("f30f1efa ENTRY 4157 4156 4989fe 4155 4154 55 53 4883ec08"),
        6
    );
    assert_eq!(count("660f1f00 ENTRY 4154 55 4889fd 53 65488b1d"), 3);
    assert_eq!(
        count("ENTRY 55 48c7c6ecffffff 4889e5 4157 4989ff 4156 4d8d7748 4155 4154 53"),
        6
    );
}

#[test]
fn code_that_is_no_entry_saves_nothing() {
    assert_eq!(count("53 55"), 0);
    assert_eq!(count("e800000000 53"), 0);
    assert_eq!(count("f30f1efa cc1f440000 53"), 0);
    assert_eq!(count(""), 0);
}

#[test]
fn counting_stops_at_what_could_be_the_functions_own() {
    // Room for a local, an argument, a second push, a change of `rsp`, and a branch.
    for stop in [
        "50",
        "57",
        "53",
        "4883ec08",
        "4889ec",
        "48c7c400000000",
        "7402",
        "31e4",
        "488b2500000000",
        "4c8d6424",
        "41",
    ] {
        assert_eq!(count(&format!("ENTRY 53 {stop}")), 1, "{stop}");
        if stop != "41" {
            assert_eq!(count(&format!("ENTRY 53 {stop} 55 4154")), 1, "{stop}");
        }
    }
}
