// SPDX-License-Identifier: GPL-2.0

use crate::engine::backtrace::Ip;
use crate::engine::likeness::{clear_pointers, text_in, Likeness, Mention};

const OPS: usize = 0xffff_ffff_c012_3400;
const HEAP: usize = 0xffff_8880_0123_4000;

#[test]
fn objects_with_one_table_of_operations_are_alike() {
    let likeness = Likeness::Symbol(Mention {
        offset: 16,
        target: Ip::new(OPS),
    });
    assert_eq!(Likeness::of(&[HEAP, 0, OPS, 7]), likeness);
    assert_eq!(
        Likeness::of(&[0, -22isize as usize, OPS, OPS + 8]),
        likeness
    );
}

#[test]
fn text_is_text_whatever_follows_it() {
    let word = usize::from_ne_bytes(*b"ticks 1\0");
    assert_eq!(Likeness::of(&[word, OPS]), Likeness::Text);
    assert_eq!(Likeness::of(&[HEAP, word]), Likeness::Plain);
    assert_eq!(Likeness::of(&[]), Likeness::Plain);
}

#[test]
fn address_is_no_text_though_its_low_bytes_are_printable() {
    let short = usize::from_ne_bytes(*b"eth100\0\xff");
    assert_eq!(Likeness::of(&[short]), Likeness::Text);
    for address in [0xff2a_4b5c_4152_6340, 0xffff_7a5c_4152_6340] {
        assert_eq!(
            Likeness::of(&[address, 0, OPS]),
            Likeness::of(&[HEAP, 0, OPS])
        );
        let mut words = [address, short];
        clear_pointers(&mut words);
        assert_eq!(words, [0, short]);
    }
}

#[test]
fn short_runs_are_no_text() {
    assert_eq!(text_in(b"\xffab\0eth0.100\nmore text"), b"eth0.100");
    assert_eq!(text_in(b"ab\0cd"), b"");
}
