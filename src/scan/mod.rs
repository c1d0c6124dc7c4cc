// SPDX-License-Identifier: GPL-2.0

//! Finding leaks.
//!
//! Every byte of kernel memory is *tracked*, *dead* or *unknown*. A tracked object is white until
//! it is reached. Dead memory, such as a free slot, is never read. All the rest is unknown, and a
//! root. So ignorance can hide a leak but cannot invent one, and the files here that know about
//! an allocator or a kind of stack exist to prove more memory dead.

mod backlog;
mod batches;
mod canary;
mod census;
mod contents;
mod exempt;
mod explain;
mod finished;
mod holes;
mod judge;
mod machine;
mod owners;
mod pages;
mod pageset;
mod pass;
mod patterns;
mod percpu;
mod places;
mod plugs;
mod referrers;
mod requests;
mod roots;
mod sample;
mod scanner;
pub(crate) mod self_test;
mod slabs;
mod stacks;
mod survey;
mod suspects;
mod table;
mod unreadable;
mod vmap;

pub(crate) use self::canary::Canary;
pub(crate) use self::census::{Group, Key, Suspected};
pub(crate) use self::contents::{Evidence, Reader};
pub(crate) use self::exempt::{built_in_exemptions, Exemptions};
pub(crate) use self::explain::{Explanation, Step};
pub(crate) use self::judge::News;
pub(crate) use self::owners::Owner;
pub(crate) use self::patterns::Patterns;
pub(crate) use self::plugs::Plugs;
pub(crate) use self::sample::{ByStack, Leak, Sample, Tally};
pub(crate) use self::scanner::{refusal, settle, Scanner, Statistics};
pub(crate) use self::suspects::Leaks;

type Marker<'a> = crate::engine::mark::Marker<'a, machine::Machine<'a>>;
