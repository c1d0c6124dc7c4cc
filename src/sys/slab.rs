// SPDX-License-Identifier: GPL-2.0

//! The slab allocator's private structures, read without its locks.

use core::num::NonZeroUsize;

use super::constants::{SLAB_GUARDS_SLACK, SLAB_KEEPS_CONTENTS, SLAB_UNTRACED};
use super::layout::*;
use super::memory::{self, Pfn};
use super::page::{Fact, Page};
use super::read::{self, peek, peek_u32};
use super::{compat, cpu, glue};
use crate::engine::escape::until_nul;
use crate::engine::geometry::Geometry;
use crate::engine::ranges::Span;
use crate::engine::{PAGE_SIZE, WORD};

/// The address of a `struct kmem_cache`, which may have been freed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Cache(pub(crate) usize);

/// A copy of what a cache says about its objects.
#[derive(Clone, Copy)]
pub(crate) struct Shape {
    pub(crate) stride: NonZeroUsize,
    pub(crate) size: usize,
    pub(crate) padding: usize,
    flags: usize,
    has_constructor: bool,
    link_offset: usize,
    link_key: Option<usize>,
}

impl Cache {
    /// More caches, or sheaves in a barn, than this are taken for a list that changed mid-walk.
    const LIST_LIMIT: usize = 1 << 14;

    /// The cache of the slab that begins with `page`.
    pub(crate) fn of_slab(page: &Page) -> Option<Self> {
        (page.is(Fact::Slab)).then(|| Self(page.word_at(SLAB_SLAB_CACHE)))
    }

    pub(crate) fn of_object(address: usize) -> Option<Self> {
        Self::of_slab(&Pfn::at(address).head()?.1)
    }

    /// The cache and the extent of the slab object that `address` points into.
    pub(crate) fn locate(address: usize) -> Option<(Self, Span)> {
        let (first, page) = Pfn::at(address).head()?;
        let cache = Self::of_slab(&page)?;
        let offset = Pfn::at(address).address().checked_sub(first.address())?;
        let geometry = cache.shape()?.geometry(offset)?;
        Some((
            cache,
            Span::new(geometry.containing(address)?, geometry.reach()),
        ))
    }

    pub(crate) fn all() -> impl Iterator<Item = Self> {
        // SAFETY: This only reads an array.
        let first = unsafe { glue::kml_any_cache() };
        // The list's head is the one member that is not in the direct map.
        let others = read::list(first.wrapping_add(KMEM_CACHE_LIST), Self::LIST_LIMIT)
            .filter(|&link| memory::direct_map().contains(link))
            .map(|link| link.wrapping_sub(KMEM_CACHE_LIST));
        [first].into_iter().chain(others).map(Self)
    }

    fn word(self, offset: usize) -> Option<usize> {
        peek(self.0.wrapping_add(offset))
    }

    /// Any context.
    pub(crate) fn shape(self) -> Option<Shape> {
        const WORDS: usize = match KMEM_CACHE_RANDOM {
            Some(offset) if offset > KMEM_CACHE_NAME => offset,
            _ => KMEM_CACHE_NAME,
        } / WORD
            + 1;
        let mut words = [0; WORDS];
        if !read::read_across(self.0, &mut words) {
            return None;
        }
        let word = |offset: usize| words.get(offset / WORD).copied();
        let int = |offset: usize| Some((word(offset)? >> (offset % WORD * 8)) as u32 as usize);
        let shape = Shape {
            stride: NonZeroUsize::new(int(KMEM_CACHE_SIZE)?)?,
            size: int(KMEM_CACHE_OBJECT_SIZE)?,
            padding: int(KMEM_CACHE_RED_LEFT_PAD)?,
            flags: int(KMEM_CACHE_FLAGS)?,
            has_constructor: word(KMEM_CACHE_CTOR)? != 0,
            link_offset: int(KMEM_CACHE_OFFSET)?,
            link_key: KMEM_CACHE_RANDOM.and_then(word),
        };
        shape.geometry(0).map(|_| shape)
    }

    pub(crate) fn name(self, buffer: &mut [u8; 64]) -> Option<&[u8]> {
        let name = until_nul(read::read_bytes(self.word(KMEM_CACHE_NAME)?, buffer));
        (!name.is_empty()).then_some(name)
    }

    /// Whether the kernel has merged other caches into this one, whose objects go by its name.
    pub(crate) fn is_shared(self) -> bool {
        peek_u32(self.0.wrapping_add(KMEM_CACHE_REFCOUNT)).is_some_and(|users| users as i32 > 1)
    }

    /// Calls `found` with each sheaf that a CPU or a barn holds.
    pub(crate) fn for_each_sheaf<E>(
        self,
        mut found: impl FnMut(Sheaf) -> Result<(), E>,
    ) -> Result<(), E> {
        let capacity = || peek_u32(self.0.wrapping_add(KMEM_CACHE_SHEAF_CAPACITY));
        let capacity = HAS_SHEAVES.then(capacity).flatten().unwrap_or(0) as usize;
        let Some(sheaves) = self.word(KMEM_CACHE_CPU_SHEAVES).filter(|_| capacity > 0) else {
            return Ok(());
        };
        let held_by_cpus = cpu::possible().flat_map(|cpu| {
            [
                SLUB_PERCPU_SHEAVES_MAIN,
                SLUB_PERCPU_SHEAVES_SPARE,
                SLUB_PERCPU_SHEAVES_RCU_FREE,
            ]
            .into_iter()
            .filter_map(move |member| peek(sheaves.wrapping_add(cpu.offset).wrapping_add(member)))
        });
        let held_by_barns = (0..cpu::node_count())
            .filter_map(|node| compat::barn(self.0, node))
            .flat_map(|barn| {
                [NODE_BARN_SHEAVES_FULL, NODE_BARN_SHEAVES_EMPTY]
                    .map(|list| barn.wrapping_add(list))
            })
            .flat_map(|head| {
                read::list(head, Self::LIST_LIMIT)
                    .map(|link| link.wrapping_sub(SLAB_SHEAF_BARN_LIST))
                    .take_while(|&sheaf| self.owns_sheaf(sheaf))
            });
        (held_by_cpus.filter(|&sheaf| self.owns_sheaf(sheaf)))
            .chain(held_by_barns)
            .try_for_each(|address| found(Sheaf { address, capacity }))
    }

    /// The free objects that CPUs have taken off their slabs' own lists, to allocate from.
    pub(crate) fn free_on_cpus(self) -> impl Iterator<Item = usize> {
        let lists = HAS_CPU_SLABS.then(|| self.word(KMEM_CACHE_CPU_SLAB).zip(self.shape()));
        lists.flatten().into_iter().flat_map(move |(lists, shape)| {
            cpu::possible()
                .filter_map(move |cpu| {
                    let object = peek(
                        lists
                            .wrapping_add(cpu.offset)
                            .wrapping_add(KMEM_CACHE_CPU_FREELIST),
                    )?;
                    let (first, page) = Pfn::at(object).head()?;
                    let slab = Span::new(first.address(), page.pages(first) * PAGE_SIZE);
                    (Self::of_slab(&page) == Some(self)).then(|| {
                        (shape.chain(object, slab)).map(move |index| shape.object(slab, index))
                    })
                })
                .flatten()
        })
    }

    fn owns_sheaf(self, sheaf: usize) -> bool {
        peek(sheaf.wrapping_add(SLAB_SHEAF_CACHE)) == Some(self.0)
    }
}

impl Shape {
    /// The layout of the page `offset` bytes into a slab.
    pub(crate) fn geometry(&self, offset: usize) -> Option<Geometry> {
        let geometry = Geometry::new(self.stride.get(), self.size, self.padding, offset)?;
        // Such caches keep data of their own after each object, and are never merged.
        let is_special =
            self.has_constructor || self.flags & (SLAB_KEEPS_CONTENTS | SLAB_GUARDS_SLACK) != 0;
        Some(if is_special {
            geometry
        } else {
            geometry.growable()
        })
    }

    /// How much of an object its owner may use.
    pub(crate) fn reach(&self) -> usize {
        self.geometry(0).map_or(self.size, Geometry::reach)
    }

    /// Whether the cache asks not to be traced.
    pub(crate) fn is_untraced(&self) -> bool {
        self.flags & SLAB_UNTRACED != 0
    }

    /// How much of a new object may be cleared, as `init_on_alloc` would clear it.
    pub(crate) fn clearable(&self, requested: usize) -> usize {
        if self.has_constructor || self.flags & SLAB_KEEPS_CONTENTS != 0 {
            0
        } else if self.flags & SLAB_GUARDS_SLACK != 0 || cfg!(CONFIG_KASAN) {
            requested.min(self.size)
        } else {
            self.size
        }
    }

    /// The address of an object of `slab`.
    pub(crate) fn object(self, slab: Span, index: usize) -> usize {
        slab.start
            .wrapping_add(self.padding + index * self.stride.get())
    }

    /// The indices of the objects on the free list of `slab`, which begins with `page`.
    pub(crate) fn free_list(self, page: &Page, slab: Span) -> impl Iterator<Item = usize> + use<> {
        self.chain(page.word_at(SLAB_FREELIST), slab)
    }

    /// The indices of the free objects of `slab` that are linked from `object` on.
    ///
    /// The list changes without a lock, so it ends at the first link that leads nowhere sensible.
    fn chain(self, mut object: usize, slab: Span) -> impl Iterator<Item = usize> + use<> {
        let (first, count) = (self.object(slab, 0), slab.size() / self.stride);
        core::iter::from_fn(move || {
            let offset = object.wrapping_sub(first);
            let index = offset / self.stride;
            let link = object.wrapping_add(self.link_offset);
            let mut word = [0];
            if offset % self.stride != 0
                || index >= count
                || !slab.contains(link)
                || !read::read(link, &mut word)
            {
                return None;
            }
            object = (self.link_key).map_or(word[0], |key| word[0] ^ key ^ link.swap_bytes());
            Some(index)
        })
        .take(count)
    }
}

/// Whether KASAN holds the object at `address` as freed, which it does off the free lists.
pub(crate) fn is_quarantined(address: usize) -> bool {
    cfg!(CONFIG_KASAN_GENERIC)
        && memory::shadow_of(Span::new(address, 0))
            .is_some_and(|shadow| matches!(read::read_bytes(shadow.start, &mut [0]), [0x80..=0xff]))
}

/// An array of free objects. Beyond those, it has stale pointers to objects that are in use.
#[derive(Clone, Copy)]
pub(crate) struct Sheaf {
    pub(crate) address: usize,
    capacity: usize,
}

impl Sheaf {
    pub(crate) fn header(self) -> Span {
        Span::new(self.address, SLAB_SHEAF_OBJECTS)
    }

    pub(crate) fn array(self) -> Span {
        Span::new(self.header().end, self.capacity * WORD)
    }

    pub(crate) fn free_objects(self, buffer: &mut [usize]) -> &[usize] {
        let count = peek_u32(self.address.wrapping_add(SLAB_SHEAF_SIZE)).unwrap_or(0) as usize;
        read::first_words(
            Span::new(self.array().start, count.min(self.capacity) * WORD),
            buffer,
        )
    }
}
