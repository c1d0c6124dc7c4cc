// SPDX-License-Identifier: GPL-2.0

//! What two backtraces say about whether one's put is for the other's get.

use crate::model::Frame;
use std::collections::{HashMap, HashSet};

/// Words that say nothing of what a reference is for.
const PLAIN_WORDS: &str = "get put hold do ref kref refcount atomic inc dec by to and of the rcu \
    noprof isra part sys x64";

/// Every system call, thread or callback has some of these, so they tie no get to a put.
const ENTRIES: [&str; 13] = [
    "entry_SYSCALL",
    "do_syscall",
    "x64_sys_call",
    "ret_from_fork",
    "kthread",
    "worker_thread",
    "process_one_work",
    "process_scheduled_works",
    "asm_",
    "rcu_do_batch",
    "rcu_core",
    "handle_softirqs",
    "task_work_run",
];

/// The words in a name. `unregister` is `register`, and `devices` is `device`.
pub fn words(name: &str) -> impl Iterator<Item = &str> {
    name.split(|c: char| !c.is_ascii_alphanumeric())
        .filter(|word| word.len() > 1 && !PLAIN_WORDS.split(' ').any(|plain| plain == *word))
        .map(|word| {
            let stem = word.strip_prefix("un").filter(|stem| stem.len() > 3);
            let word = stem.unwrap_or(word);
            word.strip_suffix('s').unwrap_or(word)
        })
}

fn has_word(function: &str, words: &str) -> bool {
    (function.split('_')).any(|word| words.split(' ').any(|known| known == word))
}

/// Whether a function is part of how any count works.
pub fn is_primitive(function: &str) -> bool {
    has_word(
        function,
        "atomic atomic64 refcount kref rcuref lockref instrument",
    )
}

/// Whether it does no more than take or drop a reference for its caller, by its name.
pub fn is_helper(function: &str) -> bool {
    let is_brief = function.trim_matches('_').split('_').count() <= 3;
    is_primitive(function)
        || has_word(function, "get put hold grab dget dput iput ihold fget fput")
            && (is_brief || has_word(function, "by unless not"))
}

/// Whether it calls all kinds of code, and so says nothing of what it called.
pub fn is_entry(function: &str) -> bool {
    ENTRIES.iter().any(|entry| function.starts_with(entry))
}

/// A function in a backtrace. Helpers at the top do not add to the depth.
struct Call {
    function: String,
    depth: usize,
}

/// Some names, each with the first call that has it.
type Names = HashMap<String, Call>;

/// What is compared of one backtrace.
#[derive(Default)]
pub struct Traits {
    functions: Names,
    words: Names,
    modules: Vec<String>,
    /// The module that it acts for, if one is near.
    pub owner: Option<String>,
}

impl Traits {
    /// The frames beyond these are about why a subsystem was called, and not about what it does.
    const NEAR: usize = 4;

    /// The words of `type_name` are in every helper's name, and are left out.
    pub fn new(frames: &[Frame], type_name: &str) -> Self {
        let mut traits = Self::default();
        let helpers = frames
            .iter()
            .take_while(|frame| is_helper(&frame.function()))
            .count();
        for (index, frame) in frames.iter().enumerate().rev() {
            let (function, depth) = (frame.function(), index.saturating_sub(helpers));
            let call = || Call {
                function: function.clone(),
                depth,
            };
            traits.modules.extend(frame.module.clone());
            if is_entry(&function) {
                continue;
            }
            if depth < Self::NEAR {
                let telling = words(&function).filter(|word| !words(type_name).any(|w| w == *word));
                (traits.words).extend(telling.map(|word| (word.to_owned(), call())));
                traits.owner = frame.module.clone().or(traits.owner);
            }
            traits.functions.insert(function.clone(), call());
        }
        traits
    }

    pub fn passes_through(&self, module: &str) -> bool {
        self.modules.iter().any(|other| other == module)
    }
}

/// How common each name is among the gets of one object. What all of them have tells none apart.
pub struct Rarity<'a> {
    /// How many gets pass through each function.
    functions: HashMap<&'a str, usize>,
    /// The functions that have each word.
    words: HashMap<&'a str, HashSet<&'a str>>,
    gets: usize,
}

impl<'a> Rarity<'a> {
    pub fn among(gets: &[&'a Traits]) -> Self {
        let (mut functions, mut words) = (HashMap::new(), HashMap::<_, HashSet<_>>::new());
        for get in gets {
            for function in get.functions.keys() {
                *functions.entry(function.as_str()).or_default() += 1;
            }
            for (word, call) in &get.words {
                (words.entry(word.as_str()).or_default()).insert(call.function.as_str());
            }
        }
        Self {
            functions,
            words,
            gets: gets.len(),
        }
    }

    /// From 0 to 1, for a name that so many have: the rarer and the nearer the top, the more.
    fn weight(&self, holders: usize, get: &Call, put: &Call) -> f64 {
        match holders < self.gets {
            true => 4.0 / ((4 + get.depth + put.depth) * holders) as f64,
            false => 0.0,
        }
    }

    /// From 0 to 1, for a function that calls both.
    pub fn common_caller(&self, get: &Traits, put: &Traits) -> f64 {
        let weight = |(function, call): (&String, &Call)| {
            let holders = *self.functions.get(function.as_str())?;
            Some(self.weight(holders, call, put.functions.get(function)?))
        };
        get.functions.iter().filter_map(weight).fold(0.0, f64::max)
    }

    /// From 0 to 2, for the words in the names of their other functions.
    pub fn common_words(&self, get: &Traits, put: &Traits) -> f64 {
        let weight = |(word, call): (&String, &Call)| {
            // Another get may have the same caller, only further from its top.
            let callers = match call.depth {
                0 => 1,
                _ => *self.functions.get(call.function.as_str())?,
            };
            let holders = self.words.get(word.as_str())?.len().max(callers);
            Some(self.weight(holders, call, put.words.get(word)?))
        };
        let own =
            (get.words.iter()).filter(|(_, call)| !put.functions.contains_key(&call.function));
        let mut weights: Vec<_> = own.filter_map(weight).collect();
        weights.sort_by(|a, b| b.total_cmp(a));
        weights.iter().take(2).sum()
    }
}
