// SPDX-License-Identifier: GPL-2.0

use crate::engine::report::{write_leak, Heading, Kind};

const HEADING: Heading<'static> = Heading {
    kind: Kind::Slab,
    address: 0xffff_8880_0123_4560,
    size: 64,
    comm: b"modprobe",
    pid: 321,
    jiffies: 4_294_893_000,
};

fn lines(heading: Heading<'_>, sample: Option<&[u8]>, frames: &[&str]) -> Vec<String> {
    let mut text = String::new();
    let frames = frames.iter().map(|frame| frame.as_bytes());
    write_leak(&mut text, heading, sample, 0x0bad_cafe, frames).unwrap();
    assert!(text.ends_with('\n'));
    text.lines().map(String::from).collect()
}

#[test]
fn a_leak_has_the_format_of_upstream() {
    let sample = b"a leak ~\x7f\x1f\x00\x80\xff\"\\!0123456789abcdef";
    let frames = ["__kmalloc_noprof+0x1a/0x40", "probe+0x5/0x10 [demo]"];
    let expected = [
        "unreferenced object 0xffff888001234560 (size 64):",
        "  comm \"modprobe\", pid 321, jiffies 4294893000",
        "  hex dump (first 32 bytes):",
        "    61 20 6c 65 61 6b 20 7e 7f 1f 00 80 ff 22 5c 21  a leak ~.....\"\\!",
        "    30 31 32 33 34 35 36 37 38 39 61 62 63 64 65 66  0123456789abcdef",
        "  backtrace (crc badcafe):",
        "    __kmalloc_noprof+0x1a/0x40",
        "    probe+0x5/0x10 [demo]",
    ];
    assert_eq!(lines(HEADING, Some(sample), &frames), expected);
}

#[test]
fn a_short_row_keeps_its_text_in_the_same_column() {
    let expected = [
        "  hex dump (first 3 bytes):",
        "    61 62 00                                         ab.",
    ];
    assert_eq!(lines(HEADING, Some(b"ab\0"), &[])[2..4], expected);
}

#[test]
fn without_a_sample_there_is_no_hex_dump() {
    assert_eq!(
        lines(HEADING, None, &[])[2..],
        ["  backtrace (crc badcafe):"]
    );
}

#[test]
fn a_per_cpu_leak_says_so_and_names_the_cpu() {
    let heading = Heading {
        kind: Kind::PerCpu,
        address: 0x607f_c000_1230,
        ..HEADING
    };
    let lines = lines(heading, Some(&[0; 8]), &[]);
    assert_eq!(
        lines[0],
        "unreferenced object (percpu) 0x607fc0001230 (size 64):"
    );
    assert_eq!(lines[2], "  hex dump (first 8 bytes on cpu 0):");
}

#[test]
fn a_physical_address_has_at_least_eight_digits() {
    let heading = Heading {
        kind: Kind::Physical,
        address: 0x1000,
        ..HEADING
    };
    let mut text = String::new();
    heading.write(&mut text, "Object").unwrap();
    assert_eq!(
        text.lines().next(),
        Some("Object (phys) 0x00001000 (size 64):")
    );
}

#[test]
fn names_cannot_forge_a_line() {
    let heading = Heading {
        comm: b"\"\nunreferenced",
        ..HEADING
    };
    let lines = lines(heading, None, &["f [a\nb]"]);
    assert_eq!(
        lines[1],
        r#"  comm "\x22\x0aunreferenced", pid 321, jiffies 4294893000"#
    );
    assert_eq!(lines[3..], [r"    f [a\x0ab]"]);
}

/// The store keeps a kind as its value, and user space knows it by its name.
#[test]
fn kinds_are_listed_by_value_and_keep_their_names() {
    assert!(Kind::ALL
        .iter()
        .map(|&kind| kind as usize)
        .eq(0..Kind::ALL.len()));
    assert_eq!(
        Kind::ALL.map(Kind::name).join(" "),
        "slab large vmalloc percpu pages ioremap declared phys"
    );
}
