// SPDX-License-Identifier: GPL-2.0

//! Makes objects, like the kernel's, of the blocks that were found to be leaks.

use super::mark::Sparse;
use super::{Case, Verdict, kernel_held, reach, tracee};
use crate::engine::ranges::{self, Span};
use crate::engine::{PAGE_SIZE, WORD};
use crate::model::{Address, Object};
use crate::process::heap::Allocation;
use crate::sys::pages::{self, as_bytes};
use anyhow::Result;
use std::fmt::Write;
use std::fs::File;

const SHOWN_BYTES: usize = 32;

impl Case<'_> {
    /// Makes records of those of `leaks` that have still not been freed.
    pub(super) fn record(
        &self,
        mut leaks: Vec<Allocation>,
        pointers: &Sparse,
        verdict: &mut Verdict,
    ) -> Result<()> {
        let mut state = self.tracer.current();
        let heap = &tracee(&mut state, self.space)?.heap;
        leaks.retain(|leak| heap.has(leak));
        let traces = leaks
            .iter()
            .filter_map(|it| state.common.traces.get(&it.trace?));
        let traces: Vec<_> = traces.cloned().collect();
        let mappings = self.procfs.mappings().unwrap_or_default();
        if !leaks.is_empty() && kernel_held::may_have_more(&mappings) {
            let warning = "it uses io_uring or AIO, so a block that only a request in flight points to looks leaked";
            state.common.warnings.insert(warning.into());
        }
        drop(state);

        let spans: Vec<_> = leaks.iter().map(reach).collect();
        let pagemap = File::open(self.procfs.path("pagemap")).ok();
        let object = |leak: &Allocation| {
            let children = pointers.within(reach(leak)).iter();
            let children = children.filter_map(|found| ranges::find(&spans, found.word));
            let mut points_to: Vec<_> =
                children.map(|it| Address(spans[it].start as u64)).collect();
            points_to.sort_unstable();
            points_to.dedup();
            Object {
                address: Address(leak.span.start as u64),
                size: leak.span.size() as u64,
                kind: Some(leak.kind().into()),
                comm: Some(self.comm.clone()),
                pid: Some(self.pid.into()),
                age_ms: Some(leak.born.elapsed().as_millis() as u64),
                leaked: true,
                data: self.first_bytes(leak.span, pagemap.as_ref()),
                points_to,
                ..Object::default()
            }
        };
        let mut records: Vec<_> = leaks.iter().zip(traces).collect();
        records.sort_unstable_by_key(|(leak, _)| leak.serial);
        (verdict.leaks).extend(
            records
                .into_iter()
                .map(|(leak, trace)| (object(leak), trace)),
        );
        Ok(())
    }

    /// In hexadecimal. None are given of a page that has never been touched.
    fn first_bytes(&self, block: Span, pagemap: Option<&File>) -> String {
        let page = Span::new(block.start & !(PAGE_SIZE - 1), PAGE_SIZE);
        let runs = pagemap.and_then(|map| pages::in_use(map, page, true).ok());
        let mut words = [0; SHOWN_BYTES / WORD];
        let wanted = words.len().min((page.end - block.start) / WORD);
        let count = match runs.is_some_and(|runs| !runs.is_empty()) {
            true => self.memory.read(block.start, &mut words[..wanted]),
            false => 0,
        };
        let mut text = String::new();
        let bytes = as_bytes(&mut words[..count]).iter().take(block.size());
        bytes.for_each(|byte| _ = write!(text, "{byte:02x}"));
        text
    }
}
