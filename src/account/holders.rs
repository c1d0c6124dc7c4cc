// SPDX-License-Identifier: GPL-2.0

//! Names for the places that pointers are stored in.

use kernel::prelude::{Result, ENOENT};

use super::{Accounts, CacheName, Listing, TextId};
use crate::engine::backtrace::Ip;
use crate::engine::escape::until_nul;
use crate::engine::mark::{Holder, List as _};
use crate::engine::ranges::Span;
use crate::engine::PAGE_SIZE;
use crate::scan::{Explanation, Step};
use crate::sys::cpu;
use crate::sys::memory::Pfn;
use crate::sys::private::List;
use crate::sys::slab::Cache;
use crate::sys::sort::sort;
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
    pub(crate) into: Option<usize>,
    pub(crate) is_listed: bool,
}

impl Listing {
    /// The object that holds `address`, and what points to it.
    #[inline(never)]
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
        listing.add_steps(&steps)?;
        Ok(listing)
    }

    /// The objects that hold `addresses`, then those on the way to what holds them, and the ways.
    #[inline(never)]
    pub(crate) fn of_holders(accounts: &Accounts, addresses: &[usize]) -> Result<Self> {
        let session = accounts.scanner.session()?;
        let mut subjects = List::new();
        for &address in addresses {
            let object = session.walk().locate(address)?;
            object.map_or(Ok(()), |object| subjects.add(object))?;
        }
        if subjects.is_empty() {
            return Err(ENOENT);
        }
        let holding = session.holders(&subjects)?;
        let mut listing = Self {
            is_partial: holding.is_partial,
            claim: holding.claim,
            ..Self::default()
        };
        for object in holding.objects.iter() {
            listing.add(accounts, object)?;
            task::pause()?;
        }
        listing.add_steps(&holding.steps)?;
        for &(object, owner) in holding.owners.iter() {
            let owner = owner.try_map(|name| listing.catalog.add_text(until_nul(&name)))?;
            listing.owners.add((object, owner))?;
        }
        Ok(listing)
    }

    fn add_steps(&mut self, steps: &[Step<'_>]) -> Result {
        for step in steps {
            let place = self.name_place(step)?;
            self.pointers.add(Pointer {
                place,
                at: step.at,
                to: step.to,
                into: step.into,
                is_listed: step.is_listed,
            })?;
            task::pause()?;
        }
        self.name_variables()
    }

    /// Finds the variables among the places in pages. Scans read those through the direct map, so
    /// this goes through all the pages of the kernel's image and of modules.
    fn name_variables(&mut self) -> Result {
        let mut unnamed = List::new();
        for (index, pointer) in self.pointers.iter().enumerate() {
            if let Place::Page { pfn } = pointer.place {
                unnamed.add((pfn, index))?;
            }
        }
        sort(&mut unnamed);
        let mut left = unnamed.len();
        for page in (Ip::LOWEST..=usize::MAX).step_by(PAGE_SIZE) {
            if left == 0 {
                break;
            } else if page % (PAGE_SIZE << 10) == 0 {
                task::pause()?;
            }
            let Some(Pfn(pfn)) = Pfn::behind(page).filter(|&pfn| !pfn.has_left_image_at(page))
            else {
                continue;
            };
            let first = unnamed.partition_point(|&(other, _)| other < pfn);
            for &(_, index) in unnamed[first..].iter().take_while(|found| found.0 == pfn) {
                let pointer = &mut self.pointers[index];
                let variable = page + pointer.at % PAGE_SIZE;
                if matches!(pointer.place, Place::Page { .. })
                    && symbols::extent(variable).is_some()
                {
                    let symbol = self.catalog.add_text(Buffer::new().describe(variable))?;
                    (pointer.place, pointer.at) = (Place::Variable { symbol }, variable);
                    left -= 1;
                }
            }
        }
        Ok(())
    }

    fn name_place(&mut self, step: &Step<'_>) -> Result<Place> {
        let at = step.at;
        let mut symbol_at = |address| self.catalog.add_text(Buffer::new().describe(address));
        Ok(match (step.holder, step.from) {
            (_, Some(object)) => Place::Object {
                address: object.address,
                offset: object.offset_of(at).unwrap_or(0),
            },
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
                } else {
                    Place::Page {
                        pfn: Pfn::behind(at).map_or(0, |pfn| pfn.0),
                    }
                }
            }
        })
    }
}
