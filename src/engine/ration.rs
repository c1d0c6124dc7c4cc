// SPDX-License-Identifier: GPL-2.0

//! Sharing out room among stacks, so that a large leak does not crowd out a small one.

/// The most objects of any one stack that may be taken, so that `room` suffices for all stacks.
///
/// `counts` is how many each has. Every stack gets one, even if that is more than there is room for.
pub(crate) fn quota(counts: impl Iterator<Item = usize> + Clone, room: usize) -> usize {
    let fits = |quota: usize| {
        (counts.clone()).fold(0usize, |sum, count| sum.saturating_add(count.min(quota))) <= room
    };
    if fits(usize::MAX) {
        return usize::MAX;
    }
    let (mut enough, mut too_many) = (1, room.saturating_add(1));
    while too_many - enough > 1 {
        let middle = enough + (too_many - enough) / 2;
        *(if fits(middle) {
            &mut enough
        } else {
            &mut too_many
        }) = middle;
    }
    enough
}
