// SPDX-License-Identifier: GPL-2.0

//! JUnit XML: a test case for each group, and one for the run as a whole.

use super::text::{self, Style};
use crate::escape::xml;
use crate::leaks::{Group, Report, Role};
use crate::model::Frame;
use crate::suspects::{self, Suspect};
use std::collections::HashMap;

/// A group of leaks or of suspects.
struct Case {
    kind: &'static str,
    site: Frame,
    /// CI systems follow a case by its name, so that holds no offset or line.
    name: String,
    /// A message and the details, or why it is skipped.
    failure: Result<(String, String), &'static str>,
}

impl Case {
    fn of_leaks(group: &Group) -> Self {
        let (kind, site) = (
            group.role.name(),
            group.stack.site.clone().unwrap_or_default(),
        );
        let message = format!("{} at {}", text::headline(group), text::site(&group.stack));
        Self {
            kind,
            name: format!("{kind} {} {}", site.function(), group.fingerprint),
            site,
            failure: match group.role {
                _ if group.fails() => Ok((message, text::group(group, Style::default()))),
                Role::Suppressed => Err("suppressed"),
                _ => Err("in the baseline"),
            },
        }
    }

    fn of_suspects(group: &Suspect) -> Self {
        let site = group.stack.as_ref().and_then(|stack| stack.site.clone());
        let place = (site.as_ref().map(Frame::function)).or(group.cache.clone());
        Self {
            kind: "suspected",
            name: format!(
                "suspected {} {}",
                place.unwrap_or(group.kind.clone()),
                group.fingerprint
            ),
            site: site.unwrap_or_default(),
            failure: match group.known {
                false => Ok((
                    suspects::text::headline(group),
                    suspects::text::group(group, Style::default()),
                )),
                true => Err("in the baseline"),
            },
        }
    }
}

pub fn report(report: &Report) -> String {
    let subject = match (&report.command, &report.module) {
        (Some(command), _) => format!("check {}", command.join(" ")),
        (_, Some(module)) => format!("module {module}"),
        _ => "report".into(),
    };
    let suspected = report.suspected().iter().map(Case::of_suspects);
    let cases: Vec<_> = report
        .groups
        .iter()
        .map(Case::of_leaks)
        .chain(suspected)
        .collect();
    let failures = cases.iter().filter(|case| case.failure.is_ok()).count();
    let counts = format!(
        r#"tests="{}" failures="{failures}" errors="{}" skipped="{}""#,
        cases.len() + 1,
        usize::from(!report.errors.is_empty()),
        cases.len() - failures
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

    let mut uses = HashMap::new();
    for Case {
        kind,
        site,
        mut name,
        failure,
    } in cases
    {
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
        match failure {
            Ok((message, details)) => put!(
                out,
                r#"      <failure type="{kind}" message="{}">{}</failure>"#,
                xml(&message),
                details.lines().map(xml).collect::<Vec<_>>().join("\n")
            ),
            Err(reason) => put!(out, r#"      <skipped message="{reason}"/>"#),
        }
        put!(out, "    </testcase>");
    }
    put!(out, "  </testsuite>\n</testsuites>");
    out
}
