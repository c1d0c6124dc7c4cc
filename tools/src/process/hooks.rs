// SPDX-License-Identifier: GPL-2.0

//! The functions that are probed, and what a call to each means.

use super::code::Binary;

/// Which allocator a file has. That decides what is known of its free memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    Glibc,
    Musl,
    Jemalloc,
    Tcmalloc,
    Other,
}

impl Family {
    fn of(binary: &Binary, prefix: &str) -> Self {
        let has = |name: &str| binary.function(name).is_some();
        if has(&format!("{prefix}mallctl")) || has(&format!("{prefix}mallocx")) {
            Self::Jemalloc
        } else if has("tc_malloc") {
            Self::Tcmalloc
        } else if !prefix.is_empty() {
            Self::Other
        } else if has("__libc_malloc_impl") || has("__simple_malloc") || has("__dls2b") {
            Self::Musl
        } else if has("_int_malloc") || has("gnu_get_libc_version") && has("__libc_malloc") {
            Self::Glibc
        } else {
            Self::Other
        }
    }

    /// Whether all that reuses a freed block is seen, so that its memory is dead until then. musl's
    /// own allocations pass no probe, so its lists are read instead.
    pub fn shows_all_reuse(self) -> bool {
        matches!(self, Self::Glibc | Self::Jemalloc | Self::Tcmalloc)
    }

    /// At least what `malloc_usable_size` gives for such a request, all of which a program may use.
    #[inline]
    pub fn room(self, size: usize, alignment: usize) -> usize {
        let up = |size: usize, unit| size.checked_next_multiple_of(unit).unwrap_or(size);
        let aligned = up(size.max(1), alignment.max(8));
        let step =
            |parts: usize| (aligned.checked_next_power_of_two().unwrap_or(0) / parts).max(16);
        match self {
            // A chunk is not split for a rest of 16 bytes. Aligned ones keep up to 32.
            Self::Glibc => up(size.max(24).saturating_add(8), 16)
                .saturating_add(if alignment > 16 { 24 } else { 8 }),
            Self::Jemalloc | Self::Tcmalloc if aligned <= 8 => 8,
            Self::Jemalloc => up(aligned, step(8)),
            Self::Tcmalloc if aligned <= 256 => up(aligned, 16),
            Self::Tcmalloc => aligned.saturating_add(aligned / 2),
            Self::Musl | Self::Other => size,
        }
    }
}

/// What a function does with its arguments.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// `(size)`
    Allocate,
    /// `(count, size)`
    AllocateArray,
    /// `(alignment, size)`
    AllocateAligned,
    /// `(place for the result, alignment, size)`
    AllocateInto,
    /// `(size)`, in whole pages.
    AllocatePages,
    /// `(size, jemalloc's flags)`
    AllocateFlagged,
    /// `(size)`, and may throw.
    New,
    /// `(size, alignment)`, and may throw.
    NewAligned,
    /// `(block, size)`
    Resize,
    /// `(block, count, size)`
    ResizeArray,
    /// `(block, size, jemalloc's flags)`
    ResizeFlagged,
    /// `(block, ...)`, and returns the new size.
    ResizeInPlace,
    /// `(block, ...)`
    Free,
    Map,
    Remap,
    Unmap,
    /// `sigaltstack`, after which the kernel may have the only pointer to a block.
    SetSignalStack,
    /// The dynamic linker calls this for debuggers, before and after it changes what is loaded.
    Load,
    /// glibc calls this as a thread ends.
    EndThread,
}

/// How the end of a call is seen.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Exit {
    Unseen,
    /// By a return probe, which is cheap, and puts its own address on the stack.
    Trampoline,
    /// By a probe on each `ret`, which leaves the stack alone. An exception cannot pass a
    /// trampoline, and a signal handler on another stack can make the kernel lose track of one.
    Instructions,
}

impl Action {
    pub fn exit(self) -> Exit {
        match self {
            _ if self.is_notice() => Exit::Unseen,
            Self::Free | Self::Unmap | Self::SetSignalStack => Exit::Unseen,
            Self::New | Self::NewAligned | Self::Map | Self::Remap => Exit::Instructions,
            _ => Exit::Trampoline,
        }
    }

    /// Whether it is no allocator's.
    pub fn is_notice(self) -> bool {
        matches!(self, Self::Load | Self::EndThread)
    }

    pub fn resizes(self) -> bool {
        use Action::{Resize, ResizeArray, ResizeFlagged, ResizeInPlace};
        matches!(self, Resize | ResizeArray | ResizeFlagged | ResizeInPlace)
    }

    /// Whether a signal handler may call it.
    pub fn is_system_call(self) -> bool {
        use Action::{Map, Remap, SetSignalStack, Unmap};
        matches!(self, Map | Remap | Unmap | SetSignalStack)
    }
}

/// An allocator's functions, without its prefix. Frees come first, so that their probes do too.
const OF_C: [(Action, &str); 11] = [
    (
        Action::Free,
        "free cfree free_sized free_aligned_sized dallocx sdallocx",
    ),
    (Action::Resize, "realloc"),
    (Action::ResizeArray, "reallocarray"),
    (Action::ResizeFlagged, "rallocx"),
    (Action::ResizeInPlace, "xallocx"),
    (Action::Allocate, "malloc malloc_skip_new_handler"),
    (Action::AllocateArray, "calloc"),
    (Action::AllocateAligned, "aligned_alloc memalign"),
    (Action::AllocateInto, "posix_memalign"),
    (Action::AllocatePages, "valloc pvalloc"),
    (Action::AllocateFlagged, "mallocx"),
];

const OF_SYSTEM: [(Action, &str); 4] = [
    (Action::Unmap, "munmap"),
    (Action::Remap, "mremap"),
    (Action::Map, "mmap"),
    (Action::SetSignalStack, "sigaltstack"),
];

/// The prefixes that allocators are commonly built with.
const PREFIXES: [&str; 4] = ["", "je_", "_rjem_", "tc_"];

/// Where the user says that the allocator is.
#[derive(Clone, Default)]
pub struct Choice {
    /// A file's path, or its name or the start of that.
    pub object: Option<String>,
    pub prefix: Option<String>,
}

impl Choice {
    pub fn is_default(&self) -> bool {
        self.object.is_none() && self.prefix.is_none()
    }

    /// What to say if nothing has it.
    pub fn complaint(&self) -> String {
        let prefix = self.prefix.as_deref().unwrap_or("");
        match &self.object {
            Some(object) => format!(
                "it has no allocator in {object}; -O takes a file that it has loaded, with the symbols {prefix}malloc and {prefix}free"
            ),
            None => format!(
                "it has no allocator with the symbols {prefix}malloc and {prefix}free; a static program must not be stripped"
            ),
        }
    }

    fn covers(&self, binary: &Binary) -> bool {
        self.object.as_deref().is_none_or(|object| {
            let real = std::fs::canonicalize(object).unwrap_or(object.into());
            let wanted = real.file_name().unwrap_or_default().to_string_lossy();
            let is_named = |stem: &str| {
                (binary.name.strip_prefix(stem))
                    .is_some_and(|rest| rest.is_empty() || rest.starts_with(['.', '-']))
            };
            is_named(&wanted) || is_named(&format!("lib{wanted}"))
        })
    }
}

#[derive(Clone, Debug)]
pub struct Hook {
    pub name: String,
    /// As the file was linked.
    pub address: usize,
    pub action: Action,
    pub family: Family,
}

/// C++'s global operators, by their mangled names.
fn of_operator(name: &str) -> Option<Action> {
    match name.get(..5)? {
        "_ZdlP" | "_ZdaP" => {
            is_standard(name.get(6..)?.trim_start_matches('m')).then_some(Action::Free)
        }
        "_Znwm" | "_Znam" if is_standard(&name[5..]) => Some(if name.contains("align_val_t") {
            Action::NewAligned
        } else {
            Action::New
        }),
        _ => None,
    }
}

/// Whether an operator's further parameters are the standard's, and not a placement form's.
fn is_standard(parameters: &str) -> bool {
    let rest = parameters.trim_start_matches("St11align_val_t");
    rest.trim_start_matches("RKSt9nothrow_t").is_empty()
}

/// The functions of `binary` to probe, each address once.
pub fn hooks(binary: &Binary, choice: &Choice) -> Vec<Hook> {
    let mut hooks: Vec<Hook> = Vec::new();
    let mut add = |name: &str, action, family| {
        let address = binary.function(name);
        if let Some(address) = address.filter(|it| hooks.iter().all(|hook| hook.address != *it)) {
            let name = name.into();
            hooks.push(Hook {
                name,
                address,
                action,
                family,
            });
        }
    };
    let chosen = choice.prefix.as_deref().map(|prefix| [prefix]);
    let prefixes = chosen.as_ref().map_or(&PREFIXES[..], |one| one);
    for prefix in prefixes.iter().filter(|_| choice.covers(binary)) {
        let has = |name| binary.function(&format!("{prefix}{name}")).is_some();
        // A stripped file may have a `free` that cannot be found.
        if !has("malloc") || !has("free") && binary.is_stripped {
            continue;
        }
        let family = Family::of(binary, prefix);
        for (action, names) in OF_C {
            (names.split(' ')).for_each(|name| add(&format!("{prefix}{name}"), action, family));
        }
        // With the C library's allocator, these call `malloc` and `free`.
        if !matches!(family, Family::Glibc | Family::Musl) {
            let operators = binary.names().filter_map(|it| Some((of_operator(it)?, it)));
            let mut operators: Vec<_> = operators.collect();
            operators.sort_by_key(|&(action, name)| (action != Action::Free, name.len(), name));
            (operators.into_iter()).for_each(|(action, name)| add(name, action, family));
        }
        (OF_SYSTEM.into_iter()).for_each(|(action, name)| add(name, action, family));
    }
    add("_dl_debug_state", Action::Load, Family::Other);
    if choice.is_default() {
        // Only a static program is sure to have the first, and only a shared library exports the second.
        let names = ["__nptl_deallocate_tsd", "__call_tls_dtors"];
        let name = names.into_iter().find(|it| binary.function(it).is_some());
        name.into_iter()
            .for_each(|it| add(it, Action::EndThread, Family::Other));
    }
    hooks
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn placement_operators_are_not_allocators() {
        for (name, action) in [
            ("_Znwm", Some(Action::New)),
            ("_ZnamRKSt9nothrow_t", Some(Action::New)),
            ("_ZnwmSt11align_val_t", Some(Action::NewAligned)),
            ("_ZdlPv", Some(Action::Free)),
            ("_ZdaPvmSt11align_val_t", Some(Action::Free)),
            ("_ZnwmPv", None),
            ("_ZnwmR4Pool", None),
            ("_ZdlPvS_", None),
            ("_Znwm.cold", None),
            ("_Z", None),
        ] {
            assert_eq!(of_operator(name), action, "{name}");
        }
    }

    #[test]
    fn room_covers_the_allocators_size_classes() {
        for (size, class) in [(1, 8), (9, 16), (100, 112), (129, 160), (4097, 5120)] {
            assert_eq!(Family::Jemalloc.room(size, 1), class);
        }
        assert_eq!(Family::Jemalloc.room(10, 4096), 4096);
        for (size, usable) in [(0, 24), (24, 24), (25, 40), (1000, 1000)] {
            assert_eq!(Family::Glibc.room(size, 1), usable + 16);
        }
    }
}
