// SPDX-License-Identifier: GPL-2.0

//! Notices that a text begins in the middle of a record, as `tail` or a full log buffer leaves it.

use super::frame::{self, Note};
use super::line::{self, Voice};
use super::record::{Problem, Remark};
use super::undo::unquote;

/// Reads the lines before the first record.
#[derive(Default)]
pub struct Tail {
    /// The first frame that nothing else accounts for.
    pub stray: Option<Remark>,
    /// It has kmemleak's own prefix.
    is_sure: bool,
    has_text: bool,
    /// A line has come that introduces or ends another trace.
    has_trace: bool,
}

impl Tail {
    pub fn read(&mut self, number: usize, text: &str) {
        let found = frame::parse(text).filter(|it| !it.is_bare() && it.note == Note::None);
        if let Some(found) = found {
            let voice = Voice::of(found.prefix);
            let is_alone = voice.is_logged && ["", "kernel"].contains(&&*voice.speaker);
            let is_first = !self.has_text && voice.speaker.is_empty();
            self.is_sure |= voice.is_kmemleak();
            if voice.is_kmemleak() || !self.has_trace && (is_alone || is_first) {
                (self.stray).get_or_insert_with(|| Remark::new(Problem::NoHeader, number, text));
            }
        } else if !unquote(text).is_empty() {
            let is_dump = line::ends_trace(text) || text.contains("? ") && text.contains("+0x");
            if is_dump && !self.is_sure {
                self.stray = None;
            }
            self.has_text = true;
            self.has_trace |= is_dump || line::is_kernel_log(text) && text.ends_with([':', '>']);
        }
    }
}
