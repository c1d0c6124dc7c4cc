// SPDX-License-Identifier: GPL-2.0

//! `/proc/allocinfo`, in upstream's version 2.0 format and with its ioctls.

use core::fmt::{self, Write};

use kernel::ioctl::{_IOR, _IOWR};
use kernel::prelude::*;
use kernel::sync::Arc;
use kernel::transmute::{AsBytes, FromBytes};
use kernel::uaccess::{UserPtr, UserSlice};

use crate::account::{Catalog, Site};
use crate::detector::Detector;
use crate::engine::escape::{until_nul, Plain};
use crate::engine::line::Line;
use crate::engine::symbol::Symbol;
use crate::sys::file::{File, Output};
use crate::sys::private::{List, PrivateBox};

/// The rows at one moment.
#[derive(Default)]
struct Table {
    catalog: Catalog,
    sites: List<Site>,
    is_accurate: bool,
}

/// A row's location. With no line numbers at hand, the symbol and offset stand for the file.
struct Location<'a>(Symbol<'a>);

impl fmt::Display for Location<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}+{:#x}", Plain(self.0.name), self.0.offset)
    }
}

impl Table {
    /// Empty once the detector is off.
    fn new(detector: &Detector) -> Result<Self> {
        let Some(accounts) = detector.kept()?.filter(|_| detector.is_on()) else {
            return Ok(Self::default());
        };
        let (catalog, sites) = accounts.by_site()?;
        Ok(Self {
            catalog,
            sites,
            is_accurate: detector.is_accurate()?,
        })
    }

    fn symbol(&self, site: &Site) -> Symbol<'_> {
        let name = self.catalog.text(site.frame.symbol);
        Symbol::parse(name).unwrap_or(Symbol {
            name,
            offset: 0,
            size: 0,
            module: None,
        })
    }

    fn data(&self, site: &Site) -> TagData {
        let symbol = self.symbol(site);
        let tag = Tag {
            module: name(Plain(symbol.module.unwrap_or_default())),
            function: name(Plain(symbol.function())),
            file: name(Location(symbol)),
            line: 0,
        };
        TagData {
            tag,
            bytes: site.bytes,
            calls: site.count,
            accurate: self.is_accurate.into(),
        }
    }

    /// The rows from `first` on that pass `filter`, with their indices.
    fn matching<'a>(
        &'a self,
        filter: &'a Filter,
        first: usize,
    ) -> impl Iterator<Item = (usize, TagData)> + 'a {
        (self.sites.iter().enumerate().skip(first))
            .map(|(index, site)| (index, self.data(site)))
            .filter(|(_, data)| filter.admits(data))
    }
}

// The structures of <uapi/linux/alloc_tag.h>, which older kernels do not have.

type Name = [u8; 64];

/// A long name keeps its end.
fn name(text: impl fmt::Display) -> Name {
    let (mut line, mut name) = (Line::<63>::new(), [0; 64]);
    let _ = write!(line, "{text}");
    name[..line.as_bytes().len()].copy_from_slice(line.as_bytes());
    name
}

#[derive(Clone, Copy)]
#[repr(C)]
struct Tag {
    module: Name,
    function: Name,
    file: Name,
    line: u64,
}

#[derive(Clone, Copy)]
#[repr(C)]
struct TagData {
    tag: Tag,
    bytes: u64,
    calls: u64,
    /// A byte and its padding.
    accurate: u64,
}

#[derive(Clone, Copy)]
#[repr(C)]
struct Filter {
    mask: u64,
    fields: Tag,
    min_size: u64,
    max_size: u64,
    inaccurate: u64,
}

#[repr(C)]
struct GetAt {
    position: u64,
    filter: Filter,
    data: TagData,
}

// SAFETY: These are made of integers, with no padding.
unsafe impl AsBytes for TagData {}
// SAFETY: As above.
unsafe impl AsBytes for GetAt {}
// SAFETY: As above.
unsafe impl FromBytes for GetAt {}

const CONTENT_ID: u32 = _IOR::<u64>(0xa6, 0);
const GET_AT: u32 = _IOWR::<GetAt>(0xa6, 1);
const GET_NEXT: u32 = _IOR::<TagData>(0xa6, 2);

impl Filter {
    const NONE: Self = Self {
        mask: 0,
        fields: Tag {
            module: [0; 64],
            function: [0; 64],
            file: [0; 64],
            line: 0,
        },
        min_size: 0,
        max_size: 0,
        inaccurate: 0,
    };
    const TESTS: usize = 7;
    const BOTH_SIZES: u64 = 0b11 << 5;

    fn is_valid(&self) -> bool {
        self.mask >> Self::TESTS == 0
            && (self.mask & Self::BOTH_SIZES != Self::BOTH_SIZES || self.min_size <= self.max_size)
    }

    fn admits(&self, data: &TagData) -> bool {
        let (wanted, tag) = (&self.fields, &data.tag);
        // In the order of the mask's bits.
        let tests: [bool; Self::TESTS] = [
            until_nul(&wanted.module) == until_nul(&tag.module),
            until_nul(&wanted.function) == until_nul(&tag.function),
            until_nul(&wanted.file) == until_nul(&tag.file),
            wanted.line == tag.line,
            (self.inaccurate != 0) == (data.accurate == 0),
            data.bytes >= self.min_size,
            data.bytes <= self.max_size,
        ];
        (0..)
            .zip(tests)
            .all(|(bit, passes)| passes || self.mask & (1 << bit) == 0)
    }
}

/// Where a series of ioctls has got to.
struct Cursor {
    table: Table,
    filter: Filter,
    next: usize,
}

pub(super) struct Allocinfo {
    detector: Arc<Detector>,
    table: Table,
    cursor: Option<PrivateBox<Cursor>>,
}

impl Allocinfo {
    /// Goes to the row that has `skip` matching ones between it and the cursor.
    fn advance(&mut self, restart: Option<Filter>, skip: usize) -> Result<TagData> {
        if restart.is_some() || self.cursor.is_none() {
            let (table, filter) = (Table::new(&self.detector)?, restart.unwrap_or(Filter::NONE));
            self.cursor = Some(PrivateBox::new(
                Cursor {
                    table,
                    filter,
                    next: 0,
                },
                GFP_KERNEL,
            )?);
        }
        let cursor = self.cursor.as_mut().ok_or(ENOENT)?;
        let found = cursor.table.matching(&cursor.filter, cursor.next).nth(skip);
        cursor.next = found.map_or(usize::MAX, |(index, _)| index + 1);
        found.map(|(_, data)| data).ok_or(ENOENT)
    }
}

impl File for Allocinfo {
    type Owner = Detector;

    fn open(detector: Arc<Detector>) -> Result<Self> {
        Ok(Self {
            detector,
            table: Table::default(),
            cursor: None,
        })
    }

    fn prepare(&mut self, index: usize, _may_block: bool) -> Result {
        if index == 0 {
            self.table = Table::new(&self.detector)?;
        }
        Ok(())
    }

    fn end(&self) -> usize {
        1 + self.table.sites.len()
    }

    fn show(&self, index: usize, out: &mut Output<'_>) -> fmt::Result {
        let Some(site) = self.table.sites.get(index.wrapping_sub(1)) else {
            return out.write_str("allocinfo - version: 2.0\n#     <size>  <calls> <tag info>\n");
        };
        let symbol = self.table.symbol(site);
        write!(
            out,
            "{:12} {:8} {}:0 ",
            site.bytes,
            site.count,
            Location(symbol)
        )?;
        symbol
            .module
            .map_or(Ok(()), |module| write!(out, "[{}] ", Plain(module)))?;
        let remark = if self.table.is_accurate {
            ""
        } else {
            " accurate:no"
        };
        writeln!(out, "func:{}{remark} ", Plain(symbol.function()))
    }

    fn ioctl(&mut self, command: u32, argument: UserPtr) -> Result {
        let user = |size| UserSlice::new(argument, size);
        match command {
            CONTENT_ID => {
                let epoch = (self.detector.kept()?.filter(|_| self.detector.is_on()))
                    .map_or(0, |accounts| accounts.store.symbols().epoch());
                user(size_of::<u64>()).writer().write(&u64::from(epoch))
            }
            GET_AT => {
                let (mut reader, mut writer) = user(size_of::<GetAt>()).reader_writer();
                let mut request: GetAt = reader.read()?;
                if !request.filter.is_valid() {
                    return Err(EINVAL);
                }
                request.data = self.advance(Some(request.filter), request.position as usize)?;
                writer.write(&request)
            }
            GET_NEXT => user(size_of::<TagData>())
                .writer()
                .write(&self.advance(None, 0)?),
            _ => Err(ENOTTY),
        }
    }
}
