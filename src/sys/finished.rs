// SPDX-License-Identifier: GPL-2.0

//! Objects that their last user has finished with, and that a subsystem has yet to free.
//!
//! Its lists are read without its locks, so an object that has just left one may be given too.

use core::iter::successors;

use super::constants::{
    BIO_NEXT, BIO_POOL, BIO_SET_BIOS, BIO_SET_CACHE, BIO_SET_LINK, BIO_SET_VECTORS, MEMPOOL_COUNT,
    MEMPOOL_ELEMENTS, NET_DEFERRED_LINK, NET_PASSIVE,
};
use super::layout::*;
use super::read::{peek, peek_u32};
use super::spares::SkbCache;
use super::symbols::Variables;
use super::{cpu, glue};
use crate::engine::ranges::Span;
use crate::engine::WORD;

/// One such object.
#[derive(Clone, Copy)]
pub(crate) struct Waiting {
    /// An address in it.
    pub(crate) address: usize,
    /// Where it points to the next, if it is on a list.
    pub(crate) link: Option<usize>,
}

pub(crate) fn all(variables: &Variables) -> impl Iterator<Item = Waiting> {
    let linked_at = |offset: Option<usize>| {
        move |address: usize| Waiting {
            address,
            link: offset.map(|offset| address.wrapping_add(offset)),
        }
    };
    let skbs = SkbCache::find(variables).into_iter().flat_map(|cache| {
        cpu::possible()
            .filter_map(move |cpu| cache.spares(cpu.offset))
            .flat_map(|Span { start, end }| (start..end).step_by(WORD).filter_map(peek))
    });
    let namespaces = variables.ended_namespaces.into_iter().flat_map(namespaces);
    let bios = bio_sets().flat_map(spare_bios);
    (skbs.chain(bio_sets().flat_map(reserves)))
        .map(linked_at(None))
        .chain(bios.map(linked_at(Some(BIO_NEXT))))
        .chain(namespaces.map(linked_at(Some(NET_DEFERRED_LINK))))
}

/// The `bio_set`s that have per-CPU caches. They are on one `hlist`, of which one member is known.
fn bio_sets() -> impl Iterator<Item = usize> {
    const MOST: usize = 1 << 14;
    let before = |node: usize| peek(node.wrapping_add(WORD));
    let along = move |first: Option<usize>, step: usize| {
        successors(first, move |&node| peek(node.wrapping_add(step)))
            .take_while(move |&node| before(node).and_then(peek) == Some(node))
            .take(MOST)
    };
    // SAFETY: This only takes an address.
    let known = Some(unsafe { glue::kml_any_bio_set() }).filter(|&set| set != 0);
    let known = known.map(|set| set.wrapping_add(BIO_SET_LINK));
    (along(known, 0).chain(along(known.and_then(before), WORD)))
        .map(|node| node.wrapping_sub(BIO_SET_LINK))
}

/// The layout of these caches is known only on a kernel with BTF.
fn spare_bios(set: usize) -> impl Iterator<Item = usize> {
    /// More than a CPU keeps.
    const MOST: usize = 512;
    let cache = peek(set.wrapping_add(BIO_SET_CACHE)).filter(|&cache| cache != 0);
    let heads = [BIO_ALLOC_CACHE_FREE_LIST, BIO_ALLOC_CACHE_FREE_LIST_IRQ]
        .into_iter()
        .filter_map(move |member| Some(cache?.wrapping_add(member?)));
    heads
        .flat_map(|head| cpu::possible().map(move |cpu| head.wrapping_add(cpu.offset)))
        .flat_map(move |head| {
            successors(peek(head), |&bio| peek(bio.wrapping_add(BIO_NEXT)))
                .take_while(move |&bio| peek(bio.wrapping_add(BIO_POOL)) == Some(set))
                .take(MOST)
        })
}

/// The `bio`s and the arrays of `bio_vec`s in the set's mempools, for when memory is short.
fn reserves(set: usize) -> impl Iterator<Item = usize> {
    const MOST: usize = 1 << 16;
    [BIO_SET_BIOS, BIO_SET_VECTORS]
        .into_iter()
        .flat_map(move |member| {
            let pool = set.wrapping_add(member);
            let count = peek_u32(pool.wrapping_add(MEMPOOL_COUNT)).unwrap_or(0) as usize;
            let array = peek(pool.wrapping_add(MEMPOOL_ELEMENTS)).unwrap_or(0);
            (0..count.min(MOST)).map_while(move |index| peek(array.wrapping_add(index * WORD)))
        })
}

/// Network namespaces that have ended. They are freed only when the next one ends.
fn namespaces(head: usize) -> impl Iterator<Item = usize> {
    const MOST: usize = 1 << 16;
    successors(peek(head), |&link| peek(link))
        .map(|link| link.wrapping_sub(NET_DEFERRED_LINK))
        .take_while(|&net| peek_u32(net.wrapping_add(NET_PASSIVE)) == Some(0))
        .take(MOST)
}
