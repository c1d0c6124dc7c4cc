// SPDX-License-Identifier: GPL-2.0

use crate::engine::ties::{head_of, Tie};
use std::collections::HashMap;

const VARIABLE: usize = 0xf000;

/// Objects take 0x100 bytes each. Words that are not given are zero.
#[derive(Default)]
struct Memory(HashMap<usize, usize>);

impl Memory {
    /// A `list_head` ring, or an `hlist` whose head is the first place.
    fn list(places: &[usize], is_ring: bool) -> Self {
        let mut memory = Self::default();
        let last = is_ring.then(|| [places[places.len() - 1], places[0]]);
        for pair in places.windows(2).chain(last.as_ref().map(|pair| &pair[..])) {
            memory
                .0
                .extend([(pair[0], pair[1]), (pair[1] + 8, pair[0])]);
        }
        memory
    }

    fn peek(&self) -> impl Fn(usize) -> Option<usize> + use<'_> {
        |at| (at != 0).then(|| self.0.get(&at).copied().unwrap_or(0))
    }

    fn tie(&self, at: usize) -> Tie {
        Tie::of(at, self.0[&at], self.0[&at] % 0x100, self.peek())
    }

    fn head(&self, member: usize, steps: usize) -> Option<usize> {
        head_of(member, &mut (0..steps), self.peek(), |at| {
            (at != VARIABLE).then_some(at % 0x100)
        })
    }
}

#[test]
fn links_are_told_from_plain_pointers() {
    for offset in [0, 0x20] {
        let mut memory = Memory::list(
            &[0x140, 0x200 + offset, 0x300 + offset, 0x400 + offset],
            true,
        );
        memory.0.insert(0x508, 0x300);
        assert_eq!(memory.tie(0x200 + offset), Tie::List);
        assert_eq!(memory.tie(0x408 + offset), Tie::Neighbour);
        assert_eq!(memory.tie(0x508), Tie::Plain);
    }
    // A tree's root, its parent's colour bit set in both children.
    let tree = Memory(
        [
            (0x128, 0x220),
            (0x130, 0x320),
            (0x220, 0x121),
            (0x320, 0x121),
            (0x508, 0x120),
        ]
        .into(),
    );
    for at in [0x128, 0x130, 0x220, 0x320] {
        assert_eq!(tree.tie(at), Tie::Neighbour, "{at:#x}");
    }
    assert_eq!(tree.tie(0x508), Tie::Plain);
    // The end of a chain names its bucket.
    assert_eq!(Memory([(0x138, 0x261)].into()).tie(0x138), Tie::Neighbour);
    // A parent, and a child that begins with a pointer back.
    assert_eq!(
        Memory([(0x108, 0x200), (0x200, 0x100)].into()).tie(0x108),
        Tie::Plain
    );
}

#[test]
fn a_head_is_the_one_place_that_differs() {
    for is_ring in [true, false] {
        let memory = Memory::list(&[0x140, 0x220, 0x320, 0x420, 0x520], is_ring);
        assert_eq!(memory.head(0x420, 100), Some(0x140));
        assert_eq!(memory.head(0x420, 2), None);
        assert_eq!(memory.head(0x140, 100), None);
    }
    assert_eq!(
        Memory::list(&[0x140, 0x220, 0x360], true).head(0x220, 100),
        None
    );
    assert_eq!(
        Memory::list(&[VARIABLE, 0x140, 0x220, 0x360], true).head(0x220, 100),
        Some(VARIABLE)
    );
}
