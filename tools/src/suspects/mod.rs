// SPDX-License-Identifier: GPL-2.0

//! Memory that seems lost, on weaker evidence than a leak's: objects older than the detector, and
//! pages. docs/suspects.md says what each figure means.

mod census;
pub mod text;

pub use census::Line as SuspectsLine;

use crate::detector::{self, Session};
use crate::model::{Address, Frame, Stack, Tally};
use crate::progress;
use anyhow::{Result, anyhow};
use serde::{Deserialize, Serialize};
use std::cmp::Reverse;

/// What to look for.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Wanted {
    pub older: bool,
    pub pages: bool,
}

/// The least that a group of older objects must come to, with what it holds.
///
/// Every kernel keeps some objects from boot to which it has no plain pointer.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Floor {
    pub count: u64,
    pub bytes: u64,
    /// From this size, the count does not matter.
    pub bytes_alone: u64,
}

impl Floor {
    const OF_OLDER: Self = Self {
        count: 32,
        bytes: 64 << 10,
        bytes_alone: 16 << 20,
    };

    fn is_below(self, suspect: &Suspect) -> bool {
        let bytes = suspect.total_bytes();
        bytes >= self.bytes_alone || (bytes >= self.bytes && suspect.own.count >= self.count)
    }
}

/// A pointer in an object to the kernel's or a module's code or data.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Mention {
    /// Its offset in the object.
    pub at: u64,
    pub target: Frame,
}

/// Leaks that have a backtrace, and look like the objects of a group.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Newer {
    pub fingerprint: String,
    pub count: u64,
    #[serde(flatten)]
    pub stack: Stack,
}

/// A group of suspects.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Suspect {
    pub fingerprint: String,
    /// `slab`, `large`, `vmalloc` or `pages`.
    pub kind: String,
    /// The baseline has it.
    pub known: bool,
    #[serde(flatten)]
    pub own: Tally,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cache: Option<String>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub cache_shared: bool,
    /// Pages have a backtrace, and a vmalloc area has one frame.
    #[serde(flatten)]
    pub stack: Option<Stack>,
    pub example: Address,
    /// What the objects have in common: `text`, `symbol`, `plain` for neither, or `mixed`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub likeness: Option<String>,
    /// From the example, so it may be a secret.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub text: String,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub symbols: Vec<Mention>,
    /// The other suspects and the leaks that these point to.
    pub holds: Tally,
    /// The fingerprint of the group that points to most of these.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub held_by: Option<String>,
    /// Most first.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub newer: Vec<Newer>,
    /// The pages among these that a number matches, which is taken for chance.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub presumed: Option<Tally>,
    /// Further pages of this backtrace to which there is no pointer, and which a number may hold.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub numbered: Option<Tally>,
}

impl Suspect {
    pub fn is_pages(&self) -> bool {
        self.kind == "pages"
    }

    pub fn total_bytes(&self) -> u64 {
        self.own.bytes.saturating_add(self.holds.bytes)
    }
}

/// How the search went.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Census {
    #[serde(flatten)]
    pub wanted: Wanted,
    pub floor: Floor,
    /// The older objects in groups below the floor.
    pub noise: Tally,
    pub suppressed: Tally,
    /// The bytes that the detector had no room to examine.
    pub unexamined: u64,
}

#[derive(Clone, Debug, Default)]
pub struct Suspects {
    /// Those above the floor: causes first, and then largest first.
    pub groups: Vec<Suspect>,
    /// The others, largest first. Saved reports do not keep them.
    pub below_floor: Vec<Suspect>,
    pub census: Census,
}

impl Suspects {
    /// Every backtrace, to be given its source lines.
    pub fn stacks_mut(&mut self) -> impl Iterator<Item = &mut Stack> {
        self.groups.iter_mut().flat_map(|group| {
            let newer = group.newer.iter_mut().map(|newer| &mut newer.stack);
            group.stack.iter_mut().chain(newer)
        })
    }

    /// Those that are not in the baseline.
    pub fn failing(&self) -> impl Iterator<Item = &Suspect> {
        self.groups.iter().filter(|group| !group.known)
    }

    /// Takes out the groups that `is_covered` picks, and what they hold.
    pub fn suppress(&mut self, mut is_covered: impl FnMut(&Suspect) -> bool) {
        let mut gone: Vec<String> = Vec::new();
        self.groups.retain(|group| {
            let goes =
                is_covered(group) || group.held_by.as_ref().is_some_and(|id| gone.contains(id));
            if goes {
                self.census.suppressed += group.own;
                gone.push(group.fingerprint.clone());
            }
            !goes
        });
    }

    /// Why finding nothing is no verdict, if it is not.
    pub fn doubt(&self) -> Option<String> {
        (self.census.unexamined > 0).then(|| {
            format!(
                "the detector had no room to examine {} bytes for suspects; raise max_metadata",
                self.census.unexamined
            )
        })
    }
}

/// Has the detector search. `page_filter` is in the words of a request, and may be empty.
pub fn find(session: &mut Session<'_>, wanted: Wanted, page_filter: &str) -> Result<Suspects> {
    let mut suspects = Suspects::default();
    (suspects.census.wanted, suspects.census.floor) = (wanted, Floor::OF_OLDER);
    let searches = [
        (wanted.older, "older objects", "older".to_owned()),
        (wanted.pages, "lost pages", format!("pages {page_filter}")),
    ];
    for (_, what, request) in searches.iter().filter(|search| search.0) {
        let answer = progress::during(&format!("looking for {what}"), || session.ask(request));
        let answer = answer.map_err(|error| match detector::errno(&error) {
            Some(libc::EINVAL) => anyhow!(
                "this module cannot look for {what}; load the one that came with kmemleakctl"
            ),
            _ => error,
        })?;
        suspects.census.unexamined += answer.unexamined;
        for group in census::groups(answer) {
            if group.is_pages() || Floor::OF_OLDER.is_below(&group) {
                suspects.groups.push(group);
            } else {
                suspects.census.noise += group.own;
                suspects.below_floor.push(group);
            }
        }
    }
    for groups in [&mut suspects.groups, &mut suspects.below_floor] {
        groups.sort_by_key(|group| (group.held_by.is_some(), Reverse(group.total_bytes())));
    }
    Ok(suspects)
}
