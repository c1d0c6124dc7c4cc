// SPDX-License-Identifier: GPL-2.0

//! Telling the links of lists and trees from other pointers.
//!
//! An object is not held by its neighbours on a list, but by whatever has the list's head. Such
//! links are known by their shape, since each has another that points back. In a `list_head` and an
//! `hlist_node` alike, the first word leads to the next member and the second to the one before.

use super::WORD;

/// What a pointer is to the object that it points into.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Tie {
    Plain,
    /// It leads from the member before, or from the head, to this member of a list.
    List,
    /// It leads back along a list, or up or down a red-black tree, or marks the end of a hash
    /// table's chain.
    Neighbour,
}

impl Tie {
    /// Of `pointer`, which is stored `at` some address and leads `into` an object by so many bytes.
    pub(crate) fn of(
        at: usize,
        pointer: usize,
        into: usize,
        peek: impl Fn(usize) -> Option<usize>,
    ) -> Self {
        const COLOUR: usize = 3;
        let node = pointer & !COLOUR;
        let [first, second, third] =
            [0, 1, 2].map(|index| peek(node.wrapping_add(index * WORD)).unwrap_or(0));
        let behind = |words: usize| at.wrapping_sub(words * WORD);
        // Two objects may simply begin with pointers to each other.
        let is_member = into != 0 || peek(second) == Some(pointer);
        if pointer == node && second == at {
            Self::List
        } else if is_member && [behind(1), behind(2)].contains(&(first & !COLOUR))
            || into != 0 && [second, third].contains(&at)
            || into >= WORD && pointer % 2 == 1
        {
            Self::Neighbour
        } else {
            Self::Plain
        }
    }
}

/// The head of the list that `member` is on, unless that cannot be told within `steps`.
///
/// It is the place where the links end, or one that has no `likeness` as it can only be a head, or
/// the one place that is not like `member`.
pub(crate) fn head_of<L: PartialEq>(
    member: usize,
    steps: &mut impl Iterator,
    peek: impl Fn(usize) -> Option<usize>,
    likeness: impl Fn(usize) -> Option<L>,
) -> Option<usize> {
    let own = likeness(member)?;
    let (mut place, mut odd, mut odd_ones) = (member, None, 0usize);
    for _ in steps {
        place = match peek(place.wrapping_add(WORD)).filter(|&before| peek(before) == Some(place)) {
            // Where the last is like the rest, the list has changed meanwhile.
            None => return odd.filter(|&odd| odd == place),
            Some(before) if before == member => return odd.filter(|_| odd_ones == 1),
            Some(before) => before,
        };
        match likeness(place) {
            None => return Some(place),
            Some(found) if found != own => (odd, odd_ones) = (Some(place), odd_ones + 1),
            Some(_) => {}
        }
    }
    None
}
