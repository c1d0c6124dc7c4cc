// SPDX-License-Identifier: GPL-2.0

//! What holds an object, in words that a person can act on.
//!
//! [`of_stacks`] and [`of_objects`] take several groups, such as one for each finding, and give a
//! [`Holding`] for each. All groups share one search of three to six passes over memory. Where that
//! finds nothing, the first two such groups get a shortest chain each, which takes one or two more.

mod end;
pub mod naming;
mod system;
mod ways;

pub use end::{End, Kind};

use crate::detector::{self, Answer, Link, Session};
use crate::leaks::fingerprint;
use crate::model::{Address, Object, Owner};
use anyhow::Result;
use serde::Serialize;
use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};
use ways::{Graph, Way};

/// The most objects that the detector takes in one search.
const MOST_SUBJECTS: usize = 12;
/// The most objects that stand for one group.
pub const SAMPLE: usize = 8;
/// From this distance on, a way back from an object often leads to a bystander.
const FAR: u32 = 5;

/// One holder, or several that are alike, such as the descriptors of the processes of one name.
#[derive(Clone, Debug, Serialize)]
pub struct Holder {
    /// Words that can follow "held by", and are safe to show.
    pub phrase: String,
    /// The nearest of them.
    #[serde(flatten)]
    pub end: End,
    /// Its open file, mount point or cgroup directory.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub path: Option<String>,
    /// How many there are, and all but the nearest.
    pub count: usize,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub alike: Vec<End>,
    /// How many of the objects that were asked about they hold.
    pub objects: usize,
    /// It is so many pointers away that it may have nothing to do with them.
    pub far: bool,
    /// From the nearest down to one of the objects.
    #[serde(skip)]
    pub chain: Vec<Link>,
}

/// What holds a group of objects.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Holding {
    /// The objects that were asked about and still exist. Pages and mappings are never among them.
    pub sampled: usize,
    /// Those of them that nothing points to.
    pub unreferenced: usize,
    /// Best first.
    pub holders: Vec<Holder>,
    /// The search could not follow every pointer, so there may be more.
    pub partial: bool,
}

impl Holding {
    /// The best holder, if a person can act on it and it is not in doubt.
    pub fn actionable(&self) -> Option<&Holder> {
        (self.holders.first()).filter(|holder| holder.end.kind.is_actionable() && !holder.far)
    }

    /// From the answer of a [`search`]. `shortest` is a chain to the first subject, or is empty.
    pub fn new(answer: &Answer, subjects: &[Address], shortest: &[Link]) -> Self {
        let graph = Graph::new(answer);
        let mut holding = Self {
            partial: answer.partial,
            ..Self::default()
        };
        let mut ways = Vec::new();
        for &subject in subjects
            .iter()
            .filter(|&&subject| answer.object(subject).is_some())
        {
            holding.sampled += 1;
            let found = graph.ways(subject);
            if (found.iter()).any(|way| way.end.kind == Kind::Leak && way.distance == 0) {
                holding.unreferenced += 1;
            } else {
                ways.extend(found.into_iter().map(|way| (subject, way)));
            }
        }
        if let Some((root, last)) = shortest.first().zip(shortest.last()) {
            // However long it is, no root is nearer.
            let way = Way {
                end: End::of_root(root),
                distance: (shortest.len() as u32).min(FAR - 1),
                chain: shortest.to_vec(),
            };
            ways.push((last.to, way));
        }
        holding.holders = fold(ways);
        holding
    }
}

/// Makes one holder of the ends that are alike, and ranks them.
fn fold(mut ways: Vec<(Address, Way)>) -> Vec<Holder> {
    ways.sort_by_key(|(_, way)| (way.distance, way.end.pid, way.end.fd));
    let mut places = HashMap::new();
    let mut groups: Vec<(Way, Vec<End>, HashSet<Address>)> = Vec::new();
    for (subject, way) in ways {
        let place = *places.entry(way.end.likeness()).or_insert(groups.len());
        match groups.get_mut(place) {
            None => groups.push((way, Vec::new(), HashSet::from([subject]))),
            Some((first, alike, subjects)) => {
                subjects.insert(subject);
                if way.end != first.end && !alike.contains(&way.end) {
                    alike.push(way.end);
                }
            }
        }
    }
    groups.sort_by_key(|(Way { end, distance, .. }, _, subjects)| {
        let rank = match end.kind {
            Kind::Other => 3,
            _ if *distance >= FAR => 2,
            kind => u8::from(!kind.is_actionable()),
        };
        (rank, Reverse(subjects.len()), *distance, end.kind)
    });
    let holder = |(way, alike, subjects): (Way, Vec<End>, HashSet<_>)| {
        let (path, far) = (way.end.path(), way.distance >= FAR);
        let mut phrase = way.end.phrase(path.as_deref());
        if !alike.is_empty() {
            phrase += &format!(", and {} more like it", alike.len());
        }
        Holder {
            phrase: if far {
                format!("{phrase}, though only from afar")
            } else {
                phrase
            },
            end: way.end,
            path,
            count: 1 + alike.len(),
            alike,
            objects: subjects.len(),
            far,
            chain: way.chain,
        }
    };
    groups.into_iter().map(holder).collect()
}

/// Gives an empty answer where the detector knows no such object.
fn ask_unless_gone(session: &mut Session<'_>, request: &str) -> Result<Answer> {
    session
        .ask(request)
        .or_else(|error| match detector::errno(&error) {
            Some(libc::ENOENT) => Ok(Answer::default()),
            _ => Err(error),
        })
}

/// Has the detector search back from the first twelve of `subjects`.
pub fn search(session: &mut Session<'_>, subjects: &[Address]) -> Result<Answer> {
    let words: Vec<_> = (subjects.iter().take(MOST_SUBJECTS).map(Address::to_string)).collect();
    match words.is_empty() {
        true => Ok(Answer::default()),
        false => ask_unless_gone(session, &format!("holders {}", words.join(" "))),
    }
}

/// The first item of each list, then the second of each, and so on.
fn in_turns<T: Copy>(lists: &[Vec<T>]) -> impl Iterator<Item = T> {
    let longest = lists.iter().map(Vec::len).max().unwrap_or(0);
    (0..longest).flat_map(move |turn| lists.iter().filter_map(move |list| list.get(turn).copied()))
}

/// For each group of fingerprints, some live objects of those stacks, earlier ones first. It does
/// not scan.
pub fn sample(session: &mut Session<'_>, groups: &[Vec<String>]) -> Result<Vec<Vec<Address>>> {
    /// A younger object may be on its way to being freed.
    const SETTLED_MS: u64 = 1000;

    let mut answer = session.ask(&format!("samples {SAMPLE}"))?;
    let is_judged = |object: &Object| !matches!(object.kind.as_deref(), Some("pages" | "ioremap"));
    answer.objects.retain(is_judged);
    (answer.objects).sort_by_key(|object| object.age_ms < Some(SETTLED_MS));
    let ids: Vec<_> = answer.stacks.iter().map(fingerprint).collect();
    let of_stack = |id: &String| {
        let objects = answer
            .objects
            .iter()
            .filter(|object| ids[object.stack] == *id);
        objects.map(|object| object.address).collect()
    };
    let of_group = |ids: &Vec<String>| {
        let lists: Vec<Vec<_>> = ids.iter().map(of_stack).collect();
        in_turns(&lists).take(SAMPLE).collect()
    };
    Ok(groups.iter().map(of_group).collect())
}

/// What holds each group of objects, given by their first addresses. Twelve objects are looked at
/// in all, so a few groups get better answers than many.
pub fn of_objects(session: &mut Session<'_>, groups: &[Vec<Address>]) -> Result<Vec<Holding>> {
    let subjects: Vec<_> = in_turns(groups).take(MOST_SUBJECTS).collect();
    let answer = search(session, &subjects)?;
    let mut chains = 0..2;
    let mut of_group = |group: &Vec<Address>| {
        let mut group = group.clone();
        group.retain(|&address| subjects.contains(&address) && answer.object(address).is_some());
        let holding = Holding::new(&answer, &group, &[]);
        let is_known = |holder: &Holder| holder.end.kind != Kind::Other && !holder.far;
        if holding.sampled == holding.unreferenced
            || holding.holders.iter().any(is_known)
            || chains.next().is_none()
        {
            return holding;
        }
        // The search's answer stands if there is no room for a chain.
        match session.ask(&format!("why {}", group[0])) {
            Ok(why) if why.objects.first().is_some_and(|object| !object.leaked) => {
                Holding::new(&answer, &group, &why.links)
            }
            _ => holding,
        }
    };
    Ok(groups.iter().map(&mut of_group).collect())
}

/// What holds the objects of each group of stacks, given by their fingerprints. Give all the stacks
/// of one finding, as some lead to a holder more directly than others; the first eight count.
pub fn of_stacks(session: &mut Session<'_>, groups: &[Vec<String>]) -> Result<Vec<Holding>> {
    let objects = sample(session, groups)?;
    of_objects(session, &objects)
}

#[cfg(test)]
mod tests;
