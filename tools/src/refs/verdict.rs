// SPDX-License-Identifier: GPL-2.0

//! Adds up the balances of all the objects, and ranks the gets that are left over.

use super::history::{self, Birth, History, Places, Taker};
use super::likeness::{is_entry, is_helper, is_primitive};
use super::pairing::{self, Balance};
use super::recording::{End, Recording, Watch};
use crate::btf::counts::Count;
use crate::model::{Address, Frame, Stack};
use crate::symbols::Symbolizer;
use serde::Serialize;
use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, HashSet};

/// What became of the counts that were watched. Each is of another object, or another member.
#[derive(Debug, Default, Serialize)]
pub struct Fates {
    pub watched: u64,
    pub freed: u64,
    /// Nothing points to the object, or the device is unregistered and waits in vain.
    pub stuck: u64,
    /// Something points to the object, or the device is registered.
    pub live: u64,
    /// Its writes were not all seen.
    pub incomplete: u64,
}

/// A place whose references were still held at the end.
#[derive(Debug, Serialize)]
pub struct Suspect {
    /// The member.
    pub count: String,
    pub references: u64,
    pub objects: Vec<Address>,
    /// How many of those are stuck.
    pub stuck: u64,
    /// It is the reference that the object is made with.
    pub first: bool,
    #[serde(flatten)]
    pub stack: Stack,
    /// Where such a reference was dropped at other times.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub usual_put: Option<Stack>,
    /// Gets that it could be instead, since one of their puts fits it almost as well.
    pub alternatives: Vec<Stack>,
}

/// A get and a put that seem to belong together.
#[derive(Debug, Serialize)]
pub struct Balanced {
    pub count: String,
    pub references: u64,
    /// Absent if it was before the watch began.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub get: Option<Stack>,
    pub put: Stack,
}

/// A count, and what became of it.
#[derive(Debug, Serialize)]
pub struct Watched {
    #[serde(flatten)]
    pub count: Count,
    #[serde(flatten)]
    pub fates: Fates,
}

#[derive(Debug, Default, Serialize)]
pub struct Verdict {
    pub counts: Vec<Watched>,
    /// The likeliest first.
    pub suspects: Vec<Suspect>,
    pub balanced: Vec<Balanced>,
}

/// What is known of one place's leftovers.
#[derive(Default)]
struct Charge {
    references: u64,
    objects: Vec<Address>,
    stuck: u64,
    margin: f64,
    rivals: BTreeSet<Taker>,
}

fn stack(places: &Places, place: usize) -> Stack {
    Stack {
        site: None,
        frames: places.frames[place].clone(),
    }
}

impl Verdict {
    /// `allocator` is the function that makes the objects, or `None` for a network device.
    /// `leaked` has the objects that nothing points to.
    pub fn new(
        recording: &Recording,
        type_name: &str,
        counts: &[Count],
        allocator: Option<&str>,
        leaked: &HashSet<Address>,
    ) -> Self {
        let mut verdict = Self::default();
        let is_stuck = |watch: &Watch| watch.is_unregistered || leaked.contains(&watch.object);
        for count in counts {
            let birth = allocator.map_or(Birth::Device, |allocator| Birth::New {
                allocator: allocator.to_owned(),
                bias: count.bias,
            });
            let mut places = Places::default();
            let mut histories = history::histories(recording, count.offset, &birth, &mut places);
            verdict.counts.push(Watched {
                count: count.clone(),
                fates: Fates::of(&histories, is_stuck),
            });
            // With a few writes missing there is still a good guess, but not with all the later ones.
            histories.retain(|history| {
                history.is_whole() || !history.watch.was_left && history.watch.end != End::Unknown
            });
            let balances = pairing::pair(&histories, &places, type_name);
            verdict.add(
                &count.member,
                &places,
                histories.iter().zip(&balances),
                is_stuck,
            );
        }
        verdict.suspects.sort_by_key(|suspect| suspect.stuck == 0);
        verdict
    }

    fn add<'a>(
        &mut self,
        member: &str,
        places: &Places,
        objects: impl Iterator<Item = (&'a History<'a>, &'a Balance)>,
        is_stuck: impl Fn(&Watch) -> bool,
    ) {
        let mut pairs = BTreeMap::<_, u64>::new();
        let mut charges = BTreeMap::<_, Charge>::new();
        for (History { watch, .. }, balance) in objects {
            for pair in &balance.pairs {
                *pairs.entry((pair.get, pair.put)).or_default() += pair.references;
            }
            for leftover in balance.leftovers.iter().filter(|_| watch.end != End::Freed) {
                let charge = charges.entry(leftover.get).or_default();
                charge.references += leftover.references;
                charge.objects.push(watch.object);
                charge.stuck += u64::from(is_stuck(watch));
                charge.margin += leftover.margin;
                charge.rivals.extend(&leftover.rivals);
            }
        }

        let mut ranked: Vec<_> = charges.iter().collect();
        ranked.sort_by(|(_, a), (_, b)| b.margin.total_cmp(&a.margin));
        ranked.sort_by_key(|(taker, charge)| {
            let is_first = matches!(taker, Taker::First(_));
            (Reverse((charge.stuck, charge.references)), is_first)
        });
        let suspect = |(&taker, charge): (&Taker, &Charge)| {
            let puts = pairs.iter().filter(|((get, _), _)| *get == taker);
            let usual = puts.max_by_key(|(_, references)| **references);
            let rivals = (charge.rivals.iter()).filter(|rival| !charges.contains_key(rival));
            Some(Suspect {
                count: member.to_owned(),
                references: charge.references,
                objects: charge.objects.clone(),
                stuck: charge.stuck,
                first: matches!(taker, Taker::First(_)),
                stack: stack(places, taker.place()?),
                usual_put: usual.map(|(&(_, put), _)| stack(places, put)),
                alternatives: (rivals.filter_map(|rival| rival.place()))
                    .map(|place| stack(places, place))
                    .collect(),
            })
        };
        self.suspects.extend(ranked.into_iter().filter_map(suspect));

        let mut pairs: Vec<_> = pairs.into_iter().collect();
        pairs.sort_by_key(|&(_, references)| Reverse(references));
        self.balanced
            .extend(pairs.into_iter().map(|((get, put), references)| Balanced {
                count: member.to_owned(),
                references,
                get: get.place().map(|place| stack(places, place)),
                put: stack(places, put),
            }));
    }

    fn stacks(&mut self) -> impl Iterator<Item = &mut Stack> {
        let suspects = self.suspects.iter_mut().flat_map(|suspect| {
            let others = suspect
                .usual_put
                .iter_mut()
                .chain(&mut suspect.alternatives);
            others.chain([&mut suspect.stack])
        });
        let balanced =
            (self.balanced.iter_mut()).flat_map(|pair| pair.get.iter_mut().chain([&mut pair.put]));
        suspects.chain(balanced)
    }

    /// Gives the stacks their source lines, and their sites.
    pub fn locate(&mut self, symbolizer: &mut Symbolizer) {
        symbolizer.resolve(self.stacks());
        self.stacks().for_each(find_site);
    }
}

impl Fates {
    fn of(histories: &[History<'_>], is_stuck: impl Fn(&Watch) -> bool) -> Self {
        let mut fates = Self::default();
        for history in histories {
            fates.watched += 1;
            match history.watch.end {
                End::Freed => fates.freed += 1,
                End::Kept(_) if is_stuck(history.watch) => fates.stuck += 1,
                End::Kept(_) => fates.live += 1,
                End::Unknown => {}
            }
            fates.incomplete += u64::from(!history.is_whole() && history.watch.end != End::Freed);
        }
        fates
    }
}

/// Leaves out the inlined primitives, and makes the first caller that is no helper the site, or
/// else the last helper.
pub(super) fn find_site(stack: &mut Stack) {
    const MOST_HELPERS: usize = 3;
    let skip_inlined = |frame: &mut Frame, is_skipped: fn(&str) -> bool| {
        let inlined = &frame.source[..frame.source.len().saturating_sub(1)];
        let skipped = inlined.iter().take_while(|at| is_skipped(&at.function));
        frame.source.drain(..skipped.count());
    };
    if let Some(first) = stack.frames.first_mut() {
        skip_inlined(first, is_primitive);
    }
    let near = stack.frames.iter().take(MOST_HELPERS + 1);
    for mut frame in near
        .take_while(|frame| !is_entry(&frame.function()))
        .cloned()
    {
        skip_inlined(&mut frame, is_helper);
        if !is_helper(&stack.site.insert(frame).innermost_function()) {
            break;
        }
    }
    stack.site = stack.site.take().or_else(|| stack.frames.first().cloned());
}
