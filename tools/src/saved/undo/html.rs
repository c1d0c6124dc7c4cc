// SPDX-License-Identifier: GPL-2.0

//! HTML, from a saved page or a mail.
//!
//! Only elements that are known by name are taken out. Reports are often pasted into a page
//! unescaped, and a browser's parser would take `[<ffffffff81000000>]` for a tag.

use memchr::memmem;

const SIGNS: &str = "&lt; &gt; &quot; &nbsp; &# <br <BR <pre <PRE </pre> </p> </P> </div> </span> \
    </code> </td> </li>";
const BLOCKS: &str = "blockquote body br dd details div dl dt h1 h2 h3 h4 h5 h6 head hr html li ol \
    p pre summary table tbody textarea title tr ul";
const INLINE: &str = "a b code em font i img kbd link mark meta o:p samp small span strong sup td \
    th tt u wbr";
const LONGEST_TAG: usize = 2048;

/// A task may call itself `<br>`.
fn is_in_name(before: &[u8]) -> bool {
    let near = &before[before.len().saturating_sub(72)..];
    memmem::rfind(near, b"comm \"")
        .is_some_and(|at| memmem::find(&near[at..], b"\", pid").is_none())
}

fn is_html(text: &[u8]) -> bool {
    let signs: Vec<_> = SIGNS.split_whitespace().map(str::as_bytes).collect();
    // Every frame of an older kernel has `[<`.
    let mut starts =
        memchr::memchr2_iter(b'&', b'<', text).filter(|&at| !text[..=at].ends_with(b"[<"));
    starts
        .any(|at| signs.iter().any(|sign| text[at..].starts_with(sign)) && !is_in_name(&text[..at]))
}

/// The name of the known element whose tag `text` starts with, and what follows the tag.
fn tag(text: &str) -> Option<(&'static str, &str)> {
    let inside = &text.as_bytes()[1..text.len().min(LONGEST_TAG)];
    let length = memchr::memchr2(b'<', b'>', inside).filter(|&at| inside[at] == b'>')?;
    let (inside, rest) = (&text[1..=length], &text[length + 2..]);
    let name = (inside.trim_start_matches('/').split([' ', '\n', '\t', '/'])).next()?;
    let mut known = BLOCKS.split_whitespace().chain(INLINE.split_whitespace());
    Some((known.find(|it| it.eq_ignore_ascii_case(name))?, rest))
}

/// `None` if it is not HTML.
pub fn to_text(html: &str) -> Option<String> {
    if !is_html(html.as_bytes()) {
        return None;
    }
    let (mut text, mut rest) = (String::new(), html);
    while let Some(at) = rest.find('<') {
        text += &rest[..at];
        rest = match tag(&rest[at..]) {
            Some((name, after)) if BLOCKS.split_whitespace().any(|block| block == name) => {
                if name == "br" || !text.ends_with('\n') {
                    text.push('\n');
                }
                after.strip_prefix('\n').unwrap_or(after)
            }
            Some((name, after)) => {
                text.extend((name == "td").then_some(' '));
                after
            }
            None => {
                text.push('<');
                &rest[at + 1..]
            }
        };
    }
    text += rest;
    Some(html_escape::decode_html_entities(&text).into_owned())
}
