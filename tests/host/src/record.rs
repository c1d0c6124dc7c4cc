// SPDX-License-Identifier: GPL-2.0

use std::sync::atomic::Ordering;

use crate::engine::record::{Entry, Flags, Head, NameId, Note, Record, StackId, Stamp};
use crate::seeds::{for_each_seed, pick};

const FLAGS: [Flags; 7] = [
    Flags::REACHED,
    Flags::NOT_LEAK,
    Flags::NO_SCAN,
    Flags::AREAS,
    Flags::TRANSIENT,
    Flags::UNCHARGED,
    Flags::UNJUDGED,
];
/// One less than the kernel's `PID_MAX_LIMIT`.
const MAX_PID: u32 = (4 << 20) - 1;
/// Where a stamp's count of jiffies wraps.
const WRAP: u64 = 1 << 36;

pub fn entry(flags: Flags) -> Entry {
    Entry {
        head: Head::new(StackId(1), NameId(2), 3, flags),
        stamp: Stamp::new(4, 0),
    }
}

pub fn live(flags: Flags) -> Record {
    let record = Record::default();
    record.publish(entry(flags));
    record
}

#[test]
fn a_record_takes_sixteen_bytes() {
    assert_eq!(size_of::<Record>(), 16);
}

#[test]
fn the_fields_of_a_head_do_not_disturb_each_other() {
    for_each_seed(500, |rng| {
        let mut up_to = |most| {
            let any = rng.u32(..=most);
            pick(rng, &[0, most, any])
        };
        let (stack, other) = (StackId(up_to(StackId::MAX)), StackId(up_to(StackId::MAX)));
        let (name, pid) = (NameId(up_to(NameId::MAX)), up_to(MAX_PID));
        let chosen = rng.usize(..FLAGS.len());
        let flag = FLAGS[chosen];
        let head = Head::new(stack, name, pid, flag);

        assert_eq!((head.stack(), head.name(), head.pid()), (stack, name, pid));
        for (index, &each) in FLAGS.iter().enumerate() {
            assert_eq!(head.has(each), index == chosen);
        }
        assert_eq!(head.with_stack(other), Head::new(other, name, pid, flag));
        assert_eq!(head.without(flag), Head::new(stack, name, pid, Flags::NONE));
        assert_eq!(head.without(flag).with(flag), head);
    });
}

#[test]
fn a_record_holds_its_entry_until_it_is_retired() {
    let (record, entry) = (live(Flags::NONE), entry(Flags::NONE));
    assert_eq!(record.entry(), Some(entry));
    assert_eq!(record.retire(), Some(entry.head));
    assert_eq!((record.entry(), record.retire()), (None, None));
}

/// The store keeps tagged pointers and free-list links in the same word.
#[test]
fn a_word_that_is_not_live_is_never_changed() {
    for tag in (0..=Head::TAG).filter(|&tag| tag != Head::LIVE) {
        let (record, word) = (Record::default(), 0xffff_8880_1234_5040 | tag);
        record.head.store(word, Ordering::Relaxed);
        record.set(Flags::NOT_LEAK);
        record.unset(Flags::AREAS);
        assert_eq!((record.reach(), record.retire()), (None, None));
        assert!(!record.withdraw(Stamp(0)));
        assert_eq!(record.head.load(Ordering::Relaxed), word);
    }
}

#[test]
fn an_object_is_reached_once_until_it_is_whitened() {
    let record = live(Flags::NO_SCAN);
    let white = record.head();
    assert_eq!((record.reach(), record.reach()), (white, None));
    record.unset(Flags::REACHED);
    assert_eq!(record.head(), white);
}

#[test]
fn an_unjudged_object_is_never_white() {
    assert_eq!(live(Flags::UNJUDGED).reach(), None);
}

#[test]
fn withdrawing_spares_a_later_object_at_the_address() {
    let (record, entry) = (live(Flags::NONE), entry(Flags::NONE));
    assert!(!record.withdraw(Stamp::new(3, 0)));
    assert_eq!(record.entry(), Some(entry));
    assert!(record.withdraw(entry.stamp));
    assert_eq!(record.entry(), None);
}

#[test]
fn ages_are_exact_across_the_wrap_of_jiffies() {
    for_each_seed(500, |rng| {
        let first = pick(rng, &[WRAP, 1 << 32, 0]).wrapping_sub(rng.u64(..1000));
        let age = rng.u64(..WRAP / 2) >> rng.u32(..36);
        let earlier = Stamp::new(first, rng.u32(..));
        let later = Stamp::new(first.wrapping_add(age), rng.u32(..));
        assert_eq!(later.jiffies_since(earlier), age as i64);
        assert_eq!(earlier.jiffies_since(later), -(age as i64));
    });
}

#[test]
fn cycles_order_the_stamps_of_one_jiffy_across_their_wrap() {
    let (earlier, later) = (Stamp::new(9, u32::MAX - 100), Stamp::new(9, 100));
    assert!(earlier.is_before(later));
    assert!(!later.is_before(earlier));
    assert!(!later.is_before(later));
}

#[test]
fn jiffies_outrank_cycles() {
    let (earlier, later) = (Stamp::new(WRAP - 1, 5000), Stamp::new(WRAP, 100));
    assert!(earlier.is_before(later));
    assert!(!later.is_before(earlier));
}

#[test]
fn sorting_restores_the_order_of_allocation_while_both_counters_wrap() {
    const CYCLES_PER_JIFFY: u64 = 12_000_000;
    for_each_seed(200, |rng| {
        let (jiffies, cycles) = (
            WRAP - rng.u64(..2000),
            0u32.wrapping_sub(rng.u32(..1 << 22)),
        );
        let mut elapsed = 0;
        let mut later = || {
            let longest = pick(rng, &[100, 1 << 20, 1 << 20, 1 << 33]);
            elapsed += rng.u64(16..longest);
            Stamp::new(
                jiffies + elapsed / CYCLES_PER_JIFFY,
                cycles.wrapping_add(elapsed as u32),
            )
        };
        let in_order: Vec<Stamp> = (0..60).map(|_| later()).collect();
        let now = later();
        let mut stamps = in_order.clone();
        rng.shuffle(&mut stamps);
        Stamp::sort(
            &mut stamps,
            now,
            |&stamp| stamp,
            |items, key| items.sort_unstable_by_key(key),
        );
        assert_eq!(stamps, in_order);
    });
}

#[test]
fn a_note_replaces_only_the_task_and_only_of_its_own_object() {
    for_each_seed(500, |rng| {
        let (stack, flags) = (StackId(rng.u32(..=StackId::MAX)), pick(rng, &FLAGS));
        let head = Head::new(
            stack,
            NameId(rng.u32(..=NameId::MAX)),
            rng.u32(..=MAX_PID),
            flags,
        );
        let (record, stamp) = (Record::default(), Stamp(rng.u64(..)));
        record.publish(Entry { head, stamp });
        let note = Some(Note {
            state: rng.u32(..1 << Note::STATE_BITS),
            checksum: Note::shorten(rng.u32(..)),
        });

        record.set_note(Stamp(!stamp.0), note);
        assert_eq!((record.head(), head.note()), (Some(head), None));
        record.set_note(stamp, note);
        let noted = record.head().unwrap();
        assert_eq!(
            (noted.note(), noted.name(), noted.pid()),
            (note, NameId::UNKNOWN, 0)
        );
        record.set_note(stamp, None);
        assert_eq!(
            record.head(),
            Some(Head::new(stack, NameId::UNKNOWN, 0, flags))
        );
    });
}

#[test]
fn a_summary_agrees_with_a_test_of_each_record() {
    for_each_seed(2000, |rng| {
        let usual = pick(rng, &[Flags::NONE, Flags::REACHED]);
        let records: Vec<Record> = (0..rng.usize(..40))
            .map(|_| match rng.u32(..60) {
                0 => Record::default(),
                1 => live(pick(rng, &FLAGS)),
                _ => live(usual),
            })
            .collect();
        let summary = crate::engine::record::Summary::of(&records);
        assert_eq!(
            summary.are_all_judged(),
            records.iter().all(Record::is_judged)
        );
        assert!(summary.may_have_white() || !records.iter().any(Record::is_white));
        assert!(!summary.may_have_white() || !records.iter().all(Record::is_reached));
    });
}
