// SPDX-License-Identifier: GPL-2.0

//! `kmemleakctl why`.

use crate::detector::{self, Answer, Detector, Link};
use crate::format::text::{self, Style};
use crate::format::{json, put};
use crate::model::{Address, Object, Stack, cache_label, demangle};
use crate::output::{Format, OutputOptions};
use crate::symbols::SymbolOptions;
use crate::{escape, progress};
use anyhow::{Context, Result, anyhow};
use serde::Serialize;
use std::collections::HashMap;

#[derive(clap::Args)]
#[group(skip)]
pub struct Options {
    /// Any address within the object, in hexadecimal
    #[arg(value_name = "ADDR", value_parser = |text: &str| Address::parse(text).ok_or("give a hexadecimal address, such as 0xffff888004a3c000"))]
    address: Address,
    #[command(flatten)]
    output: OutputOptions,
    #[command(flatten)]
    symbols: SymbolOptions,
}

/// Names the place where a pointer is stored.
pub fn holder(link: &Link) -> String {
    let offset = link
        .offset
        .filter(|offset| *offset > 0)
        .map(|offset| format!("+{offset:#x}"))
        .unwrap_or_default();
    let module = link
        .module
        .as_ref()
        .map(|module| format!(" [{module}]"))
        .unwrap_or_default();
    let variable = link
        .symbol
        .as_ref()
        .map(|symbol| format!("{}{offset}{module}", demangle(symbol)));
    let (at, object) = (link.at.unwrap_or_default(), link.object.unwrap_or_default());
    let (pfn, cpu) = (link.pfn.unwrap_or(0), link.cpu.unwrap_or(0));
    escape::line(&match (link.holder.as_str(), variable) {
        ("object", _) => format!("offset {} of {object}", link.offset.unwrap_or(0)),
        ("symbol", Some(variable)) => format!("the variable {variable}"),
        ("percpu", Some(variable)) => format!("the per-CPU variable {variable} of CPU {cpu}"),
        ("percpu", None) => format!("per-CPU memory of CPU {cpu}, at {at}"),
        ("stack", _) => format!(
            "the stack of task {}, pid {}",
            escape::quoted(link.comm.as_deref().unwrap_or("")),
            link.pid.unwrap_or(0)
        ),
        ("cache", _) => format!(
            "offset {} of {object}, an untracked object of the cache {}",
            link.offset.unwrap_or(0),
            cache_label(link.cache.as_deref().unwrap_or("?"), link.cache_shared)
        ),
        ("struct_page", _) => format!("the struct page of frame {pfn:#x}"),
        ("page", _) => format!("the page in frame {pfn:#x}, at {at}"),
        ("annotation", _) => "nothing: it was cleared, or declared not to be a leak".into(),
        (other, _) => format!("{other} memory at {at}"),
    })
}

fn render(answer: &Answer, subject: &Object, style: Style) -> String {
    let mut out = String::new();
    let verdict = match (subject.leaked, answer.links.is_empty()) {
        (true, true) => "It is leaked, and no other leak points to it.",
        (true, false) => "It is leaked. These leaked objects point to it:",
        (false, true) => {
            "No scan judges this kind of memory, so nothing is known of pointers to it."
        }
        (false, false) => "It is referenced, through this chain:",
    };
    put!(
        out,
        "{} was allocated at",
        style.bold(&text::object(subject))
    );
    text::frames(
        &mut out,
        "    ",
        answer.stacks[subject.stack].callers(),
        style,
    );
    put!(out, "\n{}", style.bold(verdict));

    let objects: HashMap<_, _> = answer
        .objects
        .iter()
        .map(|object| (object.address, object))
        .collect();
    let describe = |address: Address| match objects.get(&address) {
        Some(object) => format!(
            "{}, from {}",
            text::object(object),
            text::site(&answer.stacks[object.stack])
        ),
        None => address.to_string(),
    };
    for link in &answer.links {
        if let Some(source) = link.object.filter(|_| subject.leaked) {
            put!(
                out,
                "  offset {} of {}",
                link.offset.unwrap_or(0),
                describe(source)
            );
        } else {
            put!(out, "  {}\n    -> {}", holder(link), describe(link.to));
        }
    }
    out
}

fn render_json(answer: &Answer, subject: &Object) -> String {
    #[derive(Serialize)]
    struct Entry<'a> {
        #[serde(flatten)]
        object: &'a Object,
        #[serde(flatten)]
        stack: &'a Stack,
    }
    #[derive(Serialize)]
    struct Body<'a> {
        address: Address,
        leaked: bool,
        links: &'a [Link],
        objects: Vec<Entry<'a>>,
    }
    let objects = answer
        .objects
        .iter()
        .map(|object| Entry {
            object,
            stack: &answer.stacks[object.stack],
        })
        .collect();
    json::document(
        "kmemleakctl-why",
        Body {
            address: subject.address,
            leaked: subject.leaked,
            links: &answer.links,
            objects,
        },
    )
}

pub fn run(options: &Options) -> Result<()> {
    let address = options.address;
    let output = options.output.prepare(&[Format::Text, Format::Json])?;
    let detector = Detector::open()?;
    let mut symbolizer = options.symbols.for_running(&detector)?;
    let mut session = detector.session()?;
    let answer = progress::during("scanning kernel memory", || {
        session.ask(&format!("why {address}"))
    });
    let mut answer = answer.map_err(|error| match detector::errno(&error) {
        Some(libc::ENOENT) => anyhow!(
            "no tracked object contains {address}: it was freed, is older than the detector, or is a page; take an address from `kmemleakctl report` or `kmemleakctl top -a`"
        ),
        _ => error,
    })?;
    symbolizer.resolve(&mut answer.stacks);
    let subject = answer
        .objects
        .first()
        .context("the detector named no object")?;
    output.emit(|format, colour| match format {
        Format::Json => render_json(&answer, subject),
        _ => render(
            &answer,
            subject,
            Style {
                colour,
                verbose: false,
            },
        ),
    })
}
