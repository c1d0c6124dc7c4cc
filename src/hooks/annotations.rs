// SPDX-License-Identifier: GPL-2.0

//! The annotation API, through which drivers say what no hook can see.

use super::origin::Origin;
use super::Recorder;
use crate::engine::backtrace::Ip;
use crate::engine::ranges::Span;
use crate::engine::record::{Entry, Flags};
use crate::engine::report::Kind;
use crate::settings::{self, Mode};
use crate::store::{Loss, Misuse, Object, Records, Space};
use crate::sys::annotations::{Annotation, Annotator, Remark};
use crate::sys::complain;
use crate::sys::cpu::{self, Context};
use crate::sys::hook::InHook;
use crate::sys::memory::{self, Pfn};
use crate::sys::page::{Fact, Page};
use crate::sys::read;

impl Annotator for Recorder {
    fn annotate(&self, hook: InHook<'_>, remark: Remark) {
        let records = self.store.records(hook);
        Scribe {
            recorder: self,
            records,
        }
        .carry_out(remark);
    }
}

/// What one annotation works with.
struct Scribe<'a> {
    recorder: &'a Recorder,
    records: &'a Records,
}

impl Scribe<'_> {
    /// Misuse is logged, and changes nothing.
    fn carry_out(
        &self,
        Remark {
            annotation,
            address,
            size,
            argument,
        }: Remark,
    ) {
        use Annotation::*;
        const MAX_ERRNO: usize = 4095;

        let address = match annotation {
            AllocPhys | FreePartPhys | IgnorePhys => Pfn(0).address().wrapping_add(address),
            // As upstream, these are taken for a failed allocation.
            _ if address == 0 || address >= MAX_ERRNO.wrapping_neg() => return,
            _ => address,
        };
        if Context::current() == Context::Nmi {
            return self.records.lose(Loss::Nmi);
        }
        let space = match annotation {
            AllocPerCpu | FreePerCpu | IgnorePerCpu => Space::PerCpu,
            _ => Space::Virtual,
        };
        let span = Span::new(address, size);
        let holding = || {
            self.records
                .find(space, address)
                .ok_or(Misuse::UnknownObject)
        };
        let starting = || {
            holding().and_then(|object| {
                if object.address == address {
                    Ok(object)
                } else {
                    Err(Misuse::UnknownObject)
                }
            })
        };
        let flag = |flags| starting().map(|object| object.record.set(flags));

        let result = match annotation {
            Alloc => self.declare_new(Kind::Declared, span, argument),
            AllocPerCpu => self.declare_new(Kind::PerCpu, span, 1),
            AllocPhys => self.declare_new(Kind::Physical, span, 0),
            Free | FreePerCpu => starting().map(|object| self.stop_judging(&object)),
            FreePart | FreePartPhys => holding().and_then(|object| self.cut(&object, span)),
            UpdateTrace => holding().and_then(|object| self.update_trace(&object)),
            NotLeak => flag(Flags::NOT_LEAK),
            TransientLeak => flag(Flags::TRANSIENT),
            Ignore | IgnorePerCpu | IgnorePhys => flag(Flags::NOT_LEAK | Flags::NO_SCAN),
            NoScan => flag(Flags::NO_SCAN),
            ScanArea if size == 0 => Ok(()),
            ScanArea => holding().and_then(|object| self.limit_scan(&object, address, size)),
            Charge => holding().and_then(|object| self.charge_to(&object, argument as usize)),
        };
        let problem = match result {
            Ok(()) => return,
            Err(Misuse::Lost(loss)) => return self.records.lose(loss),
            // The object may be one that was left out on purpose.
            Err(Misuse::UnknownObject) if settings::was_selective() => return,
            Err(Misuse::UnknownObject) => "unknown object",
            Err(Misuse::Overlap) => "overlaps a tracked object",
            Err(Misuse::BadRange) => "bad address or size",
        };
        let name = annotation.name();
        // Other users may be able to read the log.
        if settings::VERBOSE.is_on() {
            complain!("kmemleak_{name}: {problem} at {address:#x}; ignored");
        } else {
            complain!("kmemleak_{name}: {problem}; ignored (verbose=1 shows its address)");
        }
    }

    fn declare_new(&self, kind: Kind, span: Span, min_count: isize) -> Result<(), Misuse> {
        let is_ram = |address| match kind {
            Kind::PerCpu => read::is_ram(cpu::first_copy(address)),
            _ => read::is_ram(address),
        };
        if !is_ram(span.start) || !is_ram(span.end.wrapping_sub(1)) {
            return Err(Misuse::BadRange);
        }
        if settings::was_selective() && self.is_in_untracked_object(kind, span.start) {
            // Nothing would say when that is freed, and this with it.
            return Ok(());
        }
        // Its memory is accounted already, to whoever allocated that.
        let flags = match min_count {
            ..0 => Flags::UNCHARGED | Flags::NOT_LEAK | Flags::NO_SCAN,
            0 => Flags::UNCHARGED | Flags::NOT_LEAK,
            _ => Flags::UNCHARGED,
        };
        let mut entry = self
            .recorder
            .entry_from(Mode::current(), Origin::here(None), kind)?;
        entry.head = entry.head.with(flags);
        self.records.declare(
            kind,
            span,
            min_count.clamp(0, u16::MAX as isize) as u16,
            entry,
        )
    }

    fn is_in_untracked_object(&self, kind: Kind, address: usize) -> bool {
        if kind == Kind::PerCpu {
            return self.records.find(Space::PerCpu, address).is_none();
        }
        let is_kmalloc =
            |(_, page): (Pfn, Page)| page.is(Fact::Slab) || page.may_be_large_kmalloc();
        (memory::is_vmalloc(address) || Pfn::at(address).head().is_some_and(is_kmalloc))
            && self.records.find(Space::Virtual, address).is_none()
    }

    /// An allocator's object stays in the accounts until it is truly freed.
    fn stop_judging(&self, object: &Object<'_>) {
        if !self.records.undeclare(object) {
            object.record.set(Flags::UNJUDGED);
        }
    }

    /// What is left of a declared object on either side of `part` is tracked as before.
    fn cut(&self, object: &Object<'_>, part: Span) -> Result<(), Misuse> {
        let whole = object.span();
        if part.size() == 0 || part.end > whole.end {
            return Err(Misuse::BadRange);
        }
        if !self.records.undeclare(object) {
            object.record.set(Flags::UNJUDGED);
            return Ok(());
        }
        let entry = Entry {
            head: object.entry.head.without(Flags::AREAS | Flags::REACHED),
            ..object.entry
        };
        [
            Span::from(whole.start..part.start),
            Span::from(part.end..whole.end),
        ]
        .into_iter()
        .filter(|rest| rest.size() > 0)
        .try_for_each(|rest| {
            self.records
                .declare(object.kind, rest, object.min_count, entry)
        })
    }

    fn update_trace(&self, object: &Object<'_>) -> Result<(), Misuse> {
        let entry = self
            .recorder
            .entry_from(Mode::current(), Origin::here(None), object.kind)?;
        self.records.restack(object, entry.head.stack());
        Ok(())
    }

    fn limit_scan(&self, object: &Object<'_>, start: usize, size: usize) -> Result<(), Misuse> {
        let area = match size {
            usize::MAX => Span::from(start..object.span().end),
            _ => Span::new(start, size),
        };
        if area.end > object.span().end {
            return Err(Misuse::BadRange);
        }
        // An area that cannot be noted must still be scanned, so then all of the object is.
        self.records
            .add_area(object, area)
            .inspect_err(|_| object.record.set(Flags::UNJUDGED))?;
        object.record.set(Flags::AREAS);
        Ok(())
    }

    fn charge_to(&self, object: &Object<'_>, site: usize) -> Result<(), Misuse> {
        let owner = Ip::new(site);
        if site == 0 || owner.address() != site {
            return Err(Misuse::BadRange);
        }
        let stack = self
            .records
            .stacks()
            .get(object.entry.head.stack())
            .ok_or(Misuse::UnknownObject)?;
        let mut backtrace = stack.backtrace();
        backtrace.owner = owner;
        self.records
            .restack(object, self.records.intern(&backtrace, object.kind)?.0);
        Ok(())
    }
}
