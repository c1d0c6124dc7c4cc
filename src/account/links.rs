// SPDX-License-Identifier: GPL-2.0

//! Which of an answer's leaks point to which.
//!
//! A leak that stands for unlisted ones takes over their links, so that what they hold is not
//! taken for a cause of its own.

use kernel::prelude::*;

use super::clues::Clues;
use super::Listing;
use crate::engine::mark::List as _;
use crate::engine::ranges::{self, Span};
use crate::engine::record::StackId;
use crate::scan::{Leak, Leaks, Reader};
use crate::store::{Object, Space, Walk};
use crate::sys::memory;
use crate::sys::private::{self, List};
use crate::sys::sort::{sort, sort_by_key};

/// The leaks that an answer was selected from: those of a verdict that a test picks.
pub(super) type Population<'a> = (Leaks<'a>, &'a dyn Fn(&Object<'_>) -> bool);

/// Where a listed leak is.
struct Target {
    span: Span,
    space: Space,
    index: u32,
}

impl AsRef<Span> for Target {
    fn as_ref(&self) -> &Span {
        &self.span
    }
}

/// The listed leaks, by space and address.
struct Targets(List<Target>);

impl Targets {
    fn new(listed: &[Leak<'_>]) -> Result<Self> {
        let mut targets = List::with_capacity(listed.len(), GFP_KERNEL)?;
        for (index, Leak { object, .. }) in (0..).zip(listed) {
            let (span, space) = (object.span(), object.space());
            targets.add(Target { span, space, index })?;
        }
        sort_by_key(&mut targets, |target| (target.space, target.span));
        Ok(Self(targets))
    }

    /// Gives the index of the leak that a word points into.
    fn finder(&self) -> impl Fn(usize) -> Option<u32> + '_ {
        let (plain, percpu) = (self.0).split_at(
            self.0
                .partition_point(|target| target.space == Space::Virtual),
        );
        move |word| {
            [plain, percpu]
                .iter()
                .find_map(|part| Some(part.get(ranges::find(part, word)?)?.index))
        }
    }
}

/// The links that have an unlisted leak at either end, in order, as indices of the leaks that
/// stand for them. There is at most one to each, from another stack if there is such a one.
fn unlisted_links(
    listed: &[Leak<'_>],
    targets: &Targets,
    (leaks, wanted): Population<'_>,
) -> Result<List<(u32, u32)>> {
    let stack = |index: u32| listed[index as usize].object.entry.head.stack();
    let mut deputies = List::<(StackId, u32)>::new();
    for (index, _) in (0..)
        .zip(listed)
        .filter(|(_, leak)| leak.unlisted.count > 0)
    {
        deputies.add((stack(index), index))?;
    }
    if deputies.is_empty() {
        return Ok(List::new());
    }
    sort(&mut deputies);
    let deputy = |object: &Object<'_>| {
        let place = deputies.binary_search_by_key(&object.entry.head.stack(), |&(stack, _)| stack);
        place.ok().map(|place| deputies[place].1)
    };
    let unlisted_at = |word| {
        let object = (word >= memory::direct_map().start)
            .then(|| leaks.walk.find(Space::Virtual, word))??;
        deputy(&object).filter(|_| leaks.contains(&object) && wanted(&object))
    };

    let (listed_at, mut reader) = (targets.finder(), Reader::new(leaks.walk)?);
    let mut links = List::from_elem((u32::MAX, 0), listed.len(), GFP_KERNEL)?;
    leaks.for_each(&mut |object, _| {
        let own = listed_at(object.address);
        let Some(from) = own.or_else(|| deputy(&object)).filter(|_| wanted(&object)) else {
            return Ok(());
        };
        reader.for_each_word(&object, |_, word| {
            let to = match listed_at(word) {
                Some(to) => own.is_none().then_some(to),
                None => unlisted_at(word).filter(|&to| stack(to) != stack(from)),
            };
            if let Some(to) = to.filter(|&to| to != from) {
                let link = &mut links[to as usize];
                if link.0 == u32::MAX || stack(from) != stack(to) {
                    *link = (from, to);
                }
            }
            Ok(())
        })
    })?;
    sort(&mut links);
    Ok(links)
}

impl Listing {
    /// Notes which of `listed`, the leaks that this has, point to which, and into which modules.
    pub(super) fn link(
        &mut self,
        walk: &Walk<'_>,
        listed: &[Leak<'_>],
        population: Option<Population<'_>>,
    ) -> Result {
        /// Beyond this many links for each leak, only those to a leak that has none are kept.
        const LINKS_EACH: usize = 2;
        const SPARE_LINKS: usize = 16 << 10;

        let targets = Targets::new(listed)?;
        let unlisted = population
            .map(|population| unlisted_links(listed, &targets, population))
            .transpose()?
            .unwrap_or_default();
        let mut unlisted = unlisted.iter().peekable();
        let (listed_at, mut reader) = (targets.finder(), Reader::new(walk)?);
        let mut clues = Clues::new(walk, &mut self.catalog, &mut self.clues);
        // For each leak, one more than the index of the last that points to it, or zero.
        let mut holders = private::zeroed_list::<u32>(listed.len())?;
        for ((from, finding), leak) in (0..).zip(self.findings.iter_mut()).zip(listed) {
            let first = self.targets.len();
            let mut add = |to: u32| {
                let has_room = self.targets.len() < LINKS_EACH * listed.len() + SPARE_LINKS;
                let holder = &mut holders[to as usize];
                if to == from || *holder == from + 1 || *holder != 0 && !has_room {
                    return Ok(());
                }
                *holder = from + 1;
                self.targets.add(listed[to as usize].object.address)
            };
            reader.for_each_word(&leak.object, |at, word| {
                clues.consider(from, &leak.object, at, word)?;
                listed_at(word).map_or(Ok(()), &mut add)
            })?;
            while let Some(&(_, to)) = unlisted.next_if(|link| link.0 == from) {
                add(to)?;
            }
            sort(&mut self.targets[first..]);
            finding.points_to = first..self.targets.len();
        }
        Ok(())
    }
}
