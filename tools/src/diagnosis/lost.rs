// SPDX-License-Identifier: GPL-2.0

//! Memory that a scan shows to be lost.

use super::finding::{Certainty, Finding, Kind, shell_word, size, trail};
use super::machine;
use crate::btf::{Composite, Types};
use crate::format::text::{clue, site};
use crate::growth::{Rising, Samples};
use crate::leaks::{Group, Report, Role, fingerprint};
use crate::model::{Object, Stack, Tally, cache_label, plural};
use crate::suspects::text::mention;
use crate::suspects::{Newer, Suspect, Suspects};
use crate::trend::growth_rate;
use crate::usage::module_of;
use std::cell::LazyCell;
use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap, HashSet};

/// How many other stacks, pointers or modules a sentence names.
const NAMED: usize = 3;

#[derive(Default)]
pub struct Lost {
    pub findings: Vec<Finding>,
    /// By fingerprint, the bytes that the findings account for.
    explained: HashMap<String, u64>,
    /// The fingerprints of all leaks, direct or not.
    leaks: HashSet<String>,
}

/// The groups of one role, put together by `key`. Each list keeps the report's order.
fn gather<'a>(
    report: &'a Report,
    role: Role,
    key: impl Fn(&'a Group) -> &'a str,
) -> BTreeMap<&'a str, Vec<&'a Group>> {
    let mut lists: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for group in report.groups.iter().filter(|group| group.role == role) {
        lists.entry(key(group)).or_default().push(group);
    }
    lists
}

fn own(groups: &[&Group]) -> Tally {
    groups.iter().map(|group| group.own).sum()
}

/// `groups` is not empty, and its first stands for them all.
fn of_groups(kind: Kind, bytes: u64, title: String, groups: &[&Group]) -> Finding {
    let mut finding = Finding::new(kind, Some(bytes), title);
    finding.locate(&groups[0].stack);
    finding.processes = groups.iter().flat_map(|group| &group.objects).collect();
    finding.cache = (groups[0].objects.first()).and_then(|object| object.cache.clone());
    finding
}

/// The name of its struct, if its cache or its call site shows one that has a reference count.
fn counted_type(types: &Types, stack: &Stack, object: &Object) -> Option<String> {
    let cache = (object.cache.as_deref())
        .filter(|cache| !object.cache_shared && !cache.contains("kmalloc"));
    let returned = crate::blame::maker(stack)
        .and_then(|maker| types.returned_by(&maker.function(), maker.module.is_some()));
    let is_near =
        |found: &Composite<'_>| object.size < 2 * found.size() && found.size() < 2 * object.size;
    let mut guesses = (cache
        .into_iter()
        .flat_map(|cache| types.named_like_cache(cache)))
    .chain(returned);
    let found = guesses.find(is_near)?;
    (!found.counts().is_empty()).then(|| found.name())
}

fn points_to(targets: impl Iterator<Item = String>) -> Option<String> {
    let targets: Vec<_> = targets.take(NAMED).collect();
    (!targets.is_empty()).then(|| format!("It points to {}.", targets.join(", ")))
}

/// For memory that bears no trace of a module. Those from elsewhere have had the least review.
fn outsiders() -> Option<String> {
    let modules = machine::read("/proc/modules");
    let names = machine::outside_modules(&modules);
    (!names.is_empty()).then(|| {
        format!(
            "Nothing ties it to a module. First rule out those from outside the kernel's tree: {}.",
            names.join(", ")
        )
    })
}

fn leak(id: &str, groups: &[&Group], types: Option<&Types>) -> Finding {
    let (own, holds) = (
        own(groups),
        groups.iter().map(|group| group.holds).sum::<Tally>(),
    );
    let bytes = own.bytes + holds.bytes;
    let Group {
        stack,
        objects,
        points_into,
        ..
    } = groups[0];
    let counted =
        (types.zip(objects.first())).and_then(|(types, object)| counted_type(types, stack, object));
    // A shared cache may have another struct's name.
    let origin = objects.first().and_then(|object| match &counted {
        Some(name) if object.cache_shared => Some(format!("struct {name}")),
        _ => object.origin(),
    });
    let mut title = format!(
        "{} has leaked: {}",
        size(bytes),
        plural(own.count, "object")
    );
    title.extend(origin.map(|origin| format!(" ({origin})")));
    title.extend((holds.count > 0).then(|| format!(", holding {} more", holds.count)));
    let mut finding = of_groups(Kind::Leak, bytes, title + ".", groups);
    finding.judge(
        Certainty::Certain,
        "nothing in the kernel points to this memory",
    );

    finding
        .details
        .extend(points_to(points_into.iter().map(clue)));
    if counted.as_deref() == Some("sk_buff") {
        let detail =
            "These are packets, so the fault is likely with the last code that was handed them.";
        finding.details.push(detail.into());
        finding.suggest(
            format!("kmemleakctl refs --uses head {id} -- sleep 30"),
            "shows who had them last, while the leak goes on",
        );
    } else if let Some(name) = &counted {
        finding.details.push(format!(
            "A struct {name} has a reference count, so the fault is likely with code that did not drop its reference."
        ));
        finding.suggest(
            format!("kmemleakctl refs {id} -- sleep 30"),
            "ranks the code whose references are not dropped, while the leak goes on",
        );
    }
    if counted.is_some()
        && points_into.is_empty()
        && stack.frames.iter().all(|frame| frame.module.is_none())
    {
        finding.details.extend(outsiders());
    }
    finding.suggest(
        "kmemleakctl report",
        &format!("shows it in full, under the id {id}"),
    );
    finding
}

fn left_by(module: &str, groups: &[&Group]) -> Finding {
    let own = own(groups);
    let title = format!(
        "The module {module} was unloaded, and left {} behind in {}.",
        size(own.bytes),
        plural(own.count, "object")
    );
    let mut finding = of_groups(Kind::LeftByModule, own.bytes, title, groups);
    let evidence = "something still points to them, but the code that would free them has gone";
    finding.judge(Certainty::Likely, evidence);

    finding.held = vec![groups[0].fingerprint.clone()];

    let mut others: BTreeMap<_, Tally> = BTreeMap::new();
    for group in groups
        .iter()
        .filter(|group| group.fingerprint != groups[0].fingerprint)
    {
        *others.entry(trail(&group.stack)).or_default() += group.own;
    }
    let mut others = Vec::from_iter(others);
    others.sort_by_key(|(_, own)| Reverse(own.bytes));
    finding.details.extend(
        (others.iter().take(NAMED)).map(|(trail, own)| {
            format!("It also left {} from {trail}.", plural(own.count, "object"))
        }),
    );
    finding.suggest(
        format!("kmemleakctl module {}", shell_word(module)),
        "lists all that it left at its last unloading",
    );
    finding.suggest(
        format!("kmemleakctl why --all {}", groups[0].fingerprint),
        "shows the pointers that keep it",
    );
    finding
}

fn pages(group: &Suspect) -> Finding {
    let title = format!(
        "{} of pages seems to be lost, in {}.",
        size(group.own.bytes),
        plural(group.own.count, "allocation")
    );
    let mut finding = Finding::new(Kind::LostPages, Some(group.own.bytes), title);
    group.stack.iter().for_each(|stack| finding.locate(stack));
    let evidence =
        "nothing refers to them by address, descriptor or frame number, though a device might";
    finding.judge(Certainty::Likely, evidence);
    let purpose = format!("shows them in full, under the id {}", group.fingerprint);
    finding.suggest("kmemleakctl report --pages", &purpose);
    finding
}

/// `like` is a leak of the same shape.
fn older(group: &Suspect, like: Option<&Newer>) -> Finding {
    let origin = (group.cache.as_ref()).map_or(group.kind.clone(), |cache| {
        cache_label(cache, group.cache_shared)
    });
    let title = format!(
        "{} seems to have leaked before the detector was loaded: {} ({origin}).",
        size(group.total_bytes()),
        plural(group.own.count, "object")
    );
    let mut finding = Finding::new(Kind::Older, Some(group.total_bytes()), title);
    group.stack.iter().for_each(|stack| finding.locate(stack));
    (finding.id, finding.cache) = (Some(group.fingerprint.clone()), group.cache.clone());
    finding.judge(
        Certainty::Likely,
        "nothing points to them, and they are more than booting leaves",
    );
    finding
        .details
        .extend(points_to(group.symbols.iter().map(mention)));
    if let Some(newer) = like {
        (finding.details).push(format!(
            "Newer leaks of the same shape come from {}.",
            site(&newer.stack)
        ));
    } else if group.stack.is_none() {
        finding.details.push(
            "They have no backtrace, and none like them has leaked since. The next one will have its backtrace, if the detector is loaded by then.".into(),
        );
        if group
            .symbols
            .iter()
            .all(|mention| mention.target.module.is_none())
        {
            finding.details.extend(outsiders());
        }
    }
    finding
        .contents
        .extend(Some(group.text.clone()).filter(|text| !text.is_empty()));
    let purpose = "shows them, with the backtraces of newer leaks of the same shape";
    finding.suggest("kmemleakctl report --older", purpose);
    finding
}

/// Makes a leak stand for the older objects of its shape too.
fn extend_back(leak: &mut Finding, older: Finding, group: &Suspect) {
    let bytes = leak.bytes.unwrap_or(0) + group.own.bytes;
    leak.details.insert(0, format!(
        "Of that, {} in {} is older than the detector. Those have no backtrace, but are unreferenced and of the same shape.",
        size(group.own.bytes),
        plural(group.own.count, "object")
    ));
    leak.title = format!(
        "{} has leaked, before the detector was loaded and since ({}).",
        size(bytes),
        group.cache.as_ref().unwrap_or(&group.kind)
    );
    leak.bytes = Some(bytes);
    leak.contents.extend(older.contents);
    // The last step is a report, and this one has more.
    leak.next.pop();
    leak.next.extend(older.next);
}

/// Gives a finding the samples of its stack, and the rate if they rise. `own` is the part of its
/// bytes that is from that stack: what those objects hold grows with them.
fn time(finding: &mut Finding, samples: &Samples, own: u64) {
    let Some(stack) = &finding.stack else { return };
    let name = |stack: &Stack| stack.site.as_ref().map(|site| site.symbol.clone());
    let series = samples
        .bytes_of(|other| name(other) == name(stack) && Some(fingerprint(other)) == finding.id);
    let scale = finding.bytes.unwrap_or(own) as f64 / own.max(1) as f64;
    finding.bytes_per_second = growth_rate(&samples.times, &series).map(|rate| rate * scale);
    finding.samples = (series.iter().map(|bytes| (*bytes as f64 * scale) as u64)).collect();
}

/// The groups that no other holds. Pages from several calls in one function are one group.
fn causes(suspects: &Suspects) -> Vec<Suspect> {
    let mut causes: Vec<Suspect> = Vec::new();
    for group in (suspects.groups.iter()).filter(|group| group.held_by.is_none()) {
        let is_same =
            |other: &&mut Suspect| other.is_pages() && other.fingerprint == group.fingerprint;
        match causes.iter_mut().find(is_same) {
            Some(same) => same.own += group.own,
            None => causes.push(group.clone()),
        }
    }
    causes
}

impl Lost {
    pub fn add_report(&mut self, report: &Report, samples: &Samples) {
        for group in &report.groups {
            if group.role != Role::Referenced {
                self.leaks.insert(group.fingerprint.clone());
            }
            *self.explained.entry(group.fingerprint.clone()).or_default() += group.own.bytes;
        }
        let leaks = gather(report, Role::Direct, |group| &group.fingerprint);
        let types = LazyCell::new(|| Types::of_running_kernel().ok());
        let leaks = leaks
            .iter()
            .map(|(id, groups)| (leak(id, groups, types.as_ref()), groups));
        let left = gather(report, Role::Referenced, |group| module_of(&group.stack));
        let left = left
            .iter()
            .map(|(name, groups)| (left_by(name, groups), groups));
        for (mut finding, groups) in leaks.chain(left) {
            let own = self.explained[&groups[0].fingerprint];
            time(&mut finding, samples, own);
            self.findings.push(finding);
        }
    }

    /// After the report, whose leaks the older objects may be like.
    pub fn add_suspects(&mut self, suspects: &Suspects, samples: &Samples, rising: &[Rising]) {
        for group in &suspects.groups {
            *self.explained.entry(group.fingerprint.clone()).or_default() += group.own.bytes;
        }
        for group in &causes(suspects) {
            if group.is_pages() {
                let mut finding = pages(group);
                time(&mut finding, samples, group.own.bytes);
                (rising
                    .iter()
                    .filter(|entry| entry.fingerprint == group.fingerprint))
                .for_each(|entry| finding.processes.join(&entry.processes));
                self.findings.push(finding);
                continue;
            }
            // The search for suspects may take an object that was on the move for a leak.
            let like = (group.newer.iter()).find(|newer| self.leaks.contains(&newer.fingerprint));
            let id = like.map(|newer| &newer.fingerprint);
            let is_like = |leak: &&mut Finding| leak.kind == Kind::Leak && leak.id.as_ref() == id;
            match self.findings.iter_mut().find(is_like) {
                Some(leak) => extend_back(leak, older(group, like), group),
                None => self.findings.push(older(group, like)),
            }
        }
    }

    /// Whether at least half of what the stack gained has been found lost.
    pub fn explains(&self, rising: &Rising) -> bool {
        let rise = rising.live.bytes.saturating_sub(rising.samples[0]);
        (self.explained.get(&rising.fingerprint)).is_some_and(|lost| 2 * lost >= rise)
    }
}
