// SPDX-License-Identifier: GPL-2.0

use crate::engine::numbers::{frames_named_by, is_empty_bucket};

fn names(word: usize, frame: usize) -> bool {
    frames_named_by(word).any(|named| named == frame)
}

#[test]
fn each_way_to_keep_a_frame_names_it() {
    for frame in [0x1234, 0xf_ffff, 0x2_1234_5678] {
        let address = frame << 12;
        let encrypted = address | (1 << 47) | (1 << 63) | 0xf63;
        for word in [
            frame,
            frame | (1 << 62),
            (frame << 1) | 1,
            address,
            encrypted,
        ] {
            assert!(names(word, frame), "{word:#x}");
        }
    }
    for half in [0x1234, 0x123_4007] {
        assert!(names((half << 32) | 0xdead_beef, 0x1234));
        assert!(names((0x7ead_beef << 32) | half, 0x1234));
    }
}

#[test]
fn pointers_and_most_hashes_name_none() {
    assert_eq!(frames_named_by(0xffff_8880_0123_4000).count(), 0);
    assert!(!names(0x7ead_beef_0123_4567, 0x1234));
}

#[test]
fn empty_buckets_are_told_from_a_list_of_frames() {
    const TABLE: usize = 0xffff_8880_0100_0000;
    let at = TABLE + 5000 * 8;
    let is_empty =
        |peek: &dyn Fn(usize) -> usize| is_empty_bucket(peek(at), at, |at| Some(peek(at)));
    let bucket = |at: usize| (((at - TABLE) / 8) << 1) | 1;
    assert!(is_empty(&bucket));
    assert!(is_empty(&|other| if other == at ^ 2048 {
        TABLE
    } else {
        bucket(other)
    }));
    assert!(!is_empty(&|other| bucket(at) + (other - TABLE) / 8 - 5000));
    assert!(!is_empty(&|other| bucket(other) + 2));
}
