// SPDX-License-Identifier: GPL-2.0

//! The search for all that holds some objects, the *subjects*.
//!
//! A shortest chain from a root is often only a global list, and ends at the first object that is
//! older than the detector. This goes the other way: one pass finds what points to the subjects,
//! the next what points to that, and so on, through slab objects that are not tracked too. A way
//! ends at a root or at an object that has an [`Owner`].
//!
//! Nearly everything is within a few pointers of everything else. So the search leaves out the
//! pointers that say little: those between neighbours, and those to an object from all its members.

use kernel::prelude::*;
use kernel::sync::new_mutex;
use pin_init::stack_pin_init;

use super::contents::Reader;
use super::explain::Step;
use super::owners::{self, Owner};
use super::pass::{self, Options, Pass, Whites};
use super::places::{Likeness, Place, Places};
use super::survey::Survey;
use super::table::Table;
use super::vmap;
use crate::budget::{self, Claim};
use crate::engine::mark::{Found, List as _};
use crate::engine::ranges::{self, Span};
use crate::engine::request::Subjects;
use crate::engine::ties::{self, Tie};
use crate::store::{Marking, Object};
use crate::sys::private::List;
use crate::sys::read::peek;
use crate::sys::slab::Cache;
use crate::sys::sort::sort_by_key;
use crate::sys::{memory, task};

/// The passes that are made for any subject, and for one that has no owner by then.
const FEWEST_PASSES: usize = 3;
const MOST_PASSES: usize = 6;

/// What a search found.
pub(crate) struct Holding<'a> {
    /// The subjects, and then the tracked objects that the steps are stored in.
    pub(crate) objects: List<Object<'a>>,
    pub(crate) steps: List<Step<'a>>,
    /// Each with the address of what it owns.
    pub(crate) owners: List<(usize, Owner)>,
    pub(crate) is_partial: bool,
    pub(crate) claim: Claim,
}

/// A bit for each subject.
type Set = u16;
const _: () = assert!(Subjects::MOST <= Set::BITS as usize);

/// A subject, or an object that leads to one.
struct Node<'a> {
    span: Span,
    object: Option<Object<'a>>,
    leads_to: Set,
    /// The cache of a list's members, if it was found as the head of that list.
    members: Option<usize>,
    /// No root has led to it in any pass since it was found.
    is_white: bool,
    has_owner: bool,
}

/// A step, and the indices of the nodes at its ends.
struct Edge<'a> {
    step: Step<'a>,
    from: Option<usize>,
    to: usize,
}

/// A node whose referrers a pass looks for.
struct Target {
    span: Span,
    node: usize,
}

impl AsRef<Span> for Target {
    fn as_ref(&self) -> &Span {
        &self.span
    }
}

/// A pointer to a node.
#[derive(Clone, Copy)]
struct Hit {
    found: Found,
    to: usize,
    /// The index of those that are like it. The link of a list has none.
    crowd: Option<usize>,
}

/// What the CPUs of a pass have found.
struct Catch {
    hits: List<Hit>,
    /// How many pointers there are to a node from places of one likeness.
    crowds: Table<3, usize>,
    room: usize,
    is_partial: bool,
}

impl Catch {
    /// With more pointers than this from one kind of place, an object is something that they share,
    /// as a directory is to its files. None of them is likely to answer for what it holds in turn.
    const CROWD: usize = 32;
    /// Of such pointers to a subject, this many are followed all the same.
    const SAMPLE: usize = 128;

    fn add(&mut self, found: Found, to: usize, likeness: Option<Likeness>, is_subject: bool) {
        let mut crowd = None;
        if let Some(Likeness { origin, offset }) = likeness {
            crowd = self.crowds.find_or_add([to, origin, offset], 0);
            let Some(count) = crowd.map(|index| &mut self.crowds[index]) else {
                self.is_partial = true;
                return;
            };
            *count += 1;
            if *count
                > if is_subject {
                    Self::SAMPLE
                } else {
                    Self::CROWD
                }
            {
                self.is_partial |= is_subject;
                return;
            }
        }
        self.is_partial |=
            self.hits.len() >= self.room || self.hits.add(Hit { found, to, crowd }).is_err();
    }
}

struct Search<'a> {
    walk: &'a Marking<'a>,
    places: Places<'a>,
    /// By address. The subjects come first.
    nodes: Table<1, Node<'a>>,
    subjects: usize,
    edges: List<Edge<'a>>,
    owners: List<(usize, Owner)>,
    /// The most nodes, edges and owners, and the most hits of one pass.
    room: usize,
    is_partial: bool,
}

/// Makes at most [`MOST_PASSES`].
#[inline(never)]
pub(super) fn search<'a>(
    walk: &'a Marking<'a>,
    subjects: &[Object<'a>],
    options: Options<'_>,
) -> Result<Holding<'a>> {
    /// What a pointer takes here and in the answer, in lists that have just doubled.
    const BYTES_EACH: usize = 1536;
    const MOST_BYTES: usize = 32 << 20;

    let claim = Claim::up_to(budget::eighth().min(MOST_BYTES));
    let room = claim.bytes() / BYTES_EACH;
    let mut search = Search {
        walk,
        places: Places::new(walk)?,
        nodes: Table::new(room)?,
        subjects: 0,
        edges: List::new(),
        owners: List::new(),
        room,
        is_partial: false,
    };
    for (bit, &object) in (0..Set::BITS).zip(subjects) {
        let index = (search.node(object.span(), Some(object))).ok_or(ENOMEM)?;
        search.nodes[index].leads_to |= 1 << bit;
    }
    search.subjects = search.nodes.len();

    let mut first = 0;
    for passes in 0..MOST_PASSES {
        let targets = search.targets(first, passes >= FEWEST_PASSES)?;
        if targets.is_empty() {
            break;
        }
        first = search.nodes.len();
        search.step_back(&targets, options)?;
        search.find_owners(if passes == 0 { 0 } else { first })?;
    }
    search.conclude(claim)
}

impl<'a> Search<'a> {
    /// The index of the node for an object, which may be new.
    fn node(&mut self, span: Span, object: Option<Object<'a>>) -> Option<usize> {
        let node = Node {
            span,
            object,
            leads_to: 0,
            members: None,
            is_white: object.is_some(),
            has_owner: false,
        };
        self.nodes.find_or_add([span.start], node)
    }

    /// The nodes from `first` on at which no way ends. With `is_sparing`, only those that lead to a
    /// subject for which no owner is known.
    fn targets(&self, first: usize, is_sparing: bool) -> Result<List<Target>> {
        let settled = (self.nodes.iter())
            .filter(|node| is_sparing && node.has_owner)
            .fold(0, |settled, node| settled | node.leads_to);
        let mut targets = List::new();
        for (index, node) in self.nodes.iter().enumerate().skip(first) {
            if first == 0 || !node.has_owner && !node.is_white && node.leads_to & !settled != 0 {
                let span = node.span;
                targets.add(Target { span, node: index })?;
            }
        }
        sort_by_key(&mut targets, |target| target.span);
        Ok(targets)
    }

    /// Adds what points to `targets`, by one pass.
    #[inline(never)]
    fn step_back(&mut self, targets: &[Target], options: Options<'_>) -> Result {
        let catch = Catch {
            hits: List::new(),
            crowds: Table::new(self.room)?,
            room: self.room,
            is_partial: false,
        };
        stack_pin_init!(let catch = new_mutex!(catch));
        let mut heads = List::new();
        let tap = |survey: &Survey<'_>, words: &[Found]| {
            for &found in words {
                let Some(target) = ranges::find(targets, found.word).map(|index| &targets[index])
                else {
                    continue;
                };
                if let Some(likeness) = self.sort_out(survey, found, target) {
                    (catch.lock()).add(found, target.node, likeness, target.node < self.subjects);
                }
            }
        };
        let mut sources = List::new();
        let is_whole = pass::run_tapped(self.walk, options, Some(&tap), |pass| {
            self.read_whites(&pass, &tap)?;
            self.locate(pass.survey, &catch.lock(), &mut sources, &mut heads)
        })?;
        self.is_partial |= !is_whole || catch.lock().is_partial;
        // A plain pointer says more than a list, so it gets the room first.
        let room = self.edges.len() + (self.room - self.edges.len()) * 2 / 3;
        let first = self.nodes.len();
        for (place, hit) in [&sources[..], &heads[..]].into_iter().flatten() {
            self.is_partial |= self.edges.len() >= room || self.link(place, hit, first).is_none();
            task::pause()?;
        }
        for node in self.nodes.iter_mut() {
            node.is_white &= node.object.as_ref().is_some_and(pass::is_white);
        }
        Ok(())
    }

    /// `None` if the pointer says nothing of who holds the target. Otherwise the likeness of its
    /// place, unless it is the link of a list.
    #[inline(never)]
    fn sort_out(
        &self,
        survey: &Survey<'_>,
        Found { word, at }: Found,
        target: &Target,
    ) -> Option<Option<Likeness>> {
        let (span, into) = (target.span, word - target.span.start);
        let tie = Tie::of(at, word, into, peek);
        if tie == Tie::Neighbour || memory::is_vmalloc(span.start) && vmap::is_bookkeeping(at, span)
        {
            return None;
        }
        let Place {
            span: own,
            likeness,
            ..
        } = self.places.of(survey, at);
        if tie == Tie::List {
            return (word != at).then_some(None);
        }
        // A list with single links leads from one place to the same place in the next.
        let is_sibling = into != 0 && likeness == self.places.of(survey, word).likeness;
        let is_member = self.nodes[target.node].members == Some(likeness.origin);
        (own != Some(span) && !is_sibling && !is_member).then_some(Some(likeness))
    }

    /// A pass reads only what is referenced, but a leak may hold a reference too.
    #[inline(never)]
    fn read_whites(&self, pass: &Pass<'_>, tap: &dyn Fn(&Survey<'_>, &[Found])) -> Result {
        let mut reader = Reader::new(self.walk)?;
        Whites::new(self.walk).for_each(&mut |object| match pass.is_in_doubt(&object) {
            true => Ok(()),
            false => reader.for_each_word(&object, |at, word| {
                tap(pass.survey, &[Found { word, at }]);
                Ok(())
            }),
        })
    }

    /// Finds the places of the plain pointers, and the heads of the lists. False if some list was
    /// too long.
    #[inline(never)]
    fn locate(
        &self,
        survey: &Survey<'_>,
        catch: &Catch,
        sources: &mut List<(Place<'a>, Hit)>,
        heads: &mut List<(Place<'a>, Hit)>,
    ) -> Result<bool> {
        const STEPS_EACH_LIST: usize = 1 << 17;
        const STEPS_EACH_PASS: usize = 1 << 19;

        let place = |at| self.places.of(survey, at);
        let mut steps =
            (0..STEPS_EACH_PASS).take_while(|step| step % 256 != 0 || task::pause().is_ok());
        let mut is_whole = true;
        for &hit in catch.hits.iter() {
            task::pause()?;
            let Found { word, at } = hit.found;
            if let Some(crowd) = hit.crowd {
                if hit.to < self.subjects || catch.crowds[crowd] <= Catch::CROWD {
                    sources.add((place(at), hit))?;
                }
                continue;
            }
            let mut steps = steps.by_ref().take(STEPS_EACH_LIST);
            match ties::head_of(word, &mut steps, peek, |at| {
                self.places.likeness(survey, at)
            }) {
                Some(at) => heads.add((
                    place(at),
                    Hit {
                        found: Found { word, at },
                        ..hit
                    },
                ))?,
                None => is_whole &= steps.next().is_some(),
            }
        }
        Ok(is_whole)
    }

    /// Adds the edge for a hit, if it leads anywhere new. `first` is the first node of this pass.
    /// `None` if there is no room.
    fn link(&mut self, place: &Place<'a>, hit: &Hit, first: usize) -> Option<()> {
        let Node { span, leads_to, .. } = self.nodes[hit.to];
        let is_listed = hit.crowd.is_none();
        let mut from = None;
        if let Some(own) = place.span {
            let is_new = self.nodes.find([own.start]).is_none();
            let index = *from.insert(self.node(own, place.object)?);
            let node = &mut self.nodes[index];
            if index < first && leads_to & !node.leads_to == 0 {
                return Some(());
            }
            node.leads_to |= leads_to;
            if is_new && is_listed {
                node.members = Cache::of_object(span.start).map(|cache| cache.0);
            }
        }
        let step = Step {
            holder: place.holder,
            from: place.object,
            at: hit.found.at,
            to: span.start,
            into: Some(hit.found.word - span.start),
            is_listed,
        };
        self.edges
            .add(Edge {
                step,
                from,
                to: hit.to,
            })
            .ok()
    }

    /// Looks for the owners of the nodes from `first` on.
    #[inline(never)]
    fn find_owners(&mut self, first: usize) -> Result {
        let (nodes, owners, is_partial) = (&self.nodes, &mut self.owners, &mut self.is_partial);
        let (before, room) = (owners.len(), self.room);
        let mut add = |object, owner| {
            *is_partial |= owners.len() >= room || owners.add((object, owner)).is_err();
            Ok(())
        };
        for node in nodes.iter().skip(first) {
            task::pause()?;
            let address = node.span.start;
            owners::of_object(address).map_or(Ok(()), |owner| add(address, owner))?;
        }
        owners::of_processes(&|object| nodes.find([object]) >= Some(first), &mut add)?;
        for &(object, _) in self.owners.iter().skip(before) {
            if let Some(index) = self.nodes.find([object]) {
                self.nodes[index].has_owner = true;
            }
        }
        Ok(())
    }

    /// Leaves out the ways that have come to no end.
    #[inline(never)]
    fn conclude(mut self, claim: Claim) -> Result<Holding<'a>> {
        let mut is_held = List::new();
        for node in self.nodes.iter() {
            is_held.add(node.has_owner || node.is_white)?;
            if node.is_white {
                self.owners.add((node.span.start, Owner::Nothing))?;
            }
        }
        // Most edges come after those that they lead to, so few rounds find any.
        for _ in 0..MOST_PASSES {
            for edge in self.edges.iter().rev() {
                is_held[edge.to] |= edge.from.is_none_or(|from| is_held[from]);
            }
            task::pause()?;
        }
        let (mut objects, mut steps) = (List::new(), List::new());
        for (index, node) in self.nodes.iter().enumerate() {
            let object = node
                .object
                .filter(|_| index < self.subjects || is_held[index]);
            object.map_or(Ok(()), |object| objects.add(object))?;
        }
        (self.edges.iter())
            .filter(|edge| edge.from.is_none_or(|from| is_held[from]))
            .try_for_each(|edge| steps.add(edge.step))?;
        Ok(Holding {
            objects,
            steps,
            owners: self.owners,
            is_partial: self.is_partial,
            claim,
        })
    }
}
