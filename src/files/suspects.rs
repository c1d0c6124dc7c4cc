// SPDX-License-Identifier: GPL-2.0

//! The line of JSON for a group of suspects.

use core::fmt::{self, Write};

use super::json::{array, cache, frame, Address};
use crate::account::{Catalog, Suspicion};
use crate::engine::escape::Json;
use crate::engine::likeness::Likeness;
use crate::scan::Tally;

fn tally(out: &mut impl Write, key: &str, Tally { count, bytes }: Tally) -> fmt::Result {
    write!(out, r#","{key}":{{"bytes":{bytes},"count":{count}}}"#)
}

pub(super) fn group(
    out: &mut impl Write,
    catalog: &Catalog,
    id: usize,
    suspicion: &Suspicion,
) -> fmt::Result {
    let group = &suspicion.group;
    let (kind, example) = (group.key.kind().name(), Address(group.example.start));
    write!(
        out,
        r#"{{"type":"suspects","id":{id},"kind":"{kind}","example":{example}"#
    )?;
    cache(out, catalog, suspicion.cache)?;
    tally(out, "lost", group.lost)?;
    if let Some(stack) = suspicion.stack {
        tally(out, "numbered", group.numbered)?;
        return writeln!(out, r#","stack":{stack}}}"#);
    }

    tally(out, "holds", group.holds)?;
    if let Some(holder) = suspicion.holder {
        write!(out, r#","held":{},"holder":{holder}"#, group.held)?;
    }
    if let Some(caller) = &suspicion.caller {
        out.write_str(r#","caller":"#)?;
        frame(out, catalog, caller)?;
    }
    if let Some(likeness) = suspicion.likeness {
        let name = match likeness {
            Likeness::Text => "text",
            Likeness::Symbol(_) => "symbol",
            Likeness::Plain => "plain",
        };
        write!(out, r#","likeness":"{name}""#)?;
    }
    write!(
        out,
        r#","text":{},"symbols":"#,
        Json(catalog.text(suspicion.text))
    )?;
    array(
        out,
        suspicion.symbols.iter().flatten(),
        |out, (at, target)| {
            write!(out, r#"{{"at":{at},"target":"#)?;
            frame(out, catalog, target)?;
            out.write_char('}')
        },
    )?;
    out.write_str(r#","newer":"#)?;
    array(
        out,
        suspicion.newer.iter().flatten(),
        |out, (stack, count)| write!(out, r#"{{"stack":{stack},"count":{count}}}"#),
    )?;
    out.write_str("}\n")
}
