// SPDX-License-Identifier: GPL-2.0

use crate::engine::symbol::{is_pattern, matches, Calls, Symbol};

#[test]
fn a_symbol_is_split_into_its_parts() {
    let symbol = Symbol {
        name: b"probe",
        offset: 0x1a,
        size: 0x40,
        module: None,
    };
    assert_eq!(Symbol::parse(b"probe+0x1a/0x40"), Some(symbol));
    let module = Some(&b"snd_dummy"[..]);
    assert_eq!(
        Symbol::parse(b"probe+0x1a/0x40 [snd_dummy]"),
        Some(Symbol { module, ..symbol })
    );
}

#[test]
fn a_bare_address_or_a_cut_symbol_is_none() {
    for text in [
        "",
        "0xffffffffc0001234",
        "f+0x1",
        "f+0x1/",
        "f+x/0x2",
        "f+0x1/0x2 [cut",
    ] {
        assert_eq!(Symbol::parse(text.as_bytes()), None, "{text}");
    }
}

#[test]
fn the_function_is_the_name_without_the_suffixes_of_the_compiler() {
    for text in [
        "vfree+0x0/0x8",
        "vfree.part.0+0x0/0x8",
        "vfree.isra.0.cold+0x0/0x8 [a]",
    ] {
        assert_eq!(Symbol::parse(text.as_bytes()).unwrap().function(), b"vfree");
    }
}

#[test]
fn a_star_frees_only_its_own_end() {
    let names = ["alloc", "alloc_x", "x_alloc", "x_alloc_x", "allo", ""];
    for (pattern, expected) in [
        ("alloc", &["alloc"][..]),
        ("alloc*", &["alloc", "alloc_x"]),
        ("*alloc", &["alloc", "x_alloc"]),
        ("*alloc*", &names[..4]),
        ("*", &names),
        ("**", &names),
    ] {
        let fits = |name: &&str| matches(pattern.as_bytes(), name.as_bytes());
        assert_eq!(
            Vec::from_iter(names.into_iter().filter(fits)),
            expected,
            "{pattern}"
        );
    }
}

#[test]
fn a_pattern_is_a_name_with_stars_at_its_ends_at_most() {
    for text in ["f", "__kmalloc*", "*_noprof", "*6kernel5alloc*"] {
        assert!(is_pattern(text.as_bytes()), "{text}");
    }
    for text in [
        "", "*", "**", "a*b", "**a", "a**", "a.b", "a b", "-a", "a\0", "é",
    ] {
        assert!(!is_pattern(text.as_bytes()), "{text:?}");
    }
}

#[test]
fn a_rule_of_calls_fits_frames_that_follow_one_another() {
    let fits = |rule: &str, frames: &str| {
        let mut rule = Calls::new(rule.as_bytes());
        (frames.split(' ')).any(|function| rule.ends_with(function.as_bytes()))
    };
    assert!(fits("copy<read_*", "kmalloc copy read_dir main"));
    assert!(fits("main", "kmalloc copy read_dir main"));
    assert!(fits("a<a<b", "a a a b"));
    assert!(!fits("copy<read_*", "kmalloc copy helper read_dir"));
    assert!(!fits("copy<read_*", "kmalloc read_dir copy"));
    assert!(!fits("copy<read_*", "kmalloc copy"));
}

#[test]
fn a_rule_of_calls_has_one_to_six_patterns() {
    let is_valid = |rule: &str| Calls::new(rule.as_bytes()).is_valid();
    assert!(is_valid("a") && is_valid("*a<b*") && is_valid("a<b<c<d<e<f"));
    for rule in ["", "<", "a<", "<a", "a<<b", "a<*", "a<b<c<d<e<f<g"] {
        assert!(!is_valid(rule), "{rule}");
    }
}
