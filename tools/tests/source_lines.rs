// SPDX-License-Identifier: GPL-2.0

//! Source lines from a module's debug info. Like a module, the object file here is not linked.

mod common;

use common::Scratch;
use object::{Object, ObjectSymbol};
use serde_json::json;
use std::process::Command;

const SOURCE: &str = r#"void *allocate(void);
static inline __attribute__((always_inline)) void *kmalloc_noprof(void) { return allocate(); }
static inline __attribute__((always_inline)) void *helper(void) { return kmalloc_noprof(); }
void *probe(void) {
    void *p = helper();
    return p;
}
__attribute__((section(".init.text"))) void *start(void) {
    return allocate();
}
"#;

/// Builds my-driver.ko, and gives the size of `function` and the offset that its call returns to.
fn build(scratch: &Scratch, flags: &[&str], function: &str) -> (u64, u64) {
    scratch.write("driver.c", SOURCE);
    let mut compiler = Command::new("cc");
    assert!(
        compiler
            .args(["-c", "driver.c", "-o", "my-driver.ko"])
            .args(flags)
            .current_dir(&scratch.0)
            .status()
            .unwrap()
            .success()
    );
    let bytes = std::fs::read(scratch.0.join("my-driver.ko")).unwrap();
    let file = object::File::parse(&*bytes).unwrap();
    let symbol = file.symbol_by_name(function).unwrap();
    let section = file
        .section_by_index(symbol.section_index().unwrap())
        .unwrap();
    // The only relocation in the section is the call's 4-byte operand.
    let (operand, _) = object::ObjectSection::relocations(&section).next().unwrap();
    (symbol.size(), operand + 4 - symbol.address())
}

fn record(function: &str, (size, offset): (u64, u64)) -> String {
    format!(
        "unreferenced object 0xffff888000000040 (size 8):\n backtrace:\n {function}+{offset:#x}/{size:#x} [my_driver]\n"
    )
}

fn at(function: &str, line: u32) -> serde_json::Value {
    json!({"function": function, "file": "driver.c", "line": line})
}

#[test]
fn site_is_the_inlined_caller_of_the_allocator() {
    for flags in [&["-g"][..], &["-gdwarf-4"], &["-g", "-gz"]] {
        let scratch = Scratch::new();
        let text = record("probe", build(&scratch, flags, "probe"));
        let leak = &scratch.report(&text, "-d .")["leaks"][0];
        assert_eq!(
            leak["site"]["source"],
            json!([at("helper", 3), at("probe", 5)])
        );
        assert_eq!(leak["frames"][0]["source"][0], at("kmalloc_noprof", 2));
    }
}

#[test]
fn sections_that_all_start_at_zero_are_kept_apart() {
    let scratch = Scratch::new();
    let text = record("start", build(&scratch, &["-g"], "start"));
    assert_eq!(
        scratch.report(&text, "-d my-driver.ko")["leaks"][0]["site"]["source"],
        json!([at("start", 9)])
    );
}

#[test]
fn file_from_another_build_or_without_debug_info_gives_no_line() {
    for (flag, shrink, message) in [
        ("-g", 1, "from another build"),
        ("-g0", 0, "has no debug info"),
    ] {
        let scratch = Scratch::new();
        let (size, offset) = build(&scratch, &[flag], "probe");
        let run = scratch
            .write("in", record("probe", (size - shrink, offset)))
            .run("report in -d .");
        assert_eq!(run.status, 1);
        assert!(
            run.err.contains(message) && run.err.contains("--debug-info PATH"),
            "{}",
            run.err
        );
        assert!(
            run.out.contains("at probe+0x") && !run.out.contains("driver.c"),
            "{}",
            run.out
        );
    }
}
