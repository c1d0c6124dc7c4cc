// SPDX-License-Identifier: GPL-2.0

//! The block layer's requests. An idle one still points to the last `bio` that it carried.
//!
//! There are thousands for each disk, so between them they point to most slots for `bio`s. They
//! lie in runs of pages whose first is on a list, and each begins a cache line.

use kernel::prelude::Result;

use super::survey::Survey;
use super::Marker;
use crate::engine::ranges::Span;
use crate::engine::WORD;
use crate::sys::constants::{
    DISK_QUEUE, QUEUE_DISK, REQUEST_BIO, REQUEST_CONTEXT, REQUEST_LAST_BIO, REQUEST_QUEUE,
};
use crate::sys::read::peek;

/// Every size of cache line is a multiple of this.
const ALIGNMENT: usize = 64;

/// The pointers to `bio`s that the request at `address` is done with, if one is there.
fn stale_part(address: usize) -> Option<Span> {
    let member = |of: usize, offset| peek(of.wrapping_add(offset));
    member(address, REQUEST_LAST_BIO).filter(|&bio| bio != 0)?;
    // One that carried a command keeps its first `bio` too, and is known to be free by its context.
    let first = match member(address, REQUEST_BIO)? {
        0 => REQUEST_LAST_BIO,
        _ if member(address, REQUEST_CONTEXT)? == 0 => REQUEST_BIO,
        _ => return None,
    };
    let queue = member(address, REQUEST_QUEUE)?;
    (member(member(queue, QUEUE_DISK)?, DISK_QUEUE)? == queue)
        .then(|| Span::from(first..REQUEST_LAST_BIO + WORD).moved(address))
}

/// Marks from pages of such a run, but for those pointers.
#[inline(never)]
pub(super) fn mark_around(survey: &Survey<'_>, marker: &mut Marker<'_>, pages: Span) -> Result {
    const { assert!(REQUEST_BIO + WORD == REQUEST_LAST_BIO) };

    let mut start = pages.start;
    // A request may begin in the page before, or end in the next.
    let mut request = pages
        .start
        .wrapping_sub(REQUEST_LAST_BIO - REQUEST_LAST_BIO % ALIGNMENT);
    while request < pages.end {
        if let Some(stale) = stale_part(request).filter(|stale| stale.start < pages.end) {
            survey.mark_unknown(marker, Span::from(start..stale.start.max(start)))?;
            start = stale.end.min(pages.end);
        }
        request = request.wrapping_add(ALIGNMENT);
    }
    survey.mark_unknown(marker, Span::from(start..pages.end))
}
