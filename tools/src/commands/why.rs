// SPDX-License-Identifier: GPL-2.0

//! `kmemleakctl why`.

use crate::btf::Types;
use crate::detector::{self, Answer, Detector, Link, Session};
use crate::format::text::{self, Style};
use crate::format::{json, put};
use crate::holders::naming::Namer;
use crate::holders::{self, End, Holder, Holding};
use crate::leaks::fingerprint;
use crate::model::{Address, Object, Stack, cache_label, demangle, plural};
use crate::output::{Format, OutputOptions};
use crate::symbols::SymbolOptions;
use crate::{escape, progress};
use anyhow::{Context, Result, bail};
use serde::Serialize;
use std::collections::{HashMap, HashSet};

const SCANNING: &str = "scanning kernel memory";

#[derive(clap::Args)]
#[group(skip)]
pub struct Options {
    /// Any address within the object, in hexadecimal, or the id of a leak or of a growing stack
    #[arg(value_name = "ADDR|ID", value_parser = Subject::parse)]
    subject: Subject,
    /// List every distinct holder, with those that can be acted on first
    #[arg(short, long)]
    all: bool,
    #[command(flatten)]
    output: OutputOptions,
    #[command(flatten)]
    symbols: SymbolOptions,
}

/// Sixteen digits without `0x` may be an address or an id.
#[derive(Clone)]
struct Subject {
    address: Address,
    id: Option<String>,
}

impl Subject {
    fn parse(text: &str) -> Result<Self, &'static str> {
        let is_id = text.len() == 16 && text.bytes().all(|byte| byte.is_ascii_hexdigit());
        Ok(Self {
            address: Address::parse(text).ok_or(
                "give a hexadecimal address, such as 0xffff888004a3c000, or an id, such as 5f0c1d9be2a47c36",
            )?,
            id: is_id.then(|| text.to_ascii_lowercase()),
        })
    }
}

/// Names the place where a pointer is stored.
pub fn holder(link: &Link) -> String {
    let offset = link
        .offset
        .filter(|offset| *offset > 0)
        .map(|offset| format!("+{offset:#x}"))
        .unwrap_or_default();
    let module = link
        .module
        .as_ref()
        .map(|module| format!(" [{module}]"))
        .unwrap_or_default();
    let variable = link
        .symbol
        .as_ref()
        .map(|symbol| format!("{}{offset}{module}", demangle(symbol)));
    let (at, object) = (link.at.unwrap_or_default(), link.object.unwrap_or_default());
    let (pfn, cpu) = (link.pfn.unwrap_or(0), link.cpu.unwrap_or(0));
    escape::line(&match (link.holder.as_str(), variable) {
        ("object", _) => format!("offset {} of {object}", link.offset.unwrap_or(0)),
        ("symbol", Some(variable)) => format!("the variable {variable}"),
        ("percpu", Some(variable)) => format!("the per-CPU variable {variable} of CPU {cpu}"),
        ("percpu", None) => format!("per-CPU memory of CPU {cpu}, at {at}"),
        ("stack", _) => format!(
            "the stack of task {}, pid {}",
            escape::quoted(link.comm.as_deref().unwrap_or("")),
            link.pid.unwrap_or(0)
        ),
        ("cache", _) => format!(
            "offset {} of {object}, an untracked object of the cache {}",
            link.offset.unwrap_or(0),
            cache_label(link.cache.as_deref().unwrap_or("?"), link.cache_shared)
        ),
        ("fd", _) => format!(
            "fd {} of process {}, pid {}",
            link.fd.unwrap_or(0),
            escape::quoted(link.comm.as_deref().unwrap_or("")),
            link.pid.unwrap_or(0)
        ),
        ("member", _) => object.to_string(),
        ("struct_page", _) => format!("the struct page of frame {pfn:#x}"),
        ("page", _) => format!("the page in frame {pfn:#x}, at {at}"),
        ("annotation", _) => "nothing: it was cleared, or declared not to be a leak".into(),
        (other, _) => format!("{other} memory at {at}"),
    })
}

/// `struct file, member f_inode, which points to a struct inode`
fn types_of(link: &Link) -> Option<String> {
    let perhaps = if link.guessed { "probably " } else { "" };
    let parts = [
        (link.structure.as_ref()).map(|name| format!("{perhaps}struct {name}")),
        (link.member.as_ref()).map(|path| format!("member {path}")),
        link.listed.then(|| "by way of a list".into()),
        (link.to_structure.as_ref()).map(|name| format!("to a struct {name}")),
    ];
    let parts: Vec<_> = parts.into_iter().flatten().collect();
    (!parts.is_empty()).then(|| escape::line(&parts.join(", ")))
}

/// The links to show, each with the number that are left out before it. With `is_chain`, only the
/// ends of a long run of like ones are shown.
fn abridged(links: &[Link], is_chain: bool) -> impl Iterator<Item = (&Link, usize)> {
    const LONGEST_RUN: usize = 4;
    let are_alike = move |one: &Link, next: &Link| {
        is_chain && one.holder == "object" && next.holder == "object" && one.offset == next.offset
    };
    links.chunk_by(are_alike).flat_map(|run| match run {
        [first, middle @ .., last] if run.len() > LONGEST_RUN => {
            vec![(first, 0), (last, middle.len())]
        }
        _ => run.iter().map(|link| (link, 0)).collect(),
    })
}

/// All that is shown.
struct Explanation {
    /// Its first object is the subject. After those of its links come those of the holders' chains.
    answer: Answer,
    id: Option<String>,
    /// The subject's type, and whether that is a guess.
    structure: Option<(String, bool)>,
    /// The members that its pointers into modules are, by offset.
    members: HashMap<u64, String>,
    holding: Option<Holding>,
    all: bool,
}

impl Explanation {
    fn subject(&self) -> &Object {
        &self.answer.objects[0]
    }

    fn holders(&self) -> impl Iterator<Item = &Holder> {
        self.holding.iter().flat_map(|holding| &holding.holders)
    }

    /// Adds the holders that a search found. Without `--all`, only one that says more than the chain.
    fn add_holders(&mut self, found: Answer, subjects: &[Address]) {
        let mut holding = Holding::new(&found, subjects, &self.answer.links);
        if !self.all {
            let best = holding.actionable().cloned();
            holding.holders = best.into_iter().collect();
        }
        let links = holding.holders.iter().flat_map(|holder| &holder.chain);
        let named: HashSet<_> = links
            .flat_map(|link| [link.object, Some(link.to)])
            .flatten()
            .collect();
        for object in found.objects {
            if named.contains(&object.address) && self.answer.object(object.address).is_none() {
                let stack = self.answer.stacks.len();
                self.answer.stacks.push(found.stacks[object.stack].clone());
                self.answer.objects.push(Object { stack, ..object });
            }
        }
        self.holding = Some(holding);
    }

    fn name_types(&mut self, types: &Types) {
        let mut links = std::mem::take(&mut self.answer.links);
        let (answer, subject) = (&self.answer, &self.answer.objects[0]);
        let namer = Namer { types, answer };
        // A leak's links are no chain.
        let length = if subject.leaked { 1 } else { usize::MAX };
        links.chunks_mut(length).for_each(|chain| namer.name(chain));
        for holder in self
            .holding
            .iter_mut()
            .flat_map(|holding| &mut holding.holders)
        {
            namer.name(&mut holder.chain);
        }
        if let Some(view) = namer.of_object(subject) {
            self.structure = Some((view.layout.name(), view.is_guess));
            self.members = (subject.points_into.iter())
                .filter_map(|clue| Some((clue.at, view.pointer_at(clue.at)?.path)))
                .collect();
        }
        self.answer.links = links;
    }

    fn render(&self, style: Style) -> String {
        let (answer, subject) = (&self.answer, self.subject());
        let mut out = String::new();
        let verdict = match (subject.leaked, answer.links.is_empty()) {
            (true, true) => "It is leaked, and no other leak points to it.",
            (true, false) => "It is leaked. These leaked objects point to it:",
            (false, true) => {
                "No scan judges this kind of memory, so nothing is known of pointers to it."
            }
            (false, false) => "It is referenced, through this chain:",
        };
        put!(
            out,
            "{} was allocated at",
            style.bold(&text::object(subject))
        );
        text::frames(
            &mut out,
            "    ",
            answer.stacks[subject.stack].callers(),
            style,
        );
        if let Some((name, is_guess)) = &self.structure {
            let perhaps = if *is_guess { "probably " } else { "" };
            put!(out, "It is {perhaps}a struct {}.", escape::line(name));
        }
        for clue in &subject.points_into {
            let member =
                (self.members.get(&clue.at)).map(|path| format!(" ({})", escape::line(path)));
            put!(
                out,
                "At offset {}{} it points into a module: {}",
                clue.at,
                member.unwrap_or_default(),
                style.bold(&text::clue(clue))
            );
        }
        put!(out, "\n{}", style.bold(verdict));

        let objects: HashMap<_, _> =
            (answer.objects.iter().map(|object| (object.address, object))).collect();
        let describe = |address: Address| match objects.get(&address) {
            Some(object) => format!(
                "{}, from {}",
                text::object(object),
                text::site(&answer.stacks[object.stack])
            ),
            None => address.to_string(),
        };
        let chain = |out: &mut String, links: &[Link]| {
            for (link, skipped) in abridged(links, !subject.leaked) {
                if skipped > 0 {
                    put!(out, "  ... {skipped} more links like that, as in a list");
                }
                let types = types_of(link)
                    .map(|types| format!("\n    ({types})"))
                    .unwrap_or_default();
                match link.object.filter(|_| subject.leaked) {
                    Some(source) => put!(
                        out,
                        "  offset {} of {}{types}",
                        link.offset.unwrap_or(0),
                        describe(source)
                    ),
                    None => put!(
                        out,
                        "  {}{types}\n    -> {}",
                        holder(link),
                        describe(link.to)
                    ),
                }
            }
        };
        chain(&mut out, &answer.links);

        let Some(holding) = &self.holding else {
            return out;
        };
        for found in self.holders() {
            let share = match holding.sampled {
                ..=1 => String::new(),
                sampled => format!(" ({} of the {sampled} objects looked at)", found.objects),
            };
            let lead = if self.all { "Held" } else { "It is also held" };
            put!(
                out,
                "\n{}{share}",
                style.bold(&format!("{lead} by {}", found.phrase))
            );
            let first = found.chain.first().and_then(|link| link.object);
            if let Some(first) = first.filter(|_| found.end.kind.is_actionable()) {
                put!(out, "    -> {}", describe(first));
            }
            chain(&mut out, &found.chain);
        }
        if self.all {
            let more = if holding.partial {
                " Not every pointer could be followed, so there may be more."
            } else {
                ""
            };
            put!(
                out,
                "\n{}. A pointer need not be a counted reference.{more}",
                plural(holding.holders.len() as u64, "distinct holder")
            );
        } else if !holding.holders.is_empty() {
            put!(out, "\n`--all` lists every holder.");
        }
        out
    }

    fn render_json(&self) -> String {
        #[derive(Serialize)]
        struct Entry<'a> {
            #[serde(flatten)]
            object: &'a Object,
            #[serde(flatten)]
            stack: &'a Stack,
        }
        #[derive(Serialize)]
        struct Chained<'a> {
            #[serde(flatten)]
            holder: &'a Holder,
            links: &'a [Link],
        }
        #[derive(Serialize)]
        struct Body<'a> {
            address: Address,
            leaked: bool,
            links: &'a [Link],
            objects: Vec<Entry<'a>>,
            #[serde(skip_serializing_if = "Option::is_none")]
            fingerprint: Option<&'a str>,
            #[serde(skip_serializing_if = "Option::is_none")]
            structure: Option<&'a str>,
            #[serde(skip_serializing_if = "std::ops::Not::not")]
            guessed: bool,
            holders: Vec<Chained<'a>>,
            sampled: usize,
            partial: bool,
        }
        let answer = &self.answer;
        let objects = answer.objects.iter().map(|object| Entry {
            object,
            stack: &answer.stacks[object.stack],
        });
        let holders = self.holders().map(|holder| Chained {
            holder,
            links: &holder.chain,
        });
        let (structure, holding) = (self.structure.as_ref(), self.holding.as_ref());
        json::document(
            "kmemleakctl-why",
            Body {
                address: self.subject().address,
                leaked: self.subject().leaked,
                links: &answer.links,
                objects: objects.collect(),
                fingerprint: self.id.as_deref(),
                structure: structure.map(|(name, _)| name.as_str()),
                guessed: structure.is_some_and(|&(_, is_guess)| is_guess),
                holders: holders.collect(),
                sampled: holding.map_or(1, |holding| holding.sampled),
                partial: holding.is_some_and(|holding| holding.partial),
            },
        )
    }
}

/// The detector's answer for the first of `addresses` that is in a tracked object.
fn ask_why(session: &mut Session<'_>, addresses: &[Address]) -> Result<Option<Answer>> {
    for address in addresses {
        match progress::during(SCANNING, || session.ask(&format!("why {address}"))) {
            Err(error) if detector::errno(&error) == Some(libc::ENOENT) => {}
            answer => return answer.map(Some),
        }
    }
    Ok(None)
}

/// Some objects of the stacks with this id: leaked ones, if there are any.
fn objects_of(session: &mut Session<'_>, id: &str) -> Result<Vec<Address>> {
    let live = holders::sample(session, &[vec![id.into()]])?.concat();
    if live.is_empty() {
        return Ok(live);
    }
    let leaks = progress::during(SCANNING, || session.ask("audit"))?;
    let has_id: Vec<_> = (leaks.stacks.iter().map(|stack| fingerprint(stack) == id)).collect();
    let leaked = leaks.objects.iter().filter(|object| has_id[object.stack]);
    let leaked: Vec<_> = leaked
        .map(|object| object.address)
        .take(holders::SAMPLE)
        .collect();
    Ok(if leaked.is_empty() { live } else { leaked })
}

fn explain(session: &mut Session<'_>, options: &Options) -> Result<Explanation> {
    let Subject { address, id } = &options.subject;
    let (answer, mut subjects, id) = match (ask_why(session, &[*address])?, id) {
        (Some(answer), _) => (answer, Vec::new(), None),
        (None, None) => bail!(
            "no tracked object contains {address}: it was freed, is older than the detector, or is a page; take an address from `kmemleakctl report` or `kmemleakctl top -a`"
        ),
        (None, Some(id)) => {
            let subjects = objects_of(session, id)?;
            let answer = ask_why(session, &subjects)?.with_context(|| format!(
                "no tracked object contains {address}, and none has the id {id}: they were freed, or are pages or mappings, to which no pointers are followed; take an id from `kmemleakctl report` or `kmemleakctl growth`"
            ))?;
            (answer, subjects, Some(id.clone()))
        }
    };
    let subject = (answer.objects.first()).context("the detector named no object")?;
    if subjects.is_empty() {
        subjects.push(subject.address);
    }
    let root = answer.links.first().filter(|_| !subject.leaked);
    let wants_more =
        root.is_some_and(|root| options.all || !End::of_root(root).kind.is_actionable());
    let mut explanation = Explanation {
        answer,
        id,
        structure: None,
        members: HashMap::new(),
        holding: None,
        all: options.all,
    };
    if wants_more {
        match progress::during("looking for other holders", || {
            holders::search(session, &subjects)
        }) {
            Ok(found) => explanation.add_holders(found, &subjects),
            Err(error) if options.all => return Err(error),
            Err(error) => progress::warning(&format!("cannot look for other holders: {error:#}")),
        }
    }
    Ok(explanation)
}

pub fn run(options: &Options) -> Result<()> {
    let output = options
        .output
        .prepare(&[Format::Text, Format::Json], &options.symbols.debug_info)?;
    let detector = Detector::open()?;
    let mut symbolizer = options.symbols.for_running(&detector)?;
    let mut explanation = explain(&mut detector.session()?, options)?;
    symbolizer.resolve(&mut explanation.answer.stacks);
    match Types::of_running_kernel() {
        Ok(types) => explanation.name_types(&types),
        Err(error) => progress::note(&format!("no types are named, as {error:#}")),
    }
    output.emit(|format, colour| match format {
        Format::Json => explanation.render_json(),
        _ => explanation.render(Style {
            colour,
            verbose: false,
        }),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn long_run_of_like_links_is_shown_by_its_ends() {
        let link = |(to, offset): (u64, u64)| serde_json::json!({"holder": "object", "to": format!("{to:x}"), "offset": offset});
        let links = (0..).zip([0, 8, 8, 8, 8, 8, 8, 16]).map(link).collect();
        let links: Vec<Link> = serde_json::from_value(links).unwrap();
        let shown = |is_chain| {
            Vec::from_iter(abridged(&links, is_chain).map(|(link, skipped)| (link.to.0, skipped)))
        };
        assert_eq!(shown(true), [(0, 0), (1, 0), (6, 4), (7, 0)]);
        assert_eq!(shown(false).len(), 8);
    }
}
