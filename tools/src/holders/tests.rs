// SPDX-License-Identifier: GPL-2.0

use super::*;
use serde_json::{Value, json};

/// An answer in which the objects 0x1 to 0x9 are tracked.
fn answer(lines: &[Value]) -> Answer {
    let site = json!({"symbol": "make", "module": "driver"});
    let mut all = vec![json!({"type": "stack", "id": 0, "site": site, "frames": [site]})];
    all.extend(
        (1..10).map(|n| json!({"type": "object", "address": Address(n), "size": 8, "stack": 0})),
    );
    all.extend(lines.iter().cloned());
    all.push(json!({"type": "end", "accurate": true}));
    let text: Vec<_> = all.iter().map(Value::to_string).collect();
    Answer::read(text.join("\n").as_bytes()).unwrap()
}

fn link(from: u64, to: u64) -> Value {
    json!({"type": "link", "holder": "object", "object": Address(from), "offset": 0, "to": Address(to)})
}

fn variable(name: &str, to: u64) -> Value {
    json!({"type": "link", "holder": "symbol", "symbol": name, "to": Address(to)})
}

/// No process has a negative id, so none is looked at.
fn socket(sock: u64, comm: &str, fd: u64) -> Value {
    json!({"type": "owner", "kind": "fd", "object": Address(sock), "comm": comm, "pid": -1, "fd": fd,
        "file": "0x100", "socket": "0x200"})
}

fn phrases(lines: &[Value], subjects: &[u64]) -> Vec<String> {
    let subjects: Vec<_> = subjects.iter().copied().map(Address).collect();
    let holding = Holding::new(&answer(lines), &subjects, &[]);
    holding
        .holders
        .into_iter()
        .map(|holder| holder.phrase)
        .collect()
}

#[test]
fn a_process_comes_before_a_nearer_variable_and_its_descriptors_fold() {
    let lines = [
        variable("all", 1),
        link(3, 1),
        link(4, 3),
        socket(4, "a\n", 7),
        link(5, 2),
        socket(5, "a\n", 8),
    ];
    assert_eq!(
        phrases(&lines, &[1, 2]),
        [
            r#"process "a\x0a" (pid -1), through fd 8, and 1 more like it"#,
            "the kernel's variable all"
        ]
    );
    let holding = Holding::new(&answer(&lines), &[Address(1)], &[]);
    let chain: Vec<_> = (holding
        .actionable()
        .unwrap()
        .chain
        .iter()
        .map(|link| link.to.0))
    .collect();
    assert_eq!(chain, [0x100, 0x200, 4, 3, 1]);
}

#[test]
fn a_far_holder_is_in_doubt_and_a_nearer_one_hides_it() {
    let mut lines: Vec<_> = (1..6).map(|to| link(to + 1, to)).collect();
    // A ring must not keep the walk going.
    lines.extend([link(1, 5), socket(6, "far", 3), variable("all", 1)]);
    assert_eq!(
        phrases(&lines, &[1]),
        [
            "the kernel's variable all",
            r#"process "far" (pid -1), through fd 3, though only from afar"#
        ]
    );
    lines.extend([link(7, 1), socket(7, "near", 4)]);
    assert!(!phrases(&lines, &[1]).concat().contains("far"));
}

#[test]
fn a_leak_holds_and_is_not_held() {
    let lines = [
        link(2, 1),
        json!({"type": "owner", "kind": "nothing", "object": "0x2"}),
    ];
    assert!(phrases(&lines, &[1])[0].starts_with("an unreferenced object from make [driver] (id "));
    let holding = Holding::new(&answer(&lines), &[Address(2), Address(77)], &[]);
    assert_eq!(
        (holding.sampled, holding.unreferenced, holding.holders.len()),
        (1, 1, 0)
    );
}
