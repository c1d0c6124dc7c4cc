// SPDX-License-Identifier: GPL-2.0

//! The ways from one object back to what holds it, through the links that a search found.

use super::{End, Kind, Owner};
use crate::detector::{Answer, Link};
use crate::model::{Address, Object};
use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap};

/// The distance within which every holder counts. Beyond it, only the nearest do.
const NEAR: u32 = 3;

pub struct Way {
    pub end: End,
    pub distance: u32,
    /// From the end down.
    pub chain: Vec<Link>,
}

pub struct Graph<'a> {
    answer: &'a Answer,
    links_to: HashMap<Address, Vec<&'a Link>>,
    owners: HashMap<Address, Vec<&'a Owner>>,
}

/// The links from a descriptor to what it owns: a file, its private data, or a socket's `sock`.
fn links_from_descriptor(owner: &Owner) -> Vec<Link> {
    let Some(file) = owner.file else {
        return Vec::new();
    };
    let member = |object, structure: &str, member: &str, to, target: Option<&str>| Link {
        holder: "member".into(),
        object: Some(object),
        structure: Some(structure.into()),
        member: Some(member.into()),
        to,
        to_structure: target.map(Into::into),
        ..Link::default()
    };
    let data = owner.socket.unwrap_or(owner.object);
    let mut links = vec![
        Link {
            holder: "fd".into(),
            comm: owner.comm.clone(),
            pid: owner.pid,
            fd: owner.fd,
            to: file,
            to_structure: Some("file".into()),
            ..Link::default()
        },
        member(
            file,
            "file",
            "private_data",
            data,
            owner.socket.map(|_| "socket"),
        ),
        member(data, "socket", "sk", owner.object, Some("sock")),
    ];
    links.truncate(1 + (links.iter().take_while(|link| link.to != owner.object)).count());
    links
}

impl<'a> Graph<'a> {
    pub fn new(answer: &'a Answer) -> Self {
        let (mut links_to, mut owners) = (HashMap::<_, Vec<_>>::new(), HashMap::<_, Vec<_>>::new());
        for link in &answer.links {
            links_to.entry(link.to).or_default().push(link);
        }
        for owner in &answer.owners {
            owners.entry(owner.object).or_default().push(owner);
        }
        Self {
            answer,
            links_to,
            owners,
        }
    }

    /// A pointer counts for one, and a list for two, since most lists only keep track of objects.
    /// One into the middle of a per-CPU object was most likely to an earlier one, and counts for three.
    fn length(&self, link: &Link) -> u32 {
        let is_percpu = |object: &Object| object.kind.as_deref() == Some("percpu");
        match link.listed {
            true => 2,
            false if link.into > Some(0) && self.answer.object(link.to).is_some_and(is_percpu) => 3,
            false => 1,
        }
    }

    /// The shortest way to each end, nearest first.
    pub fn ways(&self, subject: Address) -> Vec<Way> {
        // For each object that has been reached: its distance, and its link towards the subject.
        let mut reached = HashMap::from([(subject, (0, None::<&Link>))]);
        let mut waiting = BinaryHeap::from([Reverse((0, subject))]);
        let mut ways = Vec::new();
        while let Some(Reverse((distance, object))) = waiting.pop() {
            if reached[&object].0 < distance {
                continue;
            }
            let rest: Vec<_> =
                std::iter::successors(reached[&object].1, |link| reached[&link.to].1).collect();
            let mut add = |end, distance, mut chain: Vec<Link>| {
                chain.extend(rest.iter().copied().cloned());
                ways.push(Way {
                    end,
                    distance,
                    chain,
                });
            };
            let owners = self.owners.get(&object).map_or(&[][..], Vec::as_slice);
            for owner in owners {
                if let Some(end) = End::of_owner(owner, self.answer) {
                    add(end, distance, links_from_descriptor(owner));
                }
            }
            if object != subject && !owners.is_empty() {
                continue;
            }
            for &link in self.links_to.get(&object).into_iter().flatten() {
                let distance = distance + self.length(link);
                match link.object {
                    None => add(End::of_root(link), distance, vec![link.clone()]),
                    Some(from) if reached.get(&from).is_none_or(|known| distance < known.0) => {
                        reached.insert(from, (distance, Some(link)));
                        waiting.push(Reverse((distance, from)));
                    }
                    Some(_) => {}
                }
            }
        }
        ways.retain(|way| way.end.pid != Some(std::process::id().into()));
        ways.sort_by_key(|way| way.distance);
        keep_nearest(ways)
    }
}

/// What is much farther than another holder of its sort most likely only passes by.
fn keep_nearest(mut ways: Vec<Way>) -> Vec<Way> {
    let nearest = |is_actionable| {
        let mut sort = (ways.iter()).filter(|way| way.end.kind.is_actionable() == is_actionable);
        sort.next().map_or(0, |way| way.distance)
    };
    let (actionable, other) = (nearest(true), nearest(false));
    let has_actionable = ways.iter().any(|way| way.end.kind.is_actionable());
    let other = if has_actionable {
        other.min(NEAR)
    } else {
        other
    };
    // A process's other descriptors often lead here too, by way of the nearest one's neighbours.
    let mut closest = HashMap::new();
    ways.retain(|way| {
        let limit = match way.end.kind {
            Kind::Other => other,
            kind if kind.is_actionable() => actionable.max(NEAR),
            _ => other.max(NEAR - 1),
        };
        way.distance <= limit
            && way.distance
                == *closest
                    .entry((way.end.pid, way.end.likeness()))
                    .or_insert(way.distance)
    });
    ways
}
