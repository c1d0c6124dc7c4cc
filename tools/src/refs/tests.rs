// SPDX-License-Identifier: GPL-2.0

//! From the module's lines to a verdict, on made-up recordings.

use super::recording::Recording;
use super::verdict::{Verdict, find_site};
use crate::btf::counts::{Count, Evidence};
use crate::model::Stack;
use serde_json::json;
use std::collections::HashSet;

/// A change, a CPU, and a backtrace such as `inner<outer:module`.
type Write<'a> = (i64, u32, &'a str);

/// Writes the module's lines.
#[derive(Default)]
struct Script {
    stacks: Vec<String>,
    lines: Vec<serde_json::Value>,
    watches: u64,
}

impl Script {
    fn stack(&mut self, text: &str) -> usize {
        if let Some(index) = self.stacks.iter().position(|known| known == text) {
            return index + 1;
        }
        self.stacks.push(text.into());
        let frames = text.split('<').map(|frame| {
            let (symbol, module) = frame.split_once(':').unzip();
            let address = frame.bytes().fold(0u64, |a, b| a.wrapping_mul(31) ^ u64::from(b));
            json!({"address": format!("{address:x}"), "symbol": symbol.unwrap_or(frame), "offset": 1, "module": module})
        });
        let (id, frames) = (self.stacks.len(), frames.collect::<Vec<_>>());
        self.lines
            .push(json!({"type": "stack", "id": id, "frames": frames}));
        id
    }

    /// An object whose count begins at `value`. Unless `end` says otherwise, it is freed at zero.
    fn object(&mut self, mut value: i64, writes: &[Write<'_>], end: &[&str]) -> &mut Self {
        self.watches += 1;
        let watch = self.watches;
        self.lines.push(json!({"watch": watch, "type": "begin", "object": format!("{watch:x}"), "offset": 0, "value": value}));
        for &(change, cpu, stack) in writes {
            let stack = self.stack(stack);
            value += change;
            self.lines.push(json!({"watch": watch, "type": "write", "change": change, "stack": stack, "pid": cpu, "cpu": cpu}));
        }
        let usual = [if value == 0 { "freed" } else { "kept" }];
        for kind in if end.is_empty() { &usual } else { end } {
            self.lines
                .push(json!({"watch": watch, "type": kind, "value": value}));
        }
        self
    }

    fn verdict(&self, allocator: Option<&str>) -> Verdict {
        let end = json!({"type": "end", "registers": 4, "matched": self.watches, "too_small": 0, "lost": 0, "blind_cpus": 0});
        let lines: Vec<_> = self
            .lines
            .iter()
            .chain([&end])
            .map(|line| line.to_string())
            .collect();
        let count = Count {
            member: "count".into(),
            offset: 0,
            bias: 0,
            evidence: Evidence::Type,
        };
        let recording = Recording::read(lines.join("\n").as_bytes()).unwrap();
        Verdict::new(&recording, "thing", &[count], allocator, &HashSet::new())
    }
}

fn site(stack: &Stack) -> String {
    let mut stack = stack.clone();
    find_site(&mut stack);
    stack.site.unwrap().function()
}

fn suspects(verdict: &Verdict) -> Vec<(String, u64)> {
    (verdict.suspects.iter())
        .map(|suspect| (site(&suspect.stack), suspect.references))
        .collect()
}

const MADE: Write<'_> = (1, 0, "make<open");
const ENDED: Write<'_> = (-1, 0, "thing_put<callback");

#[test]
fn last_put_is_for_the_first_reference() {
    let writes = [MADE, (1, 0, "thing_get<forgetful<ioctl"), ENDED];
    let verdict = Script::default()
        .object(0, &writes, &[])
        .verdict(Some("make"));
    assert_eq!(suspects(&verdict), [("forgetful".into(), 1)]);
}

#[test]
fn first_reference_is_blamed_when_the_put_is_plainly_anothers() {
    let writes = [
        MADE,
        (1, 0, "attach_port<open"),
        (-1, 0, "detach_port<close"),
    ];
    let verdict = Script::default()
        .object(0, &writes, &[])
        .verdict(Some("make"));
    assert_eq!(suspects(&verdict), [("make".into(), 1)]);
    assert!(verdict.suspects[0].first);
}

#[test]
fn caller_of_all_the_gets_speaks_for_none() {
    let writes = [
        (1, 0, "make<a<b<acme_card_probe"),
        (1, 0, "attach_port<open<a<b<acme_card_probe"),
        (-1, 0, "reap<detach_port<acme_card_remove"),
    ];
    let verdict = Script::default()
        .object(0, &writes, &[])
        .verdict(Some("make"));
    assert_eq!(suspects(&verdict), [("make".into(), 1)]);
}

#[test]
fn get_with_several_callers_is_still_known_by_its_name() {
    let writes = [
        MADE,
        (1, 0, "begin_visit<run_once"),
        (1, 0, "submit<run_once"),
        (-1, 0, "end_visit<run_once"),
        (1, 0, "begin_visit<again<run_once"),
        (-1, 0, "end_visit<again<run_once"),
        (1, 1, "begin_visit<again<work"),
        (-1, 1, "end_visit<again<work"),
        ENDED,
    ];
    let verdict = Script::default()
        .object(0, &writes, &[])
        .verdict(Some("make"));
    assert_eq!(suspects(&verdict), [("submit".into(), 1)]);
}

#[test]
fn objects_that_end_well_show_the_missing_put() {
    let (get, put) = ((1, 0, "queue<send"), (-1, 0, "complete<interrupt"));
    let mut script = Script::default();
    script.object(0, &[MADE, get, put, ENDED], &[]);
    let verdict = script
        .object(0, &[MADE, get, ENDED], &[])
        .verdict(Some("make"));
    assert_eq!(suspects(&verdict), [("queue".into(), 1)]);
    assert_eq!(
        site(verdict.suspects[0].usual_put.as_ref().unwrap()),
        "complete"
    );
}

#[test]
fn close_call_names_the_other_get() {
    let writes = [
        MADE,
        (1, 1, "one<a"),
        (1, 2, "two<b"),
        (-1, 3, "three<c"),
        ENDED,
    ];
    let verdict = Script::default()
        .object(0, &writes, &[])
        .verdict(Some("make"));
    let [suspect] = &verdict.suspects[..] else {
        panic!("{verdict:?}");
    };
    let stacks = suspect.alternatives.iter().chain([&suspect.stack]);
    let named: Vec<_> = stacks.map(site).collect();
    assert!(named.contains(&"one".into()) && named.contains(&"two".into()));
}

#[test]
fn copy_of_another_objects_count_is_no_get() {
    let writes = [
        (3, 0, "memcpy<make<open"),
        (-2, 0, "make<open"),
        (1, 0, "forgetful"),
        ENDED,
    ];
    let verdict = Script::default()
        .object(0, &writes, &[])
        .verdict(Some("make"));
    assert_eq!(suspects(&verdict), [("forgetful".into(), 1)]);
    assert_eq!(verdict.balanced.len(), 1);
}

#[test]
fn changes_that_one_cpu_took_from_another_are_given_back() {
    let (get, put) = ("lock_page<read", "unlock_page<read");
    let mut writes = vec![MADE, (1, 0, "forgetful")];
    (0..3).for_each(|_| {
        writes.extend([(1, 0, get), (-1, 0, put), (1, 1, "poll"), (-1, 1, "unpoll")])
    });
    writes.extend([
        (2, 0, get),
        (0, 1, "poll"),
        (-1, 0, put),
        (-1, 1, "unpoll"),
        ENDED,
    ]);
    let verdict = Script::default()
        .object(0, &writes, &[])
        .verdict(Some("make"));
    assert_eq!(suspects(&verdict), [("forgetful".into(), 1)]);
    let amounts: Vec<_> = verdict
        .balanced
        .iter()
        .map(|pair| pair.references)
        .collect();
    assert_eq!(amounts, [4, 4, 1]);

    // CPU 0's put is given CPU 1's get, which is given CPU 0's next get.
    writes.pop();
    writes.extend([
        (1, 0, get),
        (0, 0, put),
        (1, 1, "poll"),
        (0, 0, get),
        (-1, 0, put),
        (-1, 1, "unpoll"),
        ENDED,
    ]);
    let verdict = Script::default()
        .object(0, &writes, &[])
        .verdict(Some("make"));
    assert_eq!(verdict.balanced[0].references, 6);
}

#[test]
fn put_of_an_earlier_reference_does_not_excuse_a_new_one() {
    let writes = [(1, 0, "dev_get_by_name<grabby:driver"), (-1, 0, "unlist")];
    let verdict = (Script::default().object(2, &writes, &["unregistered", "kept"])).verdict(None);
    assert_eq!(suspects(&verdict), [("grabby".into(), 1)]);
    assert_eq!(verdict.suspects[0].stuck, 1);
}

#[test]
fn modules_own_put_is_not_for_an_earlier_reference() {
    let writes = [(1, 0, "borrow:driver"), (-1, 1, "give_back:driver")];
    let verdict = Script::default().object(2, &writes, &[]).verdict(None);
    assert!(verdict.suspects.is_empty());
}

#[test]
fn object_that_was_freed_unwatched_blames_nobody() {
    let writes = [MADE, (1, 0, "patient")];
    let verdict = (Script::default().object(0, &writes, &["left", "freed"])).verdict(Some("make"));
    assert!(verdict.suspects.is_empty());
    assert_eq!(verdict.counts[0].fates.freed, 1);
}

#[test]
fn recording_without_an_end_is_an_error() {
    assert!(Recording::read(&br#"{"type":"novelty"}"#[..]).is_err());
}
