// SPDX-License-Identifier: GPL-2.0

//! Files of patterns for leaks that are not to be reported.

use super::graph::Graph;
use crate::model::{Object, Stack, Tally};
use crate::saved;
use anyhow::{Context, Result, bail, ensure};
use serde::Serialize;
use std::collections::HashMap;
use std::path::PathBuf;
use wildmatch::WildMatch;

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
    #[serde(skip)]
    pattern: WildMatch,
}

impl Rule {
    fn matches(&self, stack: &Stack, cache: Option<&str>) -> bool {
        let matches = |name: &str| self.pattern.matches(name);
        match self.subject {
            Subject::Cache => cache.is_some_and(matches),
            Subject::Module => stack
                .all_frames()
                .any(|frame| frame.module.as_deref().is_some_and(matches)),
            Subject::Function => stack.all_frames().any(|frame| {
                matches(&frame.function())
                    || matches(&frame.name())
                    || frame.source.iter().any(|at| matches(&at.function))
            }),
        }
    }
}

#[derive(Debug, Default)]
pub struct Suppressions(Vec<Rule>);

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
                self.0.len() < MAX_RULES,
                "{file}:{line}: more than {MAX_RULES} rules; merge some with *"
            );
            self.0.push(Rule {
                rule: format!("{}:{pattern}", format!("{subject:?}").to_lowercase()),
                file: file.into(),
                line,
                matched: Tally::default(),
                holds: Tally::default(),
                subject,
                pattern: WildMatch::new(&pattern),
            });
        }
        Ok(())
    }

    pub fn names_caches(&self) -> bool {
        self.0.iter().any(|rule| rule.subject == Subject::Cache)
    }

    /// Whether a rule matches this backtrace, and so every object that has it.
    pub(super) fn cover(&self, stack: &Stack) -> bool {
        self.0.iter().any(|rule| rule.matches(stack, None))
    }

    /// Says of each object whether it is suppressed, and gives the rules with their counts.
    pub(super) fn apply(
        self,
        stacks: &[Stack],
        objects: &[Object],
        graph: &Graph,
    ) -> (Vec<bool>, Vec<Rule>) {
        let mut rules = self.0;
        let mut verdicts: HashMap<_, Vec<usize>> = HashMap::new();
        let mut first_rules = Vec::with_capacity(objects.len());
        for object in objects {
            let cache = object.cache.as_deref();
            let matching = verdicts.entry((object.stack, cache)).or_insert_with(|| {
                (0..rules.len())
                    .filter(|&rule| rules[rule].matches(&stacks[object.stack], cache))
                    .collect()
            });
            matching
                .iter()
                .for_each(|&rule| rules[rule].matched += object.tally());
            first_rules.push(matching.first().copied());
        }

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
        Ok(suppressions.0.into_iter().map(|rule| rule.rule).collect())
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
                .apply(&stacks, &objects, &Graph::new(&objects))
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
