// SPDX-License-Identifier: GPL-2.0

//! Puts broken lines together again.
//!
//! Mail breaks a line at a space, a terminal at its last column, and a console wherever another
//! message cuts in. Pieces are joined only if that makes a whole line of a record.

use super::markup::{quote_depth, tidy, unquote};
use crate::saved::frame::{self, Note};
use crate::saved::line::{self, HEADER, Voice};
use std::borrow::Cow;

/// A longer line is not kmemleak's.
pub const MAX_LINE: usize = 4096;
/// Each byte of a task's name may be a line break.
const MAX_TASK_LINES: usize = 16;
/// After the first.
const MAX_PIECES: usize = 3;

/// The text's own lines.
#[derive(Clone)]
struct Source<'a> {
    rest: &'a str,
    /// Of the line that was taken last.
    number: usize,
}

impl<'a> Iterator for Source<'a> {
    type Item = &'a str;

    fn next(&mut self) -> Option<&'a str> {
        if self.rest.is_empty() {
            return None;
        }
        let end = memchr::memchr(b'\n', self.rest.as_bytes()).unwrap_or(self.rest.len());
        let line = &self.rest[..end];
        self.rest = self.rest.get(end + 1..).unwrap_or("");
        self.number += 1;
        Some(line)
    }
}

/// What the latest record looks like.
#[derive(Default)]
struct Style {
    voice: Voice,
    /// `speaker:`, if its lines have that.
    tag: Option<String>,
    is_quoted: bool,
    /// Its longest line so far. No shorter one needed breaking.
    widest: usize,
    lacks_task: bool,
}

impl Style {
    fn of(prefix: &str, width: usize) -> Self {
        let voice = Voice::of(prefix);
        let tag = format!("{}:", voice.speaker);
        Self {
            tag: (tag.len() > 1 && prefix.contains(&tag)).then_some(tag),
            voice,
            is_quoted: quote_depth(prefix) > 0,
            widest: width,
            lacks_task: true,
        }
    }

    fn has_prefix(&self) -> bool {
        self.voice.is_logged || self.tag.is_some()
    }

    /// The line without its quoting, unless it begins as a line of its own does.
    fn piece<'a>(&self, line: &'a str) -> Option<&'a str> {
        let piece = if self.is_quoted { unquote(line) } else { line };
        let is_own = if self.has_prefix() {
            self.tag.as_ref().is_some_and(|tag| piece.contains(tag))
        } else {
            piece.starts_with("  ")
        };
        let is_own = is_own || piece.len() > MAX_LINE || line::is_kernel_log(piece);
        (!is_own && !piece.trim().is_empty() && !piece.contains(HEADER)).then_some(piece)
    }

    /// Whether `joined` is a whole line of this record, or the first of another.
    fn fits(&self, joined: &str, may_have_note: bool) -> bool {
        let text = tidy(joined);
        if line::header(&text).is_some() {
            let size = text
                .rsplit_once("(size ")
                .and_then(|it| it.1.strip_suffix("):"));
            return size.is_some_and(|size| size.parse::<u64>().is_ok());
        }
        whole(&text).is_some_and(|(prefix, has_note)| {
            (may_have_note || !has_note) && line::speaker(prefix) == self.voice.speaker
        })
    }

    /// `[word]` may be anyone's remark, unless it had no room on the line before or names the code.
    fn may_add(&self, line: &str, piece: &str) -> bool {
        let word = piece.trim().trim_matches(['[', ']']);
        !frame::is_module(word)
            || word == "inline"
            || line.len() + 1 + piece.len() > self.widest
            || line.contains(word)
    }
}

/// The prefix of a whole line from within a record, and whether a note follows it.
fn whole(text: &str) -> Option<(&str, bool)> {
    if let Some(found) = frame::parse(text).filter(|found| !found.is_bare()) {
        return (found.note != Note::Doubtful).then_some((found.prefix, found.note != Note::None));
    }
    let dump = line::dump(text).filter(|_| text.ends_with("bytes):"));
    let prefix = (dump.map(|(prefix, _)| prefix))
        .or_else(|| line::backtrace(text).filter(|_| text.ends_with(':')))
        .or_else(|| Some(line::unlisted(text)?.0))
        .or_else(|| line::whole_row(text));
    Some((prefix?, false))
}

pub struct Line<'a> {
    pub number: usize,
    /// It is [`tidy`], but for a task's name and overlong lines.
    pub text: Cow<'a, str>,
    /// False if it is surely not the first line of a record, nor a part of one.
    pub may_begin: bool,
}

pub struct Lines<'a> {
    source: Source<'a>,
    style: Style,
}

impl<'a> Lines<'a> {
    pub fn new(text: &'a str) -> Self {
        Self {
            source: Source {
                rest: text,
                number: 0,
            },
            style: Style::default(),
        }
    }

    pub fn bytes_left(&self) -> usize {
        self.source.rest.len()
    }

    /// In-tree kmemleak prints a task's name raw. Whatever it holds must stay part of the name.
    fn task(&mut self, first: &str) -> Option<String> {
        let mut source = self.source.clone();
        let mut next = || {
            let line = source.next()?;
            (line.len() <= MAX_LINE && !line.contains(HEADER)).then(|| (line, source.clone()))
        };
        let (mut first, mut end) = (Cow::from(first), self.source.clone());
        if first.trim_end().ends_with(" comm") {
            let (line, after) = next()?;
            (first, end) = (format!("{first} {}", unquote(line)).into(), after);
        }
        let (prefix, name) = line::split_task(&first)?;
        let mut text = [&tidy(prefix), " comm \"", name].concat();
        let mut best = line::task(&text).map(|_| (text.len(), end));
        for _ in 0..MAX_TASK_LINES {
            let Some((line, after)) = next() else { break };
            // Once the name is complete, only the numbers after it can go on.
            if best.is_some()
                && (self.style.piece(line).is_none() || line::split_task(line).is_some())
            {
                break;
            }
            text.extend(["\n", line]);
            if line::task(&text).is_some_and(|task| task.ends_line || best.is_none()) {
                best = Some((text.len(), after));
            }
        }
        let (length, after) = best?;
        self.source = after;
        text.truncate(length);
        Some(text)
    }

    /// Takes out the messages that a console printed in the middle of `line`.
    fn splice(&mut self, line: &str) -> Option<String> {
        if self.style.has_prefix() || self.style.widest == 0 {
            return None;
        }
        let head = &line[..line::find_time(line)?];
        if unquote(head).trim().is_empty() || line::is_kernel_log(head) {
            return None;
        }
        let mut source = self.source.clone();
        let is_message = |next: &&str| line::find_time(next) == Some(0);
        let rest = source
            .by_ref()
            .take(MAX_TASK_LINES)
            .find(|it| !is_message(it));
        let joined = [head, rest.unwrap_or("")].concat();
        if self.style.fits(&joined, false) && !rest.is_some_and(|rest| rest.contains(HEADER)) {
            self.source = source;
            return Some(joined);
        }
        self.style.fits(head, false).then(|| head.into())
    }

    /// The longest whole line that `line` and the next few make.
    fn join(&mut self, line: &str, text: &str, header: Option<&str>) -> Option<String> {
        if header.is_none() && !self.style.has_prefix() && self.source.rest.starts_with("  ") {
            return None;
        }
        let mut source = self.source.clone();
        let mut piece = source.next()?;
        // What follows the first line of a record is judged by that line, not by the record before.
        let own_style;
        let style = match header {
            Some(prefix) => {
                own_style = Style::of(prefix, line.len());
                &own_style
            }
            None if self.style.widest == 0 => return None,
            None => &self.style,
        };
        piece = style.piece(piece)?;
        let is_whole = whole(text).is_some();
        let awaits_more =
            !is_whole && (style.has_prefix() || text.ends_with(">]") || header.is_some());
        if !awaits_more && whole(&tidy(piece)).is_some() || is_whole && !style.may_add(line, piece)
        {
            return None;
        }

        let (mut joins, mut best) = (vec![line.to_owned()], None);
        let mut is_full = line.len() >= style.widest;
        for count in 1..=MAX_PIECES {
            let glues = if is_full { &[" ", ""][..] } else { &[" "] };
            joins = (joins.iter())
                .flat_map(|head| glues.iter().map(move |glue| [head, *glue, piece].concat()))
                .collect();
            // The end of a frame that was broken off could pass for a note.
            let may_have_note = !is_whole && best.is_none() && !text.contains("+0x");
            let fitting = |may_have_note| joins.iter().find(|it| style.fits(it, may_have_note));
            if let Some(joined) = fitting(false).or_else(|| fitting(may_have_note)) {
                best = Some((joined.clone(), source.clone()));
            }
            let Some(next) = source.next().and_then(|next| style.piece(next)) else {
                break;
            };
            if count == MAX_PIECES || best.is_some() && !style.may_add(piece, next) {
                break;
            }
            (is_full, piece) = (is_full && piece.len() + 8 >= style.widest, next);
        }
        let (joined, after) = best?;
        self.source = after;
        Some(joined)
    }
}

impl<'a> Iterator for Lines<'a> {
    type Item = Line<'a>;

    fn next(&mut self) -> Option<Self::Item> {
        let line = self.source.next()?;
        let number = self.source.number;
        let numbered = |text, may_begin| {
            Some(Line {
                number,
                text,
                may_begin,
            })
        };
        if line.len() > MAX_LINE {
            return numbered(line.into(), true);
        }
        let mut text = tidy(line);
        if self.style.widest > 0 {
            self.style.widest = self.style.widest.max(line.len());
        }
        let header = line::before_header(&text);
        if self.style.lacks_task && (header.is_none() || !text.contains(HEADER)) {
            if let Some(task) = self.task(line).or_else(|| self.task(&text)) {
                self.style.lacks_task = false;
                return numbered(task.into(), false);
            }
        }
        let joined = self.splice(line).or_else(|| self.join(line, &text, header));
        let may_begin = header.is_some() || joined.is_some();
        if let Some(joined) = joined {
            text = tidy(&joined).into_owned().into();
        }
        if may_begin && line::header(&text).is_some() {
            self.style = Style::of(line::before_header(&text).unwrap_or(""), line.len());
        }
        numbered(text, may_begin)
    }
}
