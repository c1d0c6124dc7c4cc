// SPDX-License-Identifier: GPL-2.0

//! The one way to read memory that belongs to others.
//!
//! An address may be wild or stale. These rules hold for every read, in any context:
//!
//! 1. It goes through the direct map, and only to RAM that is online. So it touches no device.
//! 2. It leaves out what `/proc/kcore` and hibernation do: pages that are poisoned, or given up to
//!    a hypervisor, the GART aperture, the crash kernel's memory, and the first megabyte.
//! 3. The page is checked for each read, with preemption off from the check to the end of the
//!    copy. Memory that goes offline waits for those copies.
//! 4. The copy survives a page fault and a recoverable machine check. A page that raised one is
//!    not read again, and is handed to the kernel to retire.
//! 5. Where a read of the wrong page can be fatal though its descriptor shows nothing, only slabs
//!    and boot memory are read, and there are no scans; see [`Hazard`].
//!
//! What the kernel itself hands to a hook, such as the cache of a new object, is read plainly.

use core::sync::atomic::{AtomicBool, AtomicU8, AtomicUsize, Ordering};

use kernel::prelude::*;

use super::cpu::IrqsOff;
use super::memory::{self, Pfn, Region};
use super::page::{Fact, Page};
use super::{faults, glue};
use crate::engine::mark::{Batch, Found};
use crate::engine::ranges::Span;
use crate::engine::{is_in_one_page, PAGE_SIZE, PAGE_WORDS, WORD};

// SAFETY: It holds only integers.
unsafe impl Zeroable for Found {}

/// Why memory was not read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Miss {
    /// There is no online RAM at that address.
    Absent,
    /// The rules keep reads away from it.
    Barred,
    /// The page has been taken out of the direct map.
    Unmapped,
    /// The kernel has marked the page as having a memory error.
    Poisoned,
    /// A read of ours has met a memory error in it, and the kernel has yet to mark it.
    Failed,
}

/// A kind of machine on which memory must not be searched.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Hazard {
    /// SEV, SEV-SNP or TDX. It is fatal to read a page that is being shared with the host, one
    /// that has not been accepted, or another virtual CPU's saved state.
    EncryptedGuest = 1,
    /// Guests' private pages, and the TDX module's, look like any others, and reading one can raise
    /// a machine check. An SEV host has no such hazard: its hardware checks only writes.
    TdxHost = 2,
}

static HAZARD: AtomicU8 = AtomicU8::new(0);
/// Whether a page's own descriptor tells all, as it does with no [`Hazard`].
static IS_PLAIN: AtomicBool = AtomicBool::new(false);
/// The bounds of the reserved regions that are barred.
static BARRED: [[AtomicUsize; 2]; 4] = [const { [const { AtomicUsize::new(0) }; 2] }; 4];

pub(crate) fn hazard() -> Option<Hazard> {
    let hazard = HAZARD.load(Ordering::Relaxed);
    ([Hazard::EncryptedGuest, Hazard::TdxHost].into_iter()).find(|&known| known as u8 == hazard)
}

/// What the rules need to know of this machine. The module makes it first, and drops it last.
pub(crate) struct Rules(());

impl Rules {
    /// May sleep.
    pub(crate) fn learn() -> Result<Self> {
        let mut places = BARRED.iter();
        for region in [Region::Aperture, Region::CrashKernel] {
            region.for_each(|span| {
                let [start, end] = places.next().ok_or(E2BIG)?;
                start.store(span.start, Ordering::Relaxed);
                end.store(span.end, Ordering::Relaxed);
                Ok(())
            })?;
        }
        // SAFETY: These only read what was found at boot.
        let hazard = match unsafe { (glue::kml_is_encrypted_guest(), glue::kml_is_tdx_host()) } {
            (true, _) => Some(Hazard::EncryptedGuest),
            (_, true) => Some(Hazard::TdxHost),
            _ => None,
        };
        HAZARD.store(hazard.map_or(0, |hazard| hazard as u8), Ordering::Relaxed);
        IS_PLAIN.store(hazard.is_none(), Ordering::Relaxed);
        // SAFETY: The module makes one such value, and `drop` undoes this.
        unsafe { glue::kml_follow_hotplug(true) };
        Ok(Self(()))
    }
}

impl Drop for Rules {
    fn drop(&mut self) {
        // SAFETY: `learn` turned this on.
        unsafe { glue::kml_follow_hotplug(false) };
    }
}

/// What a copy from `address` came to.
#[cold]
fn miss_of(result: isize, address: usize) -> Miss {
    match result as glue::kml_read {
        glue::KML_READ_DECLINED => Miss::Absent,
        glue::KML_READ_MEMORY_ERROR => {
            // From now on, each page is looked for among those that have failed.
            IS_PLAIN.store(false, Ordering::Relaxed);
            Pfn::behind(address).into_iter().for_each(faults::note);
            Miss::Failed
        }
        _ => Miss::Unmapped,
    }
}

/// Copies a frame's descriptor.
#[inline(always)]
pub(crate) fn descriptor(pfn: Pfn, page: &mut Page) -> Result<(), Miss> {
    if faults::count() > 0 && Pfn::behind(pfn.descriptor()).is_some_and(faults::has) {
        return Err(Miss::Failed);
    }
    // SAFETY: This checks that the frame is online, and `page` is valid for writing.
    match unsafe { glue::kml_page(pfn.0, &mut page.0) } {
        0 => Ok(()),
        result => Err(miss_of(result, pfn.descriptor())),
    }
}

/// The place in the direct map of any kernel address, if the rules allow reading it now.
fn admit(address: usize) -> Result<usize, Miss> {
    let pfn = Pfn::behind(address).ok_or(Miss::Absent)?;
    let direct = pfn.address().wrapping_add(address % PAGE_SIZE);
    let mut page = Page::default();
    descriptor(pfn, &mut page)?;
    let is_in = |[start, end]: &[AtomicUsize; 2]| {
        (start.load(Ordering::Relaxed)..end.load(Ordering::Relaxed)).contains(&direct)
    };
    let is_barred = match page.is(Fact::Reserved) {
        true => BARRED.iter().any(is_in),
        false => hazard().is_some() && !pfn.head().is_some_and(|(_, head)| head.is(Fact::Slab)),
    };
    if page.is(Fact::Offline) || !memory::direct_map().contains(direct) {
        Err(Miss::Absent)
    } else if is_barred {
        Err(Miss::Barred)
    } else if page.is(Fact::Poisoned) {
        Err(Miss::Poisoned)
    } else if faults::has(pfn) {
        Err(Miss::Failed)
    } else {
        Ok(direct)
    }
}

/// Whether there is online RAM at a kernel address. Nothing is read from it.
pub(crate) fn is_ram(address: usize) -> bool {
    admit(address) != Err(Miss::Absent)
}

/// Has one of two functions of the glue read `count` words, and gives its result.
///
/// `ordinary` checks the page for itself, and declines any that [`admit`] might refuse. `admitted`
/// is given the place in the direct map.
#[inline(always)]
fn access(
    address: usize,
    count: usize,
    ordinary: impl FnOnce() -> isize,
    admitted: impl FnOnce(usize) -> isize,
) -> Result<usize, Miss> {
    const DECLINED: isize = glue::KML_READ_DECLINED as isize;

    /// The count, or a negative one and the cause: a pair is returned in registers.
    #[cold]
    #[inline(never)]
    fn with_care(
        mut result: isize,
        address: usize,
        admitted: impl FnOnce(usize) -> isize,
    ) -> (isize, Miss) {
        if result == DECLINED {
            let _no_pause = IrqsOff::new();
            match admit(address) {
                Ok(direct) => result = admitted(direct),
                Err(miss) => return (DECLINED, miss),
            }
        }
        (
            result,
            if result < 0 {
                miss_of(result, address)
            } else {
                Miss::Absent
            },
        )
    }

    // Only one page is checked.
    if !is_in_one_page(address, count) {
        return Err(Miss::Barred);
    }
    let result = match IS_PLAIN.load(Ordering::Relaxed) {
        true => ordinary(),
        false => DECLINED,
    };
    usize::try_from(result).or_else(|_| {
        let (result, miss) = with_care(result, address, admitted);
        usize::try_from(result).map_err(|_| miss)
    })
}

/// Copies aligned words from within one page, at any kernel address.
#[inline(never)]
pub(crate) fn read(address: usize, words: &mut [usize]) -> bool {
    let (to, count) = (words.as_mut_ptr().cast(), words.len());
    // SAFETY: `words` is valid for writing that many, and `access` has their page checked.
    unsafe {
        let ordinary = || glue::kml_copy_ordinary(to, address, count);
        access(address, count, ordinary, move |direct| {
            glue::kml_copy(to, direct, count)
        })
        .is_ok()
    }
}

/// Like [`read`], but keeps only those of `count` words that are at least `least`, and gives
/// their number.
#[inline(always)]
pub(crate) fn sift(
    address: usize,
    count: usize,
    least: usize,
    found: &mut [Found; PAGE_WORDS],
) -> Result<usize, Miss> {
    let to = found.as_mut_ptr().cast();
    // SAFETY: `found` has room for a whole page of words, each with its address, as the glue lays
    // them out. `access` has their page checked.
    unsafe {
        let ordinary = || glue::kml_sift_ordinary(to, address, count, least);
        access(address, count, ordinary, move |direct| {
            glue::kml_sift(to, direct, count, least, address)
        })
    }
}

/// Like [`sift`], for the last of `objects`, up to a page's worth. It stops at one that takes more care.
#[inline(always)]
pub(crate) fn sift_many(objects: &[Span], least: usize, found: &mut [Found; PAGE_WORDS]) -> Batch {
    let mut batch = Batch::default();
    if !objects.is_empty() && IS_PLAIN.load(Ordering::Relaxed) {
        let (to, from) = (found.as_mut_ptr().cast(), objects.as_ptr().cast());
        // SAFETY: `found` has room for a whole page of words. The glue checks each page, and lays
        // the three structures out as they are here.
        let result =
            unsafe { glue::kml_sift_many(to, from, objects.len(), least, (&raw mut batch).cast()) };
        if let Some(failed) = objects
            .iter()
            .nth_back(batch.objects)
            .filter(|_| result < 0)
        {
            // So that a page with a memory error is not read again.
            miss_of(result, failed.start);
        }
    }
    batch
}

/// Like [`read`], for aligned words that may lie across pages.
pub(crate) fn read_across(address: usize, mut words: &mut [usize]) -> bool {
    address % WORD == 0
        && (Span::new(address, size_of_val(words)).pieces(PAGE_SIZE)).all(|piece| {
            (core::mem::take(&mut words).split_at_mut_checked(piece.size() / WORD)).is_some_and(
                |(first, rest)| {
                    words = rest;
                    read(piece.start, first)
                },
            )
        })
}

/// The first words of `span`, as many as fit in `buffer`, or none if they cannot be read.
pub(crate) fn first_words(span: Span, buffer: &mut [usize]) -> &[usize] {
    let count = (span.size() / WORD).min(buffer.len());
    match read_across(span.start, &mut buffer[..count]) {
        true => &buffer[..count],
        false => &[],
    }
}

/// The aligned word at any kernel address.
pub(crate) fn peek(address: usize) -> Option<usize> {
    let mut word = [0];
    (address % WORD == 0 && read(address, &mut word)).then_some(word[0])
}

/// The aligned 32 bits at any kernel address.
pub(crate) fn peek_u32(address: usize) -> Option<u32> {
    Some((peek(address & !(WORD - 1))? >> (address % WORD * 8)) as u32)
}

/// Copies as many bytes as can be read, and gives them.
pub(crate) fn read_bytes(address: usize, bytes: &mut [u8]) -> &[u8] {
    let mut done = 0;
    for piece in Span::new(address, bytes.len()).pieces(WORD) {
        let Some(word) = peek(piece.start & !(WORD - 1)) else {
            break;
        };
        let read = &word.to_le_bytes()[piece.start % WORD..][..piece.size()];
        bytes[done..][..read.len()].copy_from_slice(read);
        done += read.len();
    }
    &bytes[..done]
}

/// Whether there is a `list_head` at `address` that is linked to another.
pub(crate) fn is_listed(address: usize) -> bool {
    peek(address)
        .is_some_and(|next| next != address && peek(next.wrapping_add(WORD)) == Some(address))
}

/// The entries of a kernel list that is not locked: at most `limit`, and possibly wrong ones.
pub(crate) fn list(head: usize, limit: usize) -> impl Iterator<Item = usize> {
    core::iter::successors(peek(head), |&link| peek(link))
        .take_while(move |&link| link != head)
        .take(limit)
}
