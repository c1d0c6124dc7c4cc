// SPDX-License-Identifier: GPL-2.0

use std::fmt::Write;

use crate::engine::line::Line;
use crate::seeds::for_each_seed;

#[test]
fn formatted_text_that_fits_is_kept_whole() {
    let mut line = Line::<8>::new();
    write!(line, "f+{:#x}", 0x1a2b).unwrap();
    assert_eq!(line.as_bytes(), b"f+0x1a2b");
}

#[test]
fn a_line_holds_the_end_of_all_that_was_pushed() {
    for_each_seed(200, |rng| {
        let (mut line, mut all) = (Line::<16>::new(), Vec::new());
        for _ in 0..10 {
            let piece: Vec<u8> = (0..rng.usize(..24)).map(|_| rng.u8(..)).collect();
            line.push(&piece);
            all.extend(piece);
            assert_eq!(line.as_bytes(), &all[all.len().saturating_sub(16)..]);
        }
    });
}
