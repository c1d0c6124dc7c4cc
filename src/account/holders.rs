// SPDX-License-Identifier: GPL-2.0

//! Names for the places that pointers are stored in.

use kernel::prelude::{Result, ENOENT};

use super::{Accounts, CacheName, Listing, TextId};
use crate::engine::backtrace::Ip;
use crate::engine::mark::{Holder, List as _};
use crate::engine::ranges::Span;
use crate::engine::PAGE_SIZE;
use crate::scan::{Explanation, Step};
use crate::store::Space;
use crate::sys::cpu;
use crate::sys::memory::Pfn;
use crate::sys::slab::Cache;
use crate::sys::symbols::{self, Buffer};
use crate::sys::task::{self, Comm, Task};

/// What holds a pointer.
pub(crate) enum Place {
    Object {
        address: usize,
        offset: usize,
    },
    Variable {
        symbol: TextId,
    },
    PerCpu {
        cpu: u32,
        symbol: TextId,
    },
    Stack {
        comm: Comm,
        pid: i32,
    },
    Untracked {
        cache: CacheName,
        address: usize,
        offset: usize,
    },
    Descriptor {
        pfn: usize,
    },
    Page {
        pfn: usize,
    },
    Decree,
}

/// A pointer, stored `at` some address, `to` an object.
pub(crate) struct Pointer {
    pub(crate) place: Place,
    pub(crate) at: usize,
    pub(crate) to: usize,
}

impl Listing {
    /// The object that holds `address`, and what points to it.
    pub(crate) fn explaining(accounts: &Accounts, address: usize) -> Result<Self> {
        let session = accounts.scanner.session()?;
        let object = session.walk().locate(address)?.ok_or(ENOENT)?;
        let (mut listing, steps) = match session.explain(object)? {
            Explanation::Unreferenced(selection, steps) => {
                let mut listing = Self::of_leaks(accounts, &selection.leaks, selection.claim)?;
                listing.link(session.walk(), &selection.leaks, None)?;
                (listing, steps)
            }
            Explanation::Referenced(steps) => {
                let mut listing = Self::default();
                for object in [object]
                    .into_iter()
                    .chain(steps.iter().filter_map(|step| step.from))
                {
                    listing.add(accounts, &object)?;
                    task::pause()?;
                }
                (listing, steps)
            }
        };
        for step in steps.iter() {
            let (place, at) = listing.name_place(step)?;
            listing.pointers.add(Pointer {
                place,
                at,
                to: step.to,
            })?;
        }
        Ok(listing)
    }

    /// Also gives the address by which the place is best known.
    fn name_place(&mut self, step: &Step<'_>) -> Result<(Place, usize)> {
        let mut at = step.at;
        let mut symbol_at = |address| self.catalog.add_text(Buffer::new().describe(address));
        let place = match (step.holder, step.from) {
            (_, Some(object)) => {
                let offsets = cpu::possible().map(|cpu| {
                    if object.space() == Space::PerCpu {
                        cpu.offset
                    } else {
                        0
                    }
                });
                let within = offsets
                    .map(|offset| at.wrapping_sub(offset))
                    .find(|&at| object.span().contains(at));
                Place::Object {
                    address: object.address,
                    offset: within.map_or(0, |at| at - object.address),
                }
            }
            (Holder::PerCpu { cpu, is_static }, _) => {
                let offset = cpu::possible()
                    .find(|known| known.number == cpu)
                    .map_or(0, |cpu| cpu.offset);
                // Allocated memory has per-CPU pointers too, which only look like variables' addresses.
                let symbol = if is_static {
                    symbol_at(at.wrapping_sub(offset))?
                } else {
                    TextId::default()
                };
                Place::PerCpu { cpu, symbol }
            }
            (Holder::Task { pid }, _) => Place::Stack {
                comm: Task::with_pid(pid).map_or([0; 16], |task| task.comm),
                pid,
            },
            (Holder::Descriptor { pfn }, _) => Place::Descriptor { pfn },
            (Holder::Decree, _) => Place::Decree,
            (Holder::Unknown | Holder::Object(_), _) => {
                if let Some((cache, Span { start: address, .. })) = Cache::locate(at) {
                    let (cache, offset) = (self.catalog.add_cache(Some(cache))?, at - address);
                    Place::Untracked {
                        cache,
                        address,
                        offset,
                    }
                } else if let Some(variable) = variable_behind(at)? {
                    at = variable;
                    Place::Variable {
                        symbol: symbol_at(at)?,
                    }
                } else {
                    Place::Page {
                        pfn: Pfn::behind(at).map_or(0, |pfn| pfn.0),
                    }
                }
            }
        };
        Ok((place, at))
    }
}

/// The address in the kernel's image or a module of a place in the direct map.
fn variable_behind(address: usize) -> Result<Option<usize>> {
    for page in (Ip::LOWEST..=usize::MAX).step_by(PAGE_SIZE) {
        let variable = page + address % PAGE_SIZE;
        if Pfn::behind(page) == Some(Pfn::at(address)) && symbols::extent(variable).is_some() {
            return Ok(Some(variable));
        } else if page % (PAGE_SIZE << 10) == 0 {
            task::pause()?;
        }
    }
    Ok(None)
}
