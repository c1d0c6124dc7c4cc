// SPDX-License-Identifier: GPL-2.0

//! Finds the pointers between leaks that their hex dumps show.

use crate::model::{Address, Object};

/// The text does not name the machine, so it has whichever byte order makes more pointers.
pub fn find(objects: &mut [Object]) {
    // Per-CPU and physical addresses are small numbers, which plain data could equal.
    let mut spans: Vec<_> = (objects.iter())
        .filter(|object| object.kind.is_none() && object.address != Address(0))
        .map(|object| (object.address.0, object.size))
        .collect();
    spans.sort_unstable();
    let is_narrow = spans.last().is_none_or(|span| span.0 <= u32::MAX.into());
    let holder_of = |value: u64| {
        let (start, size) = spans[spans
            .partition_point(|span| span.0 <= value)
            .checked_sub(1)?];
        (value - start < size).then_some(Address(start))
    };

    let (mut little, mut big) = (Vec::new(), Vec::new());
    let push = |value, byte: &u8| (value << 8) | u64::from(*byte);
    for (index, object) in objects.iter().enumerate() {
        for word in object.bytes().chunks_exact(if is_narrow { 4 } else { 8 }) {
            for (links, value) in [
                (&mut little, word.iter().rfold(0, push)),
                (&mut big, word.iter().fold(0, push)),
            ] {
                let target = (value != 0).then(|| holder_of(value)).flatten();
                links.extend(target.map(|target| (index, target)));
            }
        }
    }
    // A pointer to the object itself, as an empty list has, shows the order too.
    for (index, target) in if big.len() > little.len() {
        big
    } else {
        little
    } {
        let object = &mut objects[index];
        if target != object.address && !object.points_to.contains(&target) {
            object.points_to.push(target);
        }
    }
}
