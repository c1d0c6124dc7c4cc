// SPDX-License-Identifier: GPL-2.0

//! One record, line by line. What is not understood in it is noted, never passed over in silence.

use super::frame::{self, FrameLine, Note};
use super::line::{self, Voice};
use super::log;
use super::source::Source;
use super::undo::{quote_depth, unquote};
use crate::allocators::is_allocator;
use crate::model::{Frame, Location, Object};

/// kmemleak keeps no more, so any further ones belong to something else.
const MAX_FRAMES: usize = 16;
/// The kernel logs a record in one go, so its frames are no further apart, in seconds.
const LONGEST_PAUSE: u64 = 2;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Problem {
    NoBacktrace,
    NoHeader,
    NotUnderstood,
    FramesCut,
    FramesApart,
    OtherSource,
    TwoBacktraces,
}

/// A problem, and the line that shows it.
#[derive(Clone)]
pub struct Remark {
    pub problem: Problem,
    pub number: usize,
    /// The line's start, as undoing an encoding may have moved the numbers.
    pub excerpt: String,
}

impl Remark {
    pub fn new(problem: Problem, number: usize, line: &str) -> Self {
        Self {
            problem,
            number,
            excerpt: line.chars().take(100).collect(),
        }
    }
}

#[derive(PartialEq)]
enum Part {
    Head,
    Dump { left: usize, skip: usize },
    Frames,
}

/// What has come since the record's last line. It is within the record only if another follows.
#[derive(Default)]
struct Gap {
    has_blank: bool,
    /// Its first line that was not understood.
    unknown: Option<Remark>,
    /// That line looks like a part of the record, so it counts even if nothing follows.
    is_debris: bool,
    /// A line ends in a colon, as one does that introduces another trace.
    has_heading: bool,
    /// The kernel has logged something else.
    has_message: bool,
    /// There is a mark for a cut. It is worth a remark only within the backtrace.
    has_cut: bool,
    cut: Option<Remark>,
}

/// A stack dump from something else, which has begun in the middle of the record.
struct CallTrace {
    is_logged: bool,
    /// Only a message that ends in a colon suggests it, as `Allocated by task 4:` does.
    is_guess: bool,
    /// Its first frame that could be the record's own, unless the dump has a clear end.
    doubt: Option<Remark>,
}

pub struct Record {
    pub first_line: usize,
    pub object: Object,
    pub frames: Vec<Frame>,
    pub remarks: Vec<Remark>,
    pub source: Source,
    part: Part,
    voice: Voice,
    quote_depth: usize,
    inlined: Vec<Location>,
    gap: Gap,
    /// Frames may have been lost since the last one.
    lacks_frames: bool,
    /// When the last one was logged, in seconds.
    time: Option<u64>,
    call_trace: Option<CallTrace>,
    /// Other text has ended it.
    is_closed: bool,
}

fn is_debris(line: &str) -> bool {
    let is_word = !line.contains(' ');
    ["0x", "[<", ".c:", ".h:", ".rs:"]
        .iter()
        .any(|sign| line.contains(sign))
        || is_word && (line.ends_with(']') || line.contains('_'))
        || is_word
            && line.starts_with(|c: char| c.is_ascii_lowercase() || c.is_ascii_digit())
            && line.chars().all(|c| c.is_ascii_alphanumeric())
}

impl Record {
    pub fn new(number: usize, line: &str, object: Object) -> Self {
        let prefix = line::before_header(line).unwrap_or("");
        Self {
            first_line: number,
            object,
            frames: Vec::with_capacity(MAX_FRAMES),
            remarks: Vec::new(),
            part: Part::Head,
            source: Source::of(prefix),
            voice: Voice::of(prefix),
            quote_depth: quote_depth(line),
            inlined: Vec::new(),
            gap: Gap::default(),
            lacks_frames: false,
            time: line::seconds(prefix),
            call_trace: None,
            is_closed: false,
        }
    }

    pub fn is_in_backtrace(&self) -> bool {
        self.part == Part::Frames
    }

    /// Whether the backtrace can have no more frames.
    fn is_complete(&self) -> bool {
        const OUTERMOST: [&str; 6] = [
            "entry_SYS",
            "ret_from_",
            "ret_fast_syscall",
            "el0t_64_sync",
            "system_call",
            "secondary_startup",
        ];
        let last = self.frames.last().and_then(|frame| frame.symbol.as_ref());
        self.frames.len() == MAX_FRAMES
            || last.is_some_and(|name| OUTERMOST.iter().any(|it| name.starts_with(it)))
    }

    /// A line of the record has come, so what was before it is within the record.
    fn go_on(&mut self) {
        let gap = std::mem::take(&mut self.gap);
        if let Some(remark) = gap.unknown.or(gap.cut) {
            self.remark(remark);
        }
    }

    fn remark(&mut self, remark: Remark) {
        if !self.remarks.iter().any(|it| it.problem == remark.problem) {
            self.remarks.push(remark);
        }
    }

    /// Takes the line if it is the task's. Any text may be in that, so it must be tried first.
    pub fn read_task(&mut self, text: &str) -> bool {
        let is_due = self.part == Part::Head && self.object.comm.is_none();
        let Some(task) = is_due.then(|| line::task(text)).flatten() else {
            return false;
        };
        self.voice = Voice::of(task.prefix);
        self.object.comm = Some(task.comm);
        self.object.pid = task.pid;
        self.object.jiffies = Some(task.jiffies);
        self.object.age_ms = task.age_ms;
        self.go_on();
        true
    }

    /// Takes the line if it is the next row of the dump, or a frame.
    pub fn read_contents(&mut self, number: usize, text: &str) -> bool {
        if let Part::Dump {
            left: left @ 1..,
            skip,
        } = &mut self.part
        {
            let count = (*left).min(16);
            if let Some(row) = line::dump_row(text, count, *skip) {
                self.object.data += &row;
                *left -= count;
                self.go_on();
                return true;
            }
        }
        frame::parse(text).is_some_and(|found| self.read_frame(number, text, found))
    }

    /// Whether a name without an offset is a frame here, and not a word.
    fn expects(&self, found: &FrameLine<'_>) -> bool {
        let Some(name) = found.frame.symbol.as_ref() else {
            return self.is_in_backtrace();
        };
        let last = self.frames.last();
        if found.frame.offset.is_some() || found.had_address {
            true
        } else if found.is_bare() {
            self.is_in_backtrace()
                && self.gap.unknown.is_none()
                && last.is_none_or(|last| last.offset.is_none() && last.source.is_empty())
                && (name.contains(['_', ':'])
                    || !self.gap.has_blank && name.starts_with(char::is_lowercase))
        } else {
            !self.gap.has_blank || found.inlined || !name.starts_with(char::is_uppercase)
        }
    }

    /// Whether prose has come between, and nothing shows that the record goes on after it.
    fn is_apart(&self, text: &str) -> bool {
        let Gap {
            has_blank,
            has_heading,
            ref unknown,
            ..
        } = self.gap;
        if self.voice.is_kmemleak() || !has_blank && unknown.is_none() {
            return false;
        }
        let depth = quote_depth(text);
        let is_prose = |first: &Remark| quote_depth(&first.excerpt) >= depth;
        depth != self.quote_depth
            || (has_blank || has_heading) && unknown.as_ref().is_some_and(is_prose)
    }

    /// Whether a frame comes after other messages, and too late to be the record's.
    fn is_late(&self, time: Option<u64>) -> bool {
        let pause = time.zip(self.time).map(|(now, last)| now.abs_diff(last));
        self.gap.has_message && !self.voice.is_kmemleak() && pause > Some(LONGEST_PAUSE)
    }

    fn read_frame(&mut self, number: usize, text: &str, found: FrameLine<'_>) -> bool {
        let remark = |problem| Remark::new(problem, number, text);
        let is_adjacent = !self.gap.has_blank && self.gap.unknown.is_none();
        if !self.voice.has(found.prefix)
            || !self.expects(&found)
            || found.note == Note::Doubtful && !is_adjacent
        {
            return false;
        }
        if let Some(trace) = self
            .call_trace
            .as_mut()
            .filter(|_| !self.voice.is_kmemleak())
        {
            if trace.is_logged == self.voice.is_logged {
                trace
                    .doubt
                    .get_or_insert_with(|| remark(Problem::FramesApart));
                return true;
            }
        }
        let time = line::seconds(found.prefix);
        self.is_closed |=
            self.frames.len() == MAX_FRAMES || self.is_apart(text) || self.is_late(time);
        if self.is_closed {
            if !self.is_complete() {
                self.remark(remark(Problem::FramesApart));
            }
            return true;
        }

        if self.source.differs_from(found.prefix) {
            self.remark(remark(Problem::OtherSource));
            self.lacks_frames = true;
        }
        self.lacks_frames |= self.gap.has_cut || self.gap.unknown.is_some();
        self.time = time;
        self.go_on();
        let FrameLine { mut frame, .. } = found;
        let lost_size = frame.offset.is_some()
            && frame.size.is_none()
            && self.frames.last().is_some_and(|last| last.size.is_some());
        if found.note == Note::Doubtful || lost_size {
            self.remark(remark(Problem::NotUnderstood));
        }
        self.part = Part::Frames;
        if found.inlined {
            self.inlined.append(&mut frame.source);
        } else {
            if !self.inlined.is_empty() {
                frame.source.splice(..0, self.inlined.drain(..));
            }
            // Whatever came before an allocator's frame at the very top is the allocator's too.
            frame.after_gap = std::mem::take(&mut self.lacks_frames)
                && !(self.frames.is_empty() && is_allocator(&frame.borrow_function()));
            self.frames.push(frame);
        }
        true
    }

    /// What follows the log's prefix, if that looks like a frame whose offset is lost or damaged.
    fn damaged_frame<'a>(&self, text: &'a str) -> Option<&'a str> {
        const MOST_WORDS: usize = 4;

        let is_open = self.is_in_backtrace() && self.call_trace.is_none() && !self.is_closed;
        if !is_open || !self.voice.is_logged || self.is_complete() {
            return None;
        }
        let mut splits =
            (text.rmatch_indices(' ').take(MOST_WORDS)).map(|(at, _)| text.split_at(at + 1));
        let is_frame = |(prefix, rest): &(&str, &str)| {
            let is_detail = |word: &str| word.starts_with(['[', '(', '+', '/', '0']);
            (rest.starts_with(|c: char| c.is_ascii_alphabetic() || "_.".contains(c))
                || rest.starts_with("[<"))
                && !rest.contains(':')
                && rest.split(' ').skip(1).all(is_detail)
                && self.voice.has(prefix)
        };
        splits.find(is_frame).map(|(_, rest)| rest)
    }

    /// Whether the kernel logged this for some other reason.
    fn is_other_message(&self, text: &str) -> bool {
        let is_own = if self.voice.is_kmemleak() {
            text.contains(&format!("{}:", self.voice.speaker))
        } else {
            self.voice.is_logged && self.call_trace.is_none() && text.contains("+0x")
        };
        // One that cut into a line of the record has taken part of that with it.
        let cuts_in = !self.voice.is_logged
            && line::find_time(text).is_some_and(|at| {
                let head = &text[..at];
                !unquote(head).is_empty()
                    && line::speaker(head) != self.voice.speaker
                    && !line::is_kernel_log(head)
            });
        !cuts_in && (log::is_message(text) || line::is_kernel_log(text) && !is_own)
    }

    /// Takes any other line.
    pub fn read_other(&mut self, number: usize, text: &str) {
        let body = unquote(text);
        if body.is_empty() {
            self.gap.has_blank = true;
        } else if let Some((_, count)) = line::unlisted(text) {
            self.object.unlisted = count.into();
        } else if text.ends_with("Call Trace:") || text.ends_with("Call trace:") {
            self.end_call_trace();
            self.call_trace = Some(CallTrace {
                is_logged: line::is_kernel_log(text),
                is_guess: false,
                doubt: None,
            });
        } else if line::ends_trace(text) {
            self.call_trace.take_if(|trace| !trace.is_guess);
            self.end_call_trace();
        } else if let Some(prefix) = line::backtrace(text).filter(|_| !self.is_in_backtrace()) {
            (self.part, self.voice) = (Part::Frames, Voice::of(prefix));
            self.quote_depth = quote_depth(text);
            self.call_trace.take_if(|trace| trace.is_guess);
            self.go_on();
        } else if let Some((prefix, left)) = line::dump(text).filter(|_| !self.is_in_backtrace()) {
            self.part = Part::Dump {
                left: left.min(32),
                skip: prefix.split(' ').filter(|word| line::is_byte(word)).count(),
            };
            self.go_on();
        } else if !self.is_in_backtrace() && line::whole_row(text).is_some() {
            self.go_on();
        } else if line::is_cut(text) {
            self.gap.has_cut = true;
            if self.is_in_backtrace() {
                self.gap.cut = Some(Remark::new(Problem::FramesCut, number, text));
            }
        } else if let Some(rest) = self.damaged_frame(text) {
            self.gap.is_debris |= rest.contains(['_', '+', '[']);
            (self.gap.unknown)
                .get_or_insert_with(|| Remark::new(Problem::NotUnderstood, number, text));
        } else if self.is_other_message(text) {
            self.gap.has_message = true;
            if text.ends_with(':') {
                self.call_trace.get_or_insert(CallTrace {
                    is_logged: line::is_kernel_log(text),
                    is_guess: true,
                    doubt: None,
                });
            }
        } else {
            self.gap.has_heading |= text.ends_with(':');
            if self.gap.unknown.is_none() {
                self.gap.is_debris = is_debris(body)
                    && (!self.gap.has_blank || body.contains("+0x") && body.split(' ').count() < 4);
                self.gap.unknown = Some(Remark::new(Problem::NotUnderstood, number, text));
            }
        }
    }

    fn end_call_trace(&mut self) {
        let doubt = self.call_trace.take().and_then(|trace| trace.doubt);
        if let Some(remark) = doubt.filter(|_| !self.is_complete()) {
            self.remark(remark);
        }
    }

    pub fn finish(&mut self) {
        self.frames.shrink_to_fit();
        self.end_call_trace();
        if self.gap.is_debris && !self.is_closed {
            self.go_on();
        }
        if self.frames.is_empty() {
            self.remark(Remark::new(Problem::NoBacktrace, self.first_line, ""));
        } else if !self.inlined.is_empty() {
            self.remark(Remark::new(Problem::FramesCut, self.first_line, ""));
        }
    }
}
