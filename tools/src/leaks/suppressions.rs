// SPDX-License-Identifier: GPL-2.0

//! Files of patterns for leaks that are not to be reported.

use super::graph::Graph;
use crate::model::{Object, Stack, Tally};
use crate::patterns::Patterns;
use crate::progress::Meter;
use crate::saved;
use crate::suspects::Suspect;
use anyhow::{Context, Result, bail, ensure};
use foldhash::{HashMap, HashMapExt};
use serde::Serialize;
use std::path::PathBuf;

const MAX_BYTES: u64 = 1 << 20;
const MAX_RULES: usize = 10_000;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Subject {
    Function,
    Module,
    Cache,
}

#[derive(Debug, Serialize)]
pub struct Rule {
    /// As `subject:pattern`.
    pub rule: String,
    pub file: String,
    pub line: usize,
    /// Every object that it matches, even if another rule does too.
    pub matched: Tally,
    /// What those objects hold, and no rule matches.
    pub holds: Tally,
    #[serde(skip)]
    subject: Subject,
}

/// Finds the rules that match. Stacks share most of their names, so each name is matched once.
struct Matcher {
    patterns: Patterns,
    subjects: Vec<Subject>,
    /// The rules whose patterns match each name. There are at most [`MAX_RULES`].
    known: HashMap<String, Vec<u16>>,
}

impl Matcher {
    fn new(rules: &[Rule]) -> Self {
        let patterns = rules
            .iter()
            .map(|rule| rule.rule.split_once(':').unwrap_or_default().1);
        Self {
            patterns: Patterns::new(patterns),
            subjects: rules.iter().map(|rule| rule.subject).collect(),
            known: HashMap::new(),
        }
    }

    /// Each once, in no order.
    fn matching(&mut self, stack: &Stack, cache: Option<&str>) -> Vec<usize> {
        let mut found = Vec::new();
        if self.subjects.is_empty() {
            return found;
        }
        let mut is_found = Vec::new();
        let mut look_up = |subject, name: &str| {
            if !self.known.contains_key(name) {
                let rules = self.patterns.matching(name).map(|rule| rule as u16);
                self.known.insert(name.into(), rules.collect());
            }
            for rule in self.known[name].iter().map(|&rule| usize::from(rule)) {
                is_found.resize(self.subjects.len(), false);
                if self.subjects[rule] == subject && !std::mem::replace(&mut is_found[rule], true) {
                    found.push(rule);
                }
            }
        };
        cache.inspect(|cache| look_up(Subject::Cache, cache));
        for frame in stack.all_frames() {
            let function = frame.borrow_function();
            look_up(Subject::Function, &function);
            if frame.symbol.as_deref() != Some(&function) {
                look_up(Subject::Function, &frame.name());
            }
            (frame.source.iter()).for_each(|at| look_up(Subject::Function, &at.function));
            (frame.module.iter()).for_each(|module| look_up(Subject::Module, module));
        }
        found
    }
}

#[derive(Default)]
pub struct Suppressions {
    rules: Vec<Rule>,
    /// Made on first use.
    matcher: Option<Matcher>,
}

/// Gives `None` for a line that holds no rule.
fn parse_line(line: &str) -> Result<Option<(Subject, String)>> {
    // A `#` within a word is part of it, as in Rust's `{closure#0}`.
    let comment = line.match_indices('#').find(|(at, _)| {
        line[..*at]
            .chars()
            .next_back()
            .is_none_or(char::is_whitespace)
    });
    let line = line[..comment.map_or(line.len(), |(at, _)| at)].trim();
    if line.is_empty() {
        return Ok(None);
    }
    let (subject, pattern) = line.split_once(':').unwrap_or((line, ""));
    let pattern = pattern.trim();
    let subject = match subject.trim().to_ascii_lowercase().as_str() {
        "function" => Subject::Function,
        "module" => Subject::Module,
        "cache" => Subject::Cache,
        "version" if pattern == "1" => return Ok(None),
        "version" => {
            bail!("this program reads version 1, not '{pattern}'; install a newer kmemleakctl")
        }
        _ => bail!(
            "'{line:.60}' is not a rule; write function:PATTERN, module:PATTERN or cache:PATTERN"
        ),
    };
    ensure!(
        !pattern.is_empty(),
        "the pattern is missing; write a name after the colon"
    );
    let is_name = |c: char| c.is_ascii_alphanumeric() || "_-.*?$".contains(c);
    ensure!(
        subject == Subject::Cache || pattern.contains("::") || pattern.chars().all(is_name),
        "'{pattern:.60}' can match nothing; give one bare name, without offset or quotes, in which only * and ? are special"
    );
    Ok(Some((
        subject,
        if subject == Subject::Module {
            pattern.replace('-', "_")
        } else {
            pattern.into()
        },
    )))
}

impl Suppressions {
    pub fn load(paths: &[PathBuf]) -> Result<Self> {
        let mut suppressions = Self::default();
        for path in paths {
            let file = path.display().to_string();
            let text = saved::read_text(path, MAX_BYTES)
                .with_context(|| format!("suppressions {file}"))?;
            suppressions.add(&file, &text)?;
        }
        Ok(suppressions)
    }

    pub(super) fn add(&mut self, file: &str, text: &str) -> Result<()> {
        for (line, text) in (1..).zip(text.lines()) {
            let Some((subject, pattern)) =
                parse_line(text).with_context(|| format!("{file}:{line}"))?
            else {
                continue;
            };
            ensure!(
                self.rules.len() < MAX_RULES,
                "{file}:{line}: more than {MAX_RULES} rules; merge some with *"
            );
            self.rules.push(Rule {
                rule: format!("{}:{pattern}", format!("{subject:?}").to_lowercase()),
                file: file.into(),
                line,
                matched: Tally::default(),
                holds: Tally::default(),
                subject,
            });
        }
        Ok(())
    }

    pub fn names_caches(&self) -> bool {
        self.rules.iter().any(|rule| rule.subject == Subject::Cache)
    }

    fn matching(&mut self, stack: &Stack, cache: Option<&str>) -> Vec<usize> {
        (self
            .matcher
            .get_or_insert_with(|| Matcher::new(&self.rules)))
        .matching(stack, cache)
    }

    /// Whether a rule matches this backtrace, and so every object that has it.
    pub(super) fn cover(&mut self, stack: &Stack) -> bool {
        !self.matching(stack, None).is_empty()
    }

    /// Whether a rule matches a group of suspects. Each that does counts it.
    pub(super) fn take_suspect(&mut self, group: &Suspect) -> bool {
        // What an older object points to stands in for its backtrace.
        let stack = group.stack.clone().unwrap_or_else(|| Stack {
            site: None,
            frames: group
                .symbols
                .iter()
                .map(|mention| mention.target.clone())
                .collect(),
        });
        let matching = self.matching(&stack, group.cache.as_deref());
        (matching.iter()).for_each(|&rule| self.rules[rule].matched += group.own);
        !matching.is_empty()
    }

    /// Says of each object whether it is suppressed, and gives the rules with their counts.
    pub(super) fn apply(
        mut self,
        stacks: &[Stack],
        objects: &[Object],
        graph: &Graph,
        meter: &Meter,
    ) -> (Vec<bool>, Vec<Rule>) {
        if self.rules.is_empty() {
            return (vec![false; objects.len()], self.rules);
        }
        let mut alike: HashMap<_, Vec<usize>> = HashMap::new();
        for (index, object) in objects.iter().enumerate() {
            (alike
                .entry((object.stack, object.cache.as_deref()))
                .or_default())
            .push(index);
        }
        let mut first_rules = vec![None; objects.len()];
        for (done, (&(stack, cache), members)) in alike.iter().enumerate() {
            let matching = self.matching(&stacks[stack], cache);
            let tally = members.iter().map(|&index| objects[index].tally()).sum();
            (matching.iter()).for_each(|&rule| self.rules[rule].matched += tally);
            let first = matching.into_iter().min();
            members.iter().for_each(|&index| first_rules[index] = first);
            meter.set(done, alike.len());
        }
        let mut rules = self.rules;

        let mut suppressed: Vec<_> = first_rules.iter().map(Option::is_some).collect();
        let mut held = Vec::new();
        for (holder, rule) in first_rules.into_iter().enumerate() {
            let Some(rule) = rule else { continue };
            for &target in graph.targets(holder) {
                graph.flood(target, |node| {
                    let new = !std::mem::replace(&mut suppressed[node], true);
                    held.extend(new.then_some((node, rule)));
                    new
                });
            }
        }

        // A pointer to one object says nothing of the unlisted ones that it stands for. They are
        // taken to be held only if the rest of their backtrace's sample is.
        let mut is_sample_held = HashMap::new();
        for (object, &is_held) in objects.iter().zip(&suppressed) {
            if object.unlisted == 0 {
                *is_sample_held.entry(object.stack).or_insert(true) &= is_held;
            }
        }
        for (node, rule) in held {
            let object = &objects[node];
            if object.unlisted_bytes.is_none() || is_sample_held.get(&object.stack) == Some(&true) {
                rules[rule].holds += object.tally();
            } else {
                suppressed[node] = false;
            }
        }
        (suppressed, rules)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Result<Vec<String>> {
        let mut suppressions = Suppressions::default();
        suppressions.add("file", text)?;
        Ok(suppressions
            .rules
            .into_iter()
            .map(|rule| rule.rule)
            .collect())
    }

    #[test]
    fn spacing_case_and_comments_do_not_matter() {
        let rules = parse(
            "version: 1\n# why\n Function : foo_* # bug 12\nmodule:my-driver\nfunction:a::{closure#0}\n",
        );
        assert_eq!(
            rules.unwrap(),
            [
                "function:foo_*",
                "module:my_driver",
                "function:a::{closure#0}"
            ]
        );
    }

    #[test]
    fn rule_that_could_never_match_is_refused_with_its_line() {
        for line in [
            "foo",
            "leak:foo",
            "function:",
            "function:foo+0x1a/0x40",
            "module:\"a\"",
            "version:2",
        ] {
            let error = format!("{:#}", parse(&format!("\n{line}")).unwrap_err());
            assert!(error.starts_with("file:2: "), "{error}");
        }
    }

    #[test]
    fn unlisted_objects_are_suppressed_only_with_their_whole_sample() {
        use crate::model::Address;

        // The first is matched by the rule, and the second stands for a thousand more.
        let verdict = |listed: u64, targets: &[u64]| {
            let mut objects: Vec<_> = (0..=listed)
                .map(|number| Object {
                    address: Address(number),
                    stack: usize::from(number > 0),
                    ..Object::default()
                })
                .collect();
            objects[0].cache = Some("known".into());
            objects[0].points_to = targets.iter().copied().map(Address).collect();
            (objects[1].unlisted, objects[1].unlisted_bytes) = (1000, Some(8000));
            let mut suppressions = Suppressions::default();
            suppressions.add("file", "cache:known").unwrap();
            let stacks = [Stack::default(), Stack::default()];
            suppressions
                .apply(&stacks, &objects, &Graph::new(&objects), &Meter::default())
                .0
        };
        assert_eq!(verdict(1, &[1]), [true, false]);
        assert_eq!(verdict(3, &[1, 2]), [true, false, true, false]);
        assert_eq!(verdict(3, &[1, 2, 3]), [true; 4]);
    }

    #[test]
    fn too_many_rules_are_refused() {
        assert!(parse(&"cache:a\n".repeat(MAX_RULES)).is_ok());
        assert!(parse(&"cache:a\n".repeat(MAX_RULES + 1)).is_err());
    }

    #[test]
    fn accepted_rules_read_back_the_same() {
        let pieces = [
            "function:",
            "module:",
            "cache:",
            "version",
            ":",
            "a",
            "-",
            "*",
            "#",
            " ",
            "\n",
            "é",
            "\u{a0}",
            "::",
        ];
        let mut accepted = 0;
        for seed in 0..20_000 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let text: String = (0..rng.usize(..6))
                .map(|_| pieces[rng.usize(..pieces.len())])
                .collect();
            if let Ok(rules) = parse(&text) {
                accepted += rules.len();
                assert_eq!(parse(&rules.join("\n")).unwrap(), rules, "seed {seed}");
            }
        }
        assert!(accepted > 500);
    }
}
