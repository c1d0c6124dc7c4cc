// SPDX-License-Identifier: GPL-2.0

//! Prints the name, address and size of each per-CPU variable in a file of raw BTF.
//!
//! pahole skips these, and bpftool is too much to ask for. The format is that of
//! `Documentation/bpf/btf.rst`.

use std::process::ExitCode;

const MAGIC: usize = 0xeb9f;
const DATASEC: usize = 15;

fn word(bytes: &[u8], at: usize) -> Option<usize> {
    Some(u32::from_ne_bytes(*bytes.get(at..)?.first_chunk()?) as usize)
}

/// The bytes that follow the first 12 of a type of this kind, with so many members.
fn trailer(kind: usize, members: usize) -> Option<usize> {
    Some(match kind {
        2 | 7..=12 | 16 | 18 => 0,
        1 | 14 | 17 => 4,
        3 => 12,
        6 | 13 => 8 * members,
        4 | 5 | DATASEC | 19 => 12 * members,
        _ => return None,
    })
}

fn variables(btf: &[u8]) -> Option<Vec<(&str, usize, usize)>> {
    let body = btf
        .get(word(btf, 4)?..)
        .filter(|_| word(btf, 0).is_some_and(|first| first & 0xffff == MAGIC))?;
    let mut rest = body.get(word(btf, 8)?..)?.get(..word(btf, 12)?)?;
    let strings = body.get(word(btf, 16)?..)?;
    let name = |of: &[u8]| {
        let text = strings
            .get(word(of, 0)?..)?
            .split(|&byte| byte == 0)
            .next()?;
        std::str::from_utf8(text).ok()
    };

    let mut types = Vec::new();
    while !rest.is_empty() {
        let info = word(rest, 4)?;
        let kind = (info >> 24) & 0x1f;
        let whole;
        (whole, rest) = rest.split_at_checked(12 + trailer(kind, info & 0xffff)?)?;
        types.push((kind, whole));
    }
    (types.iter())
        .filter(|&&(kind, whole)| kind == DATASEC && name(whole) == Some(".data..percpu"))
        .flat_map(|(_, whole)| whole[12..].chunks(12))
        .map(|member| {
            let (_, variable) = types.get(word(member, 0)?.checked_sub(1)?)?;
            Some((name(variable)?, word(member, 4)?, word(member, 8)?))
        })
        .collect()
}

fn print(path: &str) -> Result<(), String> {
    let btf = std::fs::read(path).map_err(|error| error.to_string())?;
    for (name, address, size) in variables(&btf).ok_or("this is not BTF of a known kind")? {
        println!("{name} {address} {size}");
    }
    Ok(())
}

fn main() -> ExitCode {
    let path = std::env::args().nth(1).unwrap_or_default();
    print(&path).map_or_else(
        |cause| {
            eprintln!("kmemleak: {path}: {cause}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}
