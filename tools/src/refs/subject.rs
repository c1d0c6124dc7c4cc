// SPDX-License-Identifier: GPL-2.0

//! From a leak's id to the objects and the counts that are to be watched.

use super::likeness;
use super::recording::Recorder;
use crate::btf::counts::{Count, Evidence};
use crate::btf::{Composite, Types};
use crate::detector::Answer;
use crate::leaks::fingerprint;
use crate::model::{Frame, Stack, Tally};
use crate::{allocators, blame, progress};
use anyhow::{Context, Result, anyhow, bail, ensure};
use std::cmp::Reverse;
use std::fs;

/// Each count of an object takes one of the four debug registers.
const MOST_WATCHED: usize = 2;
/// As many as the module reads at once.
const MOST_SAMPLED: usize = 16;

/// The objects of one size from the stacks that have an id. A function may allocate several kinds.
struct Source<'a> {
    stack: &'a Stack,
    cache: Option<&'a str>,
    /// What each takes up, if any is live and all are alike.
    bytes: Option<u64>,
    live: Tally,
}

/// New objects from a stack, and the counts in them.
pub struct Subject {
    pub id: String,
    pub stack: Stack,
    pub type_name: String,
    /// The likeliest first.
    pub counts: Vec<Count>,
    /// The other counts of the struct.
    pub unwatched: Vec<String>,
    /// The words of a request that pick the objects.
    selection: String,
}

/// What the user has said of the objects.
pub struct Hints<'a> {
    pub type_name: Option<&'a str>,
    pub member: Option<&'a str>,
    /// A member of any type, whose reads are wanted too.
    pub used: Option<&'a str>,
}

/// The most memory first.
fn sources<'a>(usage: &'a Answer, id: &str) -> Result<Vec<Source<'a>>> {
    let has_id: Vec<_> = (usage.stacks.iter().map(|stack| fingerprint(stack) == id)).collect();
    let rows: Vec<_> = usage.usage.iter().filter(|row| has_id[row.stack]).collect();
    let Some(first) = rows.first() else {
        bail!(
            "the detector knows no stack with the id {id}; take one from `kmemleakctl check`, `report`, `growth` or `diagnose`, and keep the detector loaded in between"
        );
    };
    let mut sources: Vec<_> = (rows.iter())
        .filter(|row| ["slab", "large"].contains(&row.kind.as_str()))
        .map(|row| Source {
            stack: &usage.stacks[row.stack],
            cache: row.cache.as_deref(),
            bytes: (row.tally().bytes.checked_div(row.tally().count))
                .filter(|_| row.kind == "slab"),
            live: row.tally(),
        })
        .collect();
    ensure!(
        !sources.is_empty(),
        "{id} is memory of the kind {}, and only objects from kmalloc and slab caches can be watched",
        first.kind
    );
    sources.sort_by_key(|source| Reverse(source.live.bytes));
    Ok(sources)
}

/// Whether the kernel has merged other caches into this one, so that its name may be another's.
fn is_shared(cache: &str) -> bool {
    fs::read_to_string(format!("/sys/kernel/slab/{cache}/aliases"))
        .is_ok_and(|aliases| aliases.trim() != "0")
}

impl Source<'_> {
    fn infer<'t>(&self, types: &'t Types) -> Option<Composite<'t>> {
        // Some caches leave out the unused end of their struct.
        let is_near = |found: &Composite<'_>| {
            (self.bytes).is_none_or(|bytes| bytes < 2 * found.size() && found.size() < 2 * bytes)
        };
        let by_cache = (self.cache)
            .filter(|cache| !cache.contains("kmalloc") && !is_shared(cache))
            .and_then(|cache| types.named_like_cache(cache).find(is_near));
        let by_function = |(depth, frame): (usize, &Frame)| {
            let found = types.returned_by(&frame.function(), frame.module.is_some())?;
            let fits = match self.bytes {
                Some(bytes) if depth == 0 && found.is_open_ended() => found.size() <= bytes,
                Some(bytes) => found.fills(bytes),
                None => depth == 0,
            };
            fits.then_some(found)
        };
        by_cache.or_else(|| (blame::makers(self.stack).take(3).enumerate()).find_map(by_function))
    }

    /// Structs of the right size, first those whose names are most like the callers'.
    fn candidates(&self, types: &Types) -> Vec<String> {
        let callers = blame::makers(self.stack).take(3).map(Frame::function);
        let context: Vec<_> = callers.chain(self.cache.map(str::to_owned)).collect();
        let words: Vec<_> = context
            .iter()
            .flat_map(|name| likeness::words(name))
            .collect();
        let mut found = (self.bytes).map_or_else(Vec::new, |bytes| types.counted_that_fill(bytes));
        found.sort_by_cached_key(|found| {
            let name = found.name();
            let shared = likeness::words(&name).filter(|word| words.contains(word));
            (Reverse(shared.count()), Reverse(found.size()), name.clone())
        });
        let mut names: Vec<_> = found.iter().map(Composite::name).collect();
        names.dedup();
        names
    }

    /// Names the frames that the id depends on, so as to take in the stacks that differ beyond them.
    fn selection(&self, id: &str) -> String {
        // An object that is reused has no allocator's frames, and a new one has.
        let is_recycled = allocators::callers_of_recycler(&self.stack.frames).is_some();
        let (start, frames) = match is_recycled && self.bytes.is_some() {
            true => ("*<", allocators::skip(&self.stack.frames)),
            false => ("", &self.stack.frames[..]),
        };
        let is_enough = |&length: &usize| {
            let frames = frames[..length].to_vec();
            fingerprint(&Stack { site: None, frames }) == id
        };
        let length = (1..frames.len()).find(is_enough).unwrap_or(frames.len());
        let names: Vec<_> = (frames[..length].iter())
            .map(|frame| frame.symbol.as_deref().unwrap_or("?"))
            .map(|symbol| symbol.split_once('.').map_or(symbol, |(stem, _)| stem))
            .collect();
        let bytes = self.bytes.map(|bytes| format!(" bytes={bytes}"));
        format!(
            "stack={start}{}{}",
            names.join("<"),
            bytes.unwrap_or_default()
        )
    }
}

fn some_of(names: &[String]) -> String {
    const SHOWN: usize = 12;
    match names.split_at_checked(SHOWN) {
        Some((first, rest @ [_, ..])) => format!("{} and {} more", first.join(", "), rest.len()),
        _ => names.join(", "),
    }
}

/// The struct that the user has named, and the objects that it fits best.
fn named<'s, 't>(
    sources: &'s [Source<'s>],
    types: &'t Types,
    name: &str,
) -> Result<(&'s Source<'s>, Composite<'t>)> {
    let name = name.strip_prefix("struct ").unwrap_or(name);
    let found = types.composite(name).with_context(|| {
        format!("the kernel's BTF has no struct {name}; if it is a module's, load that first")
    })?;
    let is_inferred = |source: &&Source<'_>| {
        (source.infer(types)).is_some_and(|inferred| inferred.name() == name)
    };
    let has_room = |source: &&Source<'_>| source.bytes.is_none_or(|bytes| found.size() <= bytes);
    let tightest =
        || (sources.iter().filter(has_room)).min_by_key(|source| source.bytes.unwrap_or(u64::MAX));
    let source = sources.iter().find(is_inferred).or_else(tightest);
    let source = source.with_context(|| {
        format!(
            "struct {name} has {} bytes, and these objects only {}",
            found.size(),
            sources[0].bytes.unwrap_or(0)
        )
    })?;
    Ok((source, found))
}

/// The largest of the sources whose struct can be told.
fn inferred<'s, 't>(
    sources: &'s [Source<'s>],
    types: &'t Types,
) -> Result<(&'s Source<'s>, Composite<'t>)> {
    let mut known: Vec<_> = (sources.iter())
        .filter_map(|source| Some((source, source.infer(types)?)))
        .collect();
    known.sort_by_key(|(_, found)| found.counts().is_empty());
    let mut known = known.into_iter();
    let Some((source, found)) = known.next() else {
        let candidates = sources[0].candidates(types);
        return Err(match candidates.is_empty() {
            true => anyhow!("cannot tell which struct these objects are; give --type STRUCT"),
            false => anyhow!(
                "cannot tell which struct these objects are; give --type STRUCT. These have a count and the right size: {}",
                some_of(&candidates)
            ),
        });
    };
    let mut others: Vec<_> = (known.filter(|(_, other)| !other.counts().is_empty()))
        .map(|(_, other)| other.name())
        .filter(|name| *name != found.name())
        .collect();
    others.dedup();
    if !others.is_empty() {
        progress::note(&format!(
            "this id also stands for struct {}; to watch that, give --type",
            some_of(&others)
        ));
    }
    Ok((source, found))
}

impl Subject {
    /// `usage` is the answer to that request.
    pub fn find(
        usage: &Answer,
        id: &str,
        hints: &Hints<'_>,
        recorder: &mut Recorder<'_>,
    ) -> Result<Self> {
        let sources = sources(usage, id)?;
        let types = Types::of_running_kernel().context("cannot find the reference count")?;
        let (source, found) = match hints.type_name {
            Some(name) => named(&sources, &types, name)?,
            None => inferred(&sources, &types)?,
        };
        if let Some(member) = hints.used {
            return Self::for_uses(id, source, &found, member);
        }
        let (type_name, mut all) = (found.name(), found.counts());
        all.retain(|count| source.bytes.is_none_or(|bytes| count.offset < bytes));
        let members: Vec<_> = all.iter().map(|count| count.member.clone()).collect();
        let mut subject = Self {
            id: id.to_owned(),
            stack: source.stack.clone(),
            counts: match hints.member {
                None => all.into_iter().take(MOST_SAMPLED).collect(),
                Some(name) => (found.integers().into_iter())
                    .filter(|count| count.member == name)
                    .take(1)
                    .collect(),
            },
            type_name,
            unwatched: members,
            selection: source.selection(id),
        };
        let (name, members) = (&subject.type_name, some_of(&subject.unwatched));
        match (hints.member, subject.counts.len()) {
            (Some(member), 0) if members.is_empty() => {
                bail!("struct {name} has no member {member} that is an integer of 32 or 64 bits")
            }
            (Some(member), 0) => bail!(
                "struct {name} has no member {member} that is an integer of 32 or 64 bits; its counts are {members}"
            ),
            (None, 0) => bail!(
                "struct {name} has no reference count that can be watched, so its free may be what is missing, and --uses MEMBER shows who had it last; if it has one, give --count MEMBER, and if these are another struct, --type STRUCT"
            ),
            (_, 1) => {}
            _ => subject.keep_stuck_counts(recorder)?,
        }
        let is_watched = |member: &String| subject.counts.iter().any(|c| c.member == *member);
        subject.unwatched.retain(|member| !is_watched(member));
        Ok(subject)
    }

    fn for_uses(
        id: &str,
        source: &Source<'_>,
        found: &Composite<'_>,
        member: &str,
    ) -> Result<Self> {
        let offset = found.offset_of(member).with_context(|| {
            let names: Vec<_> = (found.fields().map(|field| field.name))
                .filter(|name| !name.is_empty())
                .collect();
            format!(
                "struct {} has no member {member}; it has {}",
                found.name(),
                some_of(&names)
            )
        })?;
        Ok(Self {
            id: id.to_owned(),
            stack: source.stack.clone(),
            type_name: found.name(),
            counts: vec![Count {
                member: member.into(),
                // A register watches four aligned bytes.
                offset: offset / 4 * 4,
                bias: 0,
                evidence: Evidence::None,
            }],
            unwatched: Vec::new(),
            selection: source.selection(id) + " reads=1",
        })
    }

    /// Of several counts, those that are above zero in most live objects are what keeps them.
    fn keep_stuck_counts(&mut self, recorder: &mut Recorder<'_>) -> Result<()> {
        let sample = recorder.ask(&self.request("sample"))?;
        let is_stuck = |count: &Count| {
            let (held, idle): (Vec<_>, Vec<_>) = (sample.watches.iter())
                .filter(|watch| watch.offset == count.offset)
                .partition(|watch| watch.first_value + count.bias > 0);
            held.len() > idle.len()
        };
        if self.counts.iter().any(is_stuck) {
            self.counts.retain(is_stuck);
        }
        let best = self.counts.first().map(|count| count.evidence);
        self.counts.retain(|count| Some(count.evidence) == best);
        self.counts.truncate(MOST_WATCHED);
        Ok(())
    }

    pub fn request(&self, verb: &str) -> String {
        let offsets = (self.counts.iter()).map(|count| format!("offset={}", count.offset));
        let offsets: Vec<_> = offsets.collect();
        format!("{verb} {} {}", self.selection, offsets.join(" "))
    }
}
