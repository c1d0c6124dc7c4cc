// SPDX-License-Identifier: GPL-2.0

//! Which frame a leak is blamed on: the first that is not an allocator's or a wrapper's.
//!
//! This may get better from one release to the next. An id may not, so it takes nothing from here.

use crate::allocators::is_allocator;
use crate::engine::wrappers as shared;
use crate::model::{Frame, Location, Stack};
use crate::patterns::Patterns;
use std::sync::LazyLock;

/// Their inline functions only pass a request on. Text often has their lines without their names.
const HEADERS: [&str; 11] = [
    "include/kmemleak.rs",
    "linux/alloc_tag.h",
    "linux/fortify-string.h",
    "linux/gfp.h",
    "linux/kmemleak.h",
    "linux/skbuff.h",
    "linux/slab_def.h",
    "linux/slub_def.h",
    "linux/vmalloc.h",
    "linux/slab.h",
    "mm/slab.h",
];

/// Generic code that allocates for a container or a device of its caller's. The detector charges
/// these themselves, as their totals are worth a row in /proc/allocinfo.
const CONTAINERS: &str = "radix_tree_node_alloc radix_tree_extend radix_tree_insert \
    __radix_tree_create idr_get_free idr_alloc idr_alloc_u32 idr_alloc_cyclic ida_alloc_range \
    xas_alloc xas_create xas_expand xas_store xas_nomem __xas_nomem xa_store __xa_store \
    __xa_insert __xa_alloc __xa_alloc_cyclic bucket_table_alloc rhashtable_init rhltable_init \
    percpu_ref_init device_private_init device_add device_register";

/// In a process: allocators, and what languages and their libraries put around them.
const IN_PROCESSES: &str = "xmalloc xcalloc xrealloc xstrdup strdup strndup __strdup __strndup \
    asprintf vasprintf __asprintf* __vasprintf* getline getdelim __getdelim fopen* __fopen* _IO_* \
    g_malloc* g_realloc* g_strdup* g_slice_alloc* operator?new* std::* __gnu_cxx::* alloc::* core::* \
    hashbrown::* __rustc::* __rust_*alloc* __rdl_*alloc*";
/// The same, by how the names of their files begin.
const RUNTIME_LIBRARIES: &str =
    "libc. libc- ld- libstdc++. libc++ libgcc_s. libjemalloc libtcmalloc libstd-";

pub struct Wrappers(Patterns);

pub static BUILT_IN: LazyLock<Wrappers> = LazyLock::new(|| Wrappers::new(shared::built_in()));

/// For kmemleak's text, which does not say which frame is charged.
pub static FOR_TEXT: LazyLock<Wrappers> =
    LazyLock::new(|| Wrappers::new(shared::built_in().chain(CONTAINERS.split_whitespace())));

impl Wrappers {
    pub fn new<'a>(patterns: impl IntoIterator<Item = &'a str>) -> Self {
        Self(Patterns::new(patterns))
    }

    /// Those of the detector as it is loaded, and `own`.
    pub fn built_in_and(own: &[String]) -> Self {
        let built_in: Vec<&str> = shared::built_in().collect();
        Self::new(built_in.into_iter().chain(own.iter().map(String::as_str)))
    }

    fn has(&self, function: &str) -> bool {
        is_allocator(function)
            || function.trim_start_matches('<').starts_with("alloc::")
            || self.0.matches(function)
    }

    /// The first of `frames` that is none of these.
    pub fn caller<'a>(&self, frames: &'a [Frame]) -> Option<&'a Frame> {
        frames
            .iter()
            .find(|frame| !self.has(&frame.borrow_function()))
    }

    /// The frame to blame, which is the last if all are wrappers.
    pub fn site(&self, frames: &[Frame]) -> Option<Frame> {
        let mut site = self.caller(frames).or(frames.last())?.clone();
        self.skip_inlined(&mut site);
        Some(site)
    }

    /// Makes the site's first location the caller of `kmalloc()`, and not a line of slab.h.
    pub fn skip_inlined(&self, site: &mut Frame) {
        let outermost = site.source.len().saturating_sub(1);
        let is_wrapper = |(index, at): (usize, &Location)| {
            HEADERS.iter().any(|header| at.file.ends_with(header))
                || index < outermost && self.has(&at.function)
        };
        if let Some(last) = site.source.iter().enumerate().rposition(is_wrapper) {
            site.source.drain(..=last);
        }
    }
}

pub fn is_runtime_library(file: &str) -> bool {
    file.contains(".so") && (RUNTIME_LIBRARIES.split(' ')).any(|stem| file.starts_with(stem))
}

/// The frame to blame, of a process's. The first is the allocator's own.
///
/// A program's code is often inlined into a library's generic function, so each inlined function counts by itself.
pub fn site_in_process(frames: &[Frame]) -> Option<Frame> {
    static WRAPPERS: LazyLock<Patterns> =
        LazyLock::new(|| Patterns::new(IN_PROCESSES.split_whitespace()));

    // A Rust method goes by its type and its trait, and a C++ one with no linkage name by its header.
    let is_wrapper = |name: &str| {
        let (owner, with) = name.split_once(" as ").unwrap_or((name, ""));
        let owner = owner.trim_start_matches(['<', '&']);
        WRAPPERS.matches(if owner.contains("::") || with.is_empty() {
            owner
        } else {
            with
        })
    };
    let is_own = |at: &Location| !is_wrapper(&at.function) && !at.file.contains("/include/c++/");
    let blamed = frames.iter().skip(1).find_map(|frame| {
        let inlined = match frame.source.is_empty() {
            _ if frame.module.as_deref().is_some_and(is_runtime_library) => None,
            true => (!is_wrapper(&frame.borrow_function())).then_some(0),
            false => frame.source.iter().position(is_own),
        }?;
        let mut site = frame.clone();
        site.source.drain(..inlined);
        Some(site)
    });
    blamed.or_else(|| frames.get(1).or(frames.first()).cloned())
}

/// The wrappers that a user names for one report.
pub struct OwnWrappers {
    own: Patterns,
    all: Wrappers,
}

impl OwnWrappers {
    pub fn new(own: &[String]) -> Option<Self> {
        (!own.is_empty()).then(|| Self {
            own: Patterns::new(own.iter().map(String::as_str)),
            all: Wrappers::built_in_and(own),
        })
    }

    /// Moves the blame outwards if it is on one of them. Otherwise the detector's choice stands.
    pub fn pass_over(&self, stack: &mut Stack) {
        let index = stack.site_index();
        let Some(site) = &mut stack.site else { return };
        match index.filter(|_| self.own.matches(&site.function())) {
            Some(index) => stack.site = self.all.site(&stack.frames[index..]),
            None => self.all.skip_inlined(site),
        }
    }
}

/// The function that made the object, whose return type may be the object's, and its callers. It is
/// the site, unless the blame has passed over a constructor such as `sk_prot_alloc`.
pub fn makers(stack: &Stack) -> impl Iterator<Item = &Frame> {
    static CONSTRUCTORS: LazyLock<Patterns> =
        LazyLock::new(|| Patterns::new(shared::CONSTRUCTORS.split_whitespace()));

    (stack.frames[..stack.site_index().unwrap_or(0)].iter())
        .skip_while(|frame| !CONSTRUCTORS.matches(&frame.function()))
        .chain(stack.callers())
}

pub fn maker(stack: &Stack) -> Option<&Frame> {
    makers(stack).next()
}

/// Checks a pattern from the command line.
pub fn pattern(text: &str) -> Result<String, String> {
    let text = text.trim();
    let is_name = |c: char| c.is_ascii_alphanumeric() || "_*?".contains(c);
    if text.contains(char::is_alphanumeric) && (text.contains("::") || text.chars().all(is_name)) {
        Ok(text.into())
    } else {
        Err("give a function's name, in which only * and ? are special".into())
    }
}

#[cfg(test)]
mod tests {
    use crate::model::{Frame, Stack};

    fn stack(names: &str) -> Stack {
        let frame = |name: &str| Frame {
            symbol: Some(name.into()),
            ..Frame::default()
        };
        Stack::from_frames(names.split(' ').map(frame).collect())
    }

    #[test]
    fn maker_is_the_constructor_that_the_blame_passes_over() {
        for (frames, site, maker) in [
            (
                "kmem_cache_alloc_noprof sk_prot_alloc sk_alloc inet_create",
                "inet_create",
                "sk_prot_alloc",
            ),
            ("__kmalloc_noprof kstrdup setup sk_alloc", "setup", "setup"),
        ] {
            let stack = stack(frames);
            assert_eq!(stack.site.as_ref().unwrap().function(), site);
            assert_eq!(super::maker(&stack).unwrap().function(), maker);
        }
    }
}
