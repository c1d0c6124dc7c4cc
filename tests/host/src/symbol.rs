// SPDX-License-Identifier: GPL-2.0

use crate::engine::symbol::{is_pattern, matches, Symbol};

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
