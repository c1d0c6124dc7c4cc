// SPDX-License-Identifier: GPL-2.0

//! The lines of an answer, in JSON.

use core::fmt::{self, Write};

use crate::account::{CacheName, Catalog, Clue, Frame, Listing, Place, Pointer, TextId, Usage};
use crate::engine::escape::{until_nul, Json};
use crate::engine::record::Stamp;
use crate::engine::report::{Heading, SAMPLE_SIZE};
use crate::engine::symbol::Symbol;
use crate::scan::{Owner, Tally};
use crate::sys::clock;

/// An address. As a number, it would lose its low bits in most readers.
pub(super) struct Address(pub(super) usize);

impl fmt::Display for Address {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "\"{:#x}\"", self.0)
    }
}

/// Writes `items` between brackets.
pub(super) fn array<W: Write, T>(
    out: &mut W,
    items: impl IntoIterator<Item = T>,
    item: impl Fn(&mut W, T) -> fmt::Result,
) -> fmt::Result {
    out.write_char('[')?;
    for (index, each) in items.into_iter().enumerate() {
        out.write_str(if index > 0 { "," } else { "" })?;
        item(out, each)?;
    }
    out.write_char(']')
}

/// Writes the keys of a symbol, each after a comma, if there is one.
fn symbol(out: &mut impl Write, catalog: &Catalog, text: TextId) -> fmt::Result {
    let Some(Symbol {
        name,
        offset,
        size,
        module,
    }) = Symbol::parse(catalog.text(text))
    else {
        return Ok(());
    };
    write!(
        out,
        r#","symbol":{},"offset":{offset},"size":{size}"#,
        Json(name)
    )?;
    module.map_or(Ok(()), |module| {
        write!(out, r#","module":{}"#, Json(module))
    })
}

pub(super) fn cache(out: &mut impl Write, catalog: &Catalog, name: CacheName) -> fmt::Result {
    match catalog.text(name.text) {
        [] => Ok(()),
        text if name.is_shared => write!(out, r#","cache":{},"cache_shared":true"#, Json(text)),
        text => write!(out, r#","cache":{}"#, Json(text)),
    }
}

pub(super) fn frame(out: &mut impl Write, catalog: &Catalog, frame: &Frame) -> fmt::Result {
    write!(out, r#"{{"address":{}"#, Address(frame.ip.address()))?;
    symbol(out, catalog, frame.symbol)?;
    out.write_char('}')
}

pub(super) fn stack(out: &mut impl Write, catalog: &Catalog, id: u32) -> fmt::Result {
    write!(out, r#"{{"type":"stack","id":{id},"site":"#)?;
    frame(out, catalog, &catalog.site(id))?;
    out.write_str(r#","frames":"#)?;
    array(out, catalog.frames(id), |out, each| {
        frame(out, catalog, each)
    })?;
    out.write_str("}\n")
}

fn clue(out: &mut impl Write, catalog: &Catalog, clue: &Clue) -> fmt::Result {
    let (at, address) = (clue.offset, Address(clue.target.address()));
    write!(out, r#"{{"at":{at},"address":{address}"#)?;
    match Symbol::parse(catalog.text(clue.name)) {
        Some(_) => symbol(out, catalog, clue.name)?,
        None => write!(out, r#","module":{}"#, Json(catalog.text(clue.name)))?,
    }
    if clue.has_departed {
        out.write_str(r#","unloaded":true"#)?;
    }
    out.write_char('}')
}

/// `is_judged` says whether the request was one that tells leaks from other objects.
pub(super) fn object(
    out: &mut impl Write,
    listing: &Listing,
    index: usize,
    now: Stamp,
    is_judged: bool,
) -> fmt::Result {
    let Some(item) = listing.items.get(index) else {
        return Ok(());
    };
    let Heading {
        kind,
        address,
        size,
        comm,
        pid,
        jiffies,
    } = item.heading();
    write!(
        out,
        r#"{{"type":"object","kind":"{}","address":{},"size":{size}"#,
        kind.name(),
        Address(address)
    )?;
    cache(out, &listing.catalog, item.cache)?;
    let (stack, comm, age) = (item.stack, Json(comm), clock::age_ms(item.stamp, now));
    write!(
        out,
        r#","stack":{stack},"comm":{comm},"pid":{pid},"jiffies":{jiffies},"age_ms":{age}"#
    )?;
    if let Tally {
        count: count @ 1..,
        bytes,
    } = item.unlisted
    {
        write!(out, r#","unlisted":{count},"unlisted_bytes":{bytes}"#)?;
    }
    if let Some(finding) = listing.findings.get(index) {
        write!(
            out,
            r#","leaked":true,"checksum":{},"data":""#,
            finding.evidence.checksum
        )?;
        (finding.evidence.sample(&mut [0; SAMPLE_SIZE]).iter())
            .try_for_each(|byte| write!(out, "{byte:02x}"))?;
        out.write_str(r#"","points_to":"#)?;
        array(out, listing.points_to(finding), |out, &target| {
            write!(out, "{}", Address(target))
        })?;
        if let clues @ [_, ..] = listing.clues_of(index) {
            out.write_str(r#","points_into":"#)?;
            array(out, clues, |out, each| clue(out, &listing.catalog, each))?;
        }
    } else if is_judged {
        out.write_str(r#","leaked":false"#)?;
    }
    out.write_str("}\n")
}

pub(super) fn usage(out: &mut impl Write, catalog: &Catalog, usage: &Usage) -> fmt::Result {
    let Usage {
        stack,
        bytes,
        count,
        peaks: [peak, site, module],
        ..
    } = usage;
    write!(
        out,
        r#"{{"type":"usage","stack":{stack},"kind":"{}""#,
        usage.kind.name()
    )?;
    cache(out, catalog, usage.cache)?;
    writeln!(
        out,
        r#","bytes":{bytes},"count":{count},"peak":{peak},"site_peak":{site},"module_peak":{module}}}"#
    )
}

pub(super) fn link(out: &mut impl Write, catalog: &Catalog, pointer: &Pointer) -> fmt::Result {
    write!(
        out,
        r#"{{"type":"link","at":{},"to":{},"holder":"#,
        Address(pointer.at),
        Address(pointer.to)
    )?;
    match pointer.place {
        Place::Object { address, offset } => write!(
            out,
            r#""object","object":{},"offset":{offset}"#,
            Address(address)
        )?,
        Place::Variable { symbol: text } => {
            out.write_str(r#""symbol""#)?;
            symbol(out, catalog, text)?;
        }
        Place::PerCpu { cpu, symbol: text } => {
            write!(out, r#""percpu","cpu":{cpu}"#)?;
            symbol(out, catalog, text)?;
        }
        Place::Stack { ref comm, pid } => write!(
            out,
            r#""stack","comm":{},"pid":{pid}"#,
            Json(until_nul(comm))
        )?,
        Place::Untracked {
            cache,
            address,
            offset,
        } => {
            let (name, address) = (Json(catalog.text(cache.text)), Address(address));
            write!(
                out,
                r#""cache","cache":{name},"object":{address},"offset":{offset}"#
            )?;
            if cache.is_shared {
                out.write_str(r#","cache_shared":true"#)?;
            }
        }
        Place::Descriptor { pfn } => write!(out, r#""struct_page","pfn":{pfn}"#)?,
        Place::Page { pfn } => write!(out, r#""page","pfn":{pfn}"#)?,
        Place::Decree => out.write_str(r#""annotation""#)?,
    }
    if let Some(into) = pointer.into {
        write!(out, r#","into":{into}"#)?;
    }
    if pointer.is_listed {
        out.write_str(r#","listed":true"#)?;
    }
    out.write_str("}\n")
}

pub(super) fn owner(
    out: &mut impl Write,
    catalog: &Catalog,
    (object, owner): (usize, Owner<TextId>),
) -> fmt::Result {
    let text = |id| Json(catalog.text(id));
    write!(
        out,
        r#"{{"type":"owner","object":{},"kind":"#,
        Address(object)
    )?;
    match owner {
        Owner::Task {
            comm,
            pid,
            is_kernel_thread,
        } => write!(
            out,
            r#""task","comm":{},"pid":{pid},"kernel_thread":{is_kernel_thread}"#,
            text(comm)
        )?,
        Owner::Descriptor {
            comm,
            pid,
            fd,
            file,
            socket,
        } => {
            let (comm, file) = (text(comm), Address(file));
            write!(
                out,
                r#""fd","comm":{comm},"pid":{pid},"fd":{fd},"file":{file}"#
            )?;
            if let Some(socket) = socket {
                write!(out, r#","socket":{}"#, Address(socket))?;
            }
        }
        Owner::Mount {
            file_system,
            device: (major, minor),
            inode,
        } => write!(
            out,
            r#""mount","name":{},"device":"{major}:{minor}","inode":{inode}"#,
            text(file_system)
        )?,
        Owner::Cgroup { name, inode } => {
            write!(out, r#""cgroup","name":{},"inode":{inode}"#, text(name))?
        }
        Owner::Nothing => out.write_str(r#""nothing""#)?,
    }
    out.write_str("}\n")
}
