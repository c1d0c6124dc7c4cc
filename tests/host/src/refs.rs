// SPDX-License-Identifier: GPL-2.0

use crate::engine::command::Fault;
use crate::engine::record::Stamp;
use crate::engine::refs::{Event, Request, Selection};

fn selection(words: &str) -> Selection {
    match Request::parse(format!("objects {words}").as_bytes()) {
        Ok(Request::Objects(selection)) => selection,
        other => panic!("{other:?}"),
    }
}

fn fits(stack: &str, frames: &[&str]) -> bool {
    let (callers, mut fitted) = (selection(&format!("offset=0 stack={stack}")).callers, 0);
    (frames.iter()).find_map(|frame| callers.compare(&mut fitted, frame.as_bytes())) == Some(true)
}

#[test]
fn stack_is_matched_by_names_from_its_first_frame() {
    let frames = [
        "trace_kmalloc+0x1/0x9",
        "kmalloc+0x1/0x9",
        "make.isra.0+0x1/0x9 [driver]",
        "0xffffffffc0001234",
    ];
    assert!(fits("kmalloc<make", &frames));
    assert!(fits("kmalloc<make<?", &frames));
    assert!(!fits("make", &frames));
    assert!(fits("*<make<?", &frames) && fits("*<kmalloc<make", &frames));
    assert!(!fits("*<kmalloc<?", &frames) && !fits("*<other", &frames));
    assert!(!fits("kmalloc<mak", &frames));
    assert!(!fits("kmalloc<make<?<more", &frames));
}

#[test]
fn counts_must_lie_within_the_object() {
    let selection = selection("stack=a offset=0 offset=0x3c");
    assert!(selection.lies_within(64));
    assert!(!selection.lies_within(63));
}

#[test]
fn bad_requests_are_refused() {
    let many_offsets = Vec::from_iter((0..17).map(|n| format!(" offset={}", 4 * n))).concat();
    for (text, fault) in [
        ("", Fault::Unknown),
        ("objects stack=a", Fault::Unknown),
        ("objects offset=0", Fault::Unknown),
        ("objects stack=a offset=2", Fault::Unknown),
        ("objects stack=a offset=4 offset=4", Fault::Unknown),
        ("objects stack=a offset=-4", Fault::NotANumber),
        ("objects stack=a offset=0x100000000", Fault::TooLarge),
        ("objects stack=a<<b offset=0", Fault::Unknown),
        (&format!("sample stack=a{many_offsets}"), Fault::Unknown),
        (
            &format!("sample offset=0 stack=a{}", "<a".repeat(16)),
            Fault::Unknown,
        ),
        ("netdev", Fault::Unknown),
        ("netdev a b", Fault::Unknown),
        ("netdev 0123456789abcdef", Fault::Unknown),
        ("stop 60001", Fault::TooLarge),
    ] {
        assert_eq!(Request::parse(text.as_bytes()), Err(fault), "{text}");
    }
}

#[test]
fn events_survive_packing() {
    let (address, stamp) = (0xffff_8880_1234_5678, Stamp(u64::MAX - 1));
    for event in [
        Event::Begin {
            object: address,
            offset: u32::MAX,
            value: -2,
        },
        Event::Write {
            change: -1,
            stack: 4095,
            pid: 1 << 22,
            cpu: 8191,
        },
        Event::Unregistered,
        Event::Freed,
        Event::Left {
            count: address,
            stamp,
        },
        Event::Kept { value: i32::MIN },
    ] {
        assert_eq!(Event::from_words(event.to_words(7)), Some((7, event)));
    }
    assert_eq!(Event::from_words([0; 3]), None);
}
