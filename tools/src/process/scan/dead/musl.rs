// SPDX-License-Identifier: GPL-2.0

//! The free slots of musl 1.2's allocator, from the pages that describe its groups of slots.

use crate::engine::ranges::Span;
use crate::engine::{PAGE_SIZE, PAGE_WORDS, WORD};
use crate::process::scan::pointers::Pointers;

/// Such a page starts with a secret, a link, and the number of descriptions that follow.
const HEADER_WORDS: usize = 3;
/// Each is two links, the group's address, two masks of free slots, and its geometry.
const GROUP_WORDS: usize = 5;
const GROUPS: usize = (PAGE_WORDS - HEADER_WORDS) / GROUP_WORDS;

const UNIT: usize = 16;
/// The end of each slot is the header of the next.
const SLOT_HEADER: usize = 4;
/// In units.
const SIZE_CLASSES: [usize; 48] = [
    1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 12, 15, 18, 20, 25, 31, 36, 42, 50, 63, 72, 84, 102, 127, 146,
    170, 204, 255, 292, 340, 409, 511, 584, 682, 818, 1023, 1169, 1364, 1637, 2047, 2340, 2730,
    3276, 4095, 4680, 5460, 6552, 8191,
];

pub fn is_landmark(page: &[usize]) -> bool {
    page[2] == GROUPS
}

fn free_slots(group: &[usize]) -> Option<impl Iterator<Item = Span>> {
    let [_, _, start, masks, geometry] = *group else {
        return None;
    };
    let (last, class, mapped_pages) = (geometry & 31, (geometry >> 6) & 63, geometry >> 12);
    let stride = match (last, mapped_pages) {
        (0, 1..) => mapped_pages * PAGE_SIZE - UNIT,
        _ => UNIT * SIZE_CLASSES.get(class)?,
    };
    let (first, free) = (start.checked_add(UNIT)?, masks | (masks >> 32));
    let slots = (0..=last).filter(move |index| start != 0 && (free >> index) & 1 != 0);
    Some(
        slots.map(move |index| Span::new(first.wrapping_add(index * stride), stride - SLOT_HEADER)),
    )
}

pub fn find_dead(memory: &Pointers<'_>, address: usize, page: &[usize], dead: &mut Vec<Span>) {
    let groups = page[HEADER_WORDS..].chunks_exact(GROUP_WORDS);
    // A group starts with the address of its description.
    let places = (address + HEADER_WORDS * WORD..).step_by(GROUP_WORDS * WORD);
    let mut used = groups
        .clone()
        .zip(places)
        .filter(|(group, _)| group[2] != 0);
    if used.any(|(group, place)| memory.word(group[2]) == Some(place)) {
        dead.extend(groups.filter_map(free_slots).flatten());
    }
}
