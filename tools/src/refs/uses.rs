// SPDX-License-Identifier: GPL-2.0

//! Who last used the objects that were never freed.
//!
//! An object that is handed on, as a packet is, has one reference from start to end. Whoever read or
//! wrote it last had it last, and should have freed it or passed it on.

use super::recording::{End, Recording, Watch};
use super::text::Heading;
use crate::escape;
use crate::format::put;
use crate::format::text::{self, Style};
use crate::model::{Address, Frame, Stack, plural};
use crate::symbols::Symbolizer;
use serde::Serialize;
use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};

/// Stacks that agree in so many frames are one place, and no more are shown.
const DEPTH: usize = 8;
const SHOWN: usize = 3;

#[derive(Serialize)]
pub struct LastUse {
    objects: u64,
    /// Those of them that nothing points to.
    stuck: u64,
    #[serde(flatten)]
    stack: Stack,
}

#[derive(Serialize)]
pub struct Uses {
    member: String,
    watched: u64,
    freed: u64,
    /// Those that gave up their register, and so have no last use.
    left: u64,
    /// Those with the most leaks first.
    pub last_uses: Vec<LastUse>,
}

/// The detector's own reads are no uses.
fn last_use<'a>(recording: &'a Recording, watch: &Watch, detector: &str) -> Option<&'a [Frame]> {
    let is_detectors = |frame: &Frame| frame.module.as_deref() == Some(detector);
    (watch.writes.iter().rev())
        .map(|access| {
            recording
                .stacks
                .get(&access.stack)
                .map_or(&[][..], Vec::as_slice)
        })
        .find(|frames| !frames.iter().any(is_detectors))
}

impl Uses {
    /// `detector` is the name of its module.
    pub fn new(
        recording: &Recording,
        member: &str,
        leaked: &HashSet<Address>,
        detector: &str,
    ) -> Self {
        let mut places = HashMap::<Vec<Frame>, LastUse>::new();
        // After an object has lost its register, anyone may have used it.
        let is_seen = |watch: &&Watch| !watch.was_left && recording.coverage.lost == 0;
        for watch in recording.watches.iter().filter(is_seen) {
            let frames = last_use(recording, watch, detector);
            let Some(frames) = frames.filter(|_| matches!(watch.end, End::Kept(_))) else {
                continue;
            };
            let key = frames.iter().take(DEPTH).map(Frame::place).collect();
            let place = places.entry(key).or_insert_with(|| LastUse {
                objects: 0,
                stuck: 0,
                stack: Stack {
                    site: frames.first().cloned(),
                    frames: frames.to_vec(),
                },
            });
            place.objects += 1;
            place.stuck += u64::from(leaked.contains(&watch.object));
        }
        let mut last_uses: Vec<_> = places.into_values().collect();
        last_uses.sort_by_cached_key(|place| {
            (
                Reverse((place.stuck, place.objects)),
                text::site(&place.stack),
            )
        });
        let freed = recording
            .watches
            .iter()
            .filter(|watch| watch.end == End::Freed);
        Self {
            member: member.into(),
            watched: recording.watches.len() as u64,
            freed: freed.count() as u64,
            left: recording
                .watches
                .iter()
                .filter(|watch| watch.was_left && watch.end != End::Freed)
                .count() as u64,
            last_uses,
        }
    }

    pub fn are_all_freed(&self) -> bool {
        self.freed == self.watched
    }

    /// A member is mostly read by an inlined accessor, so the site is the function around that.
    pub fn locate(&mut self, symbolizer: &mut Symbolizer) {
        symbolizer.resolve(self.last_uses.iter_mut().map(|place| &mut place.stack));
        for site in self
            .last_uses
            .iter_mut()
            .filter_map(|place| place.stack.site.as_mut())
        {
            site.source.drain(..site.source.len().saturating_sub(1));
        }
    }

    pub fn render(&self, heading: &Heading<'_>, style: Style) -> String {
        let mut out = heading.origin_line();
        let (member, all) = (
            escape::line(&self.member),
            plural(heading.matched, "object"),
        );
        put!(
            out,
            "Watched {member} in {} of {all}: {} freed.\n",
            self.watched,
            self.freed
        );
        if self.left > 0 {
            put!(
                out,
                "{} gave up their debug register before the end, and are left out.\n",
                self.left
            );
        }
        for place in self.last_uses.iter().take(SHOWN) {
            let headline = format!(
                "Not freed: {}, {} leaked",
                plural(place.objects, "object"),
                place.stuck
            );
            put!(out, "{}", style.bold(&headline));
            put!(
                out,
                "  last used  at {}",
                style.bold(&text::site(&place.stack))
            );
            text::frames(
                &mut out,
                "    ",
                place.stack.frames.iter().take(DEPTH),
                style,
            );
            put!(out);
        }
        let conclusion = match self
            .last_uses
            .first()
            .and_then(|first| first.stack.site.as_ref())
        {
            Some(site) => format!(
                "They were last seen in {}. Look there, and in its callers, for the missing free.",
                escape::line(&site.function())
            ),
            None if self.are_all_freed() => "Every object that was watched was freed.".into(),
            None => "Cannot tell: no last use was seen; try another member.".into(),
        };
        put!(out, "{}", style.bold(&conclusion));
        out
    }
}
