// SPDX-License-Identifier: GPL-2.0

//! Symbols as the kernel prints them, and patterns on their names.

use super::backtrace::MIN_DEPTH;
use super::command::number;

/// The parts of `name+0x1a/0x40 [module]`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Symbol<'a> {
    pub(crate) name: &'a [u8],
    pub(crate) offset: usize,
    pub(crate) size: usize,
    pub(crate) module: Option<&'a [u8]>,
}

fn split(text: &[u8], at: u8) -> Option<(&[u8], &[u8])> {
    let mut parts = text.splitn(2, |&byte| byte == at);
    Some((parts.next()?, parts.next()?))
}

impl<'a> Symbol<'a> {
    /// `None` for a bare address, which is what the kernel prints where it has no symbol.
    pub(crate) fn parse(text: &'a [u8]) -> Option<Self> {
        let (name, rest) = split(text, b'+')?;
        let (offset, rest) = split(rest, b'/')?;
        let (size, module) = match split(rest, b' ') {
            Some((size, module)) => (size, Some(module.strip_prefix(b"[")?.strip_suffix(b"]")?)),
            None => (rest, None),
        };
        Some(Self {
            name,
            offset: number(offset).ok()? as usize,
            size: number(size).ok()? as usize,
            module,
        })
    }

    /// The name in the source, without what the compiler adds to copies, such as `.isra.0`.
    pub(crate) fn function(&self) -> &'a [u8] {
        split(self.name, b'.').map_or(self.name, |(function, _)| function)
    }

    /// Whether this is an allocator's tracepoint, which some compilers leave as a function.
    pub(crate) fn is_tracepoint(&self) -> bool {
        let function = self.function();
        let event = (function.strip_prefix(b"__do_").unwrap_or(function)).strip_prefix(b"trace_");
        matches!(
            event,
            Some(b"kmalloc" | b"kmem_cache_alloc" | b"mm_page_alloc" | b"percpu_alloc_percpu")
        )
    }
}

/// Whether `name` fits `pattern`, which may begin or end in `*`.
pub(crate) fn matches(pattern: &[u8], name: &[u8]) -> bool {
    match pattern {
        [b'*', middle @ .., b'*'] => {
            middle.is_empty() || name.windows(middle.len()).any(|part| part == middle)
        }
        [b'*', end @ ..] => name.ends_with(end),
        [start @ .., b'*'] => name.starts_with(start),
        _ => name == pattern,
    }
}

/// Whether `pattern` is a function's name, with or without a `*` at either end.
pub(crate) fn is_pattern(pattern: &[u8]) -> bool {
    let name = pattern.strip_prefix(b"*").unwrap_or(pattern);
    let name = name.strip_suffix(b"*").unwrap_or(name);
    !name.is_empty() && (name.iter()).all(|byte| byte.is_ascii_alphanumeric() || *byte == b'_')
}

/// A rule such as `callee<caller`: patterns for frames that follow one another in a backtrace.
#[derive(Clone, Copy)]
pub(crate) struct Calls<'a> {
    rule: &'a [u8],
    /// Bit `n` is set if the first `n + 1` patterns fit the latest frames.
    fitted: u32,
}

impl<'a> Calls<'a> {
    pub(crate) fn new(rule: &'a [u8]) -> Self {
        Self { rule, fitted: 0 }
    }

    fn patterns(&self) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        self.rule.split(|&byte| byte == b'<')
    }

    pub(crate) fn is_valid(&self) -> bool {
        self.patterns().all(is_pattern) && self.patterns().count() <= MIN_DEPTH
    }

    /// Whether any of its patterns fits `function`.
    pub(crate) fn names(&self, function: &[u8]) -> bool {
        self.patterns().any(|pattern| matches(pattern, function))
    }

    /// Takes the next frame outwards. True if the rule fits the frames that end with it.
    pub(crate) fn ends_with(&mut self, function: &[u8]) -> bool {
        let (open, mut fits) = ((self.fitted << 1) | 1, false);
        self.fitted = 0;
        for (index, pattern) in (0..u32::BITS).zip(self.patterns()) {
            fits = open & (1 << index) != 0 && matches(pattern, function);
            self.fitted |= u32::from(fits) << index;
        }
        fits
    }
}
