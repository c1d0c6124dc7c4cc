// SPDX-License-Identifier: GPL-2.0

//! JUnit XML: a test case for each group, and one for the run as a whole.

use super::text::{self, Style};
use crate::escape::xml;
use crate::leaks::{Report, Role};
use std::collections::HashMap;

pub fn report(report: &Report) -> String {
    let subject = match (&report.command, &report.module) {
        (Some(command), _) => format!("check {}", command.join(" ")),
        (_, Some(module)) => format!("module {module}"),
        _ => "report".into(),
    };
    let failures = report.groups.iter().filter(|group| group.fails()).count();
    let counts = format!(
        r#"tests="{}" failures="{failures}" errors="{}" skipped="{}""#,
        report.groups.len() + 1,
        usize::from(!report.errors.is_empty()),
        report.groups.len() - failures
    );

    let mut out = String::new();
    put!(out, r#"<?xml version="1.0" encoding="UTF-8"?>"#);
    put!(
        out,
        "<testsuites>\n  <testsuite name=\"kmemleak\" {counts}>"
    );
    put!(
        out,
        r#"    <testcase classname="kmemleak" name="{}">"#,
        xml(&subject)
    );
    if !report.errors.is_empty() {
        put!(
            out,
            r#"      <error message="{}"/>"#,
            xml(&report.errors.join("; "))
        );
    }
    put!(out, "    </testcase>");

    // CI systems follow a case by its name, so that holds no offset or line, and is unique.
    let mut uses = HashMap::new();
    for group in &report.groups {
        let site = group.stack.site.clone().unwrap_or_default();
        let mut name = format!(
            "{} {} {}",
            group.role.name(),
            site.function(),
            group.fingerprint
        );
        let count = uses
            .entry(name.clone())
            .and_modify(|count| *count += 1)
            .or_insert(1);
        if *count > 1 {
            name += &format!(" #{count}");
        }
        let class = site.module.as_deref().unwrap_or("vmlinux");
        put!(
            out,
            r#"    <testcase classname="kmemleak.{}" name="{}">"#,
            xml(class),
            xml(&name)
        );
        if group.fails() {
            let message = xml(&format!(
                "{} at {}",
                text::headline(group),
                text::site(&group.stack)
            ));
            let details: Vec<_> = text::group(group, Style::default())
                .lines()
                .map(xml)
                .collect();
            put!(
                out,
                r#"      <failure type="{}" message="{message}">{}</failure>"#,
                group.role.name(),
                details.join("\n")
            );
        } else {
            let reason = if group.role == Role::Suppressed {
                "suppressed"
            } else {
                "in the baseline"
            };
            put!(out, r#"      <skipped message="{reason}"/>"#);
        }
        put!(out, "    </testcase>");
    }
    put!(out, "  </testsuite>\n</testsuites>");
    out
}
