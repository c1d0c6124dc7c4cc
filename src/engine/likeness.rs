// SPDX-License-Identifier: GPL-2.0

//! What can be told of an object that has no backtrace, from its first bytes.

use super::backtrace::Ip;
use super::WORD;

/// How many words are looked at.
pub(crate) const WORDS: usize = 64;
/// Fewer printable bytes in a row are often chance.
const SHORTEST_TEXT: usize = 6;

/// What the objects that one piece of code makes are likely to have in common.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Likeness {
    /// It begins with text.
    Text,
    /// Its first pointer to code or to a variable, such as a table of operations.
    Symbol(Mention),
    Plain,
}

/// A pointer into the kernel's image or a module, at some offset in an object.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Mention {
    pub(crate) offset: u32,
    pub(crate) target: Ip,
}

impl Likeness {
    /// Text comes first, as what follows the end of a string may be a previous owner's.
    pub(crate) fn of(words: &[usize]) -> Self {
        let is_text = |word: &usize| {
            !is_pointer(*word) && word.to_ne_bytes()[..SHORTEST_TEXT].iter().all(is_printable)
        };
        match words.first().is_some_and(is_text) {
            true => Self::Text,
            false => mentions(words).next().map_or(Self::Plain, Self::Symbol),
        }
    }
}

pub(crate) fn mentions(words: &[usize]) -> impl Iterator<Item = Mention> + '_ {
    /// From here up, a word is more likely an error code or a mask.
    const NEGATIVE: usize = 0usize.wrapping_sub(16 << 20);
    (words.iter().enumerate())
        .filter(|(_, word)| (Ip::LOWEST + 1..NEGATIVE).contains(word))
        .map(|(index, &word)| Mention {
            offset: (index * WORD) as u32,
            target: Ip::new(word),
        })
}

fn is_printable(byte: &u8) -> bool {
    matches!(byte, b' '..=b'~')
}

/// The low bytes of an address can all be printable. Its top byte is in no text, and the one below
/// that is never the 0 that would end one.
fn is_pointer(word: usize) -> bool {
    matches!(word.to_be_bytes(), [0xff, 1..=0xff, ..])
}

/// Leaves nothing in `words` that [`text_in`] would wrongly take for text.
pub(crate) fn clear_pointers(words: &mut [usize]) {
    (words.iter_mut().filter(|word| is_pointer(**word))).for_each(|word| *word = 0);
}

/// The first run of text in `bytes`, which may be none.
pub(crate) fn text_in(bytes: &[u8]) -> &[u8] {
    (bytes.split(|byte| !is_printable(byte)))
        .find(|run| run.len() >= SHORTEST_TEXT)
        .unwrap_or_default()
}
