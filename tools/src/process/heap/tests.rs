// SPDX-License-Identifier: GPL-2.0

use super::*;
use crate::process::hooks::Exit;

const ANONYMOUS: usize = (libc::MAP_PRIVATE | libc::MAP_ANONYMOUS) as usize;

fn hook(action: Action) -> Hook {
    Hook {
        name: String::new(),
        address: 0,
        action,
        family: Family::Jemalloc,
    }
}

impl Heap {
    fn enter(&mut self, thread: u32, sp: usize, action: Action, given: &[usize]) {
        let arguments: Vec<_> = given.iter().map(|word| *word as u64).collect();
        self.begin(thread, (action as usize, &hook(action)), sp, &arguments, 0);
    }

    /// The backtrace's number is `sp`.
    fn leave(&mut self, thread: u32, sp: usize, action: Action, result: usize) {
        let ending = Ending {
            result,
            trace: Some(sp as u32),
            is_internal: false,
        };
        let returning = self.calls.pop(thread, (action as usize, &hook(action)), sp);
        self.end(&returning.unwrap(), &ending);
    }

    fn call(&mut self, action: Action, arguments: &[usize], result: usize) {
        self.enter(1, 100, action, arguments);
        if action.exit() != Exit::Unseen {
            self.leave(1, 100, action, result);
        }
    }

    /// The start, size and backtrace of each that could be a leak.
    fn judged(&self) -> Vec<(usize, usize, u32)> {
        let judged = self.allocations().filter(|it| it.is_judged);
        let mut all: Vec<_> =
            (judged.map(|it| (it.span.start, it.span.size(), it.trace.unwrap()))).collect();
        all.sort_unstable();
        all
    }
}

#[test]
fn nested_calls_count_once_and_failed_ones_not_at_all() {
    let mut heap = Heap::default();
    heap.enter(1, 100, Action::AllocateAligned, &[64, 10]);
    heap.enter(1, 80, Action::Allocate, &[74]);
    heap.enter(1, 60, Action::Map, &[0, 8192, 3, ANONYMOUS]);
    heap.leave(1, 60, Action::Map, 0x1000);
    heap.leave(1, 80, Action::Allocate, 0x1010);
    heap.leave(1, 100, Action::AllocateAligned, 0x1040);
    heap.call(Action::Allocate, &[usize::MAX], 0);
    heap.call(Action::Resize, &[0x1040, usize::MAX], 0);
    heap.call(Action::Map, &[0, 4096, 3, ANONYMOUS], usize::MAX);
    assert_eq!(heap.judged(), [(0x1040, 10, 100)]);
    heap.call(Action::Resize, &[0x1040, 0], 0);
    assert_eq!(heap.judged(), []);
}

#[test]
fn another_thread_may_get_a_block_before_realloc_has_returned() {
    let mut heap = Heap::default();
    heap.call(Action::Allocate, &[16], 0x100);
    heap.enter(1, 100, Action::Resize, &[0x100, 64]);
    heap.await_moves();
    assert_eq!((heap.judged(), heap.moves()), (vec![], None));
    heap.enter(2, 900, Action::Allocate, &[8]);
    heap.leave(2, 900, Action::Allocate, 0x100);
    heap.leave(1, 100, Action::Resize, 0x200);
    assert_eq!(heap.judged(), [(0x100, 8, 900), (0x200, 64, 100)]);
    assert_eq!(heap.moves(), Some(&[Span::new(0x200, 64)][..]));
}

#[test]
fn abandoned_call_does_not_swallow_later_ones() {
    let mut heap = Heap::default();
    heap.enter(1, 200, Action::New, &[1 << 60]);
    heap.call(Action::Allocate, &[16], 0x100);
    heap.enter(1, 200, Action::New, &[32]);
    heap.leave(1, 200, Action::New, 0x200);
    assert_eq!(heap.judged(), [(0x100, 16, 100), (0x200, 32, 200)]);
}

#[test]
fn freed_memory_is_dead_only_until_it_is_unmapped_or_doubted() {
    let mut heap = Heap::default();
    for start in [0x1000, 0x5000] {
        heap.call(Action::Allocate, &[32], start);
        heap.call(Action::Free, &[start], 0);
    }
    heap.call(Action::Unmap, &[0x5000, 1], 0);
    assert_eq!(heap.inventory().freed, [Span::new(0x1000, 32)]);
    heap.doubt_frees();
    assert_eq!(heap.inventory().freed, []);
}

#[test]
fn trimmed_mapping_is_judged_and_a_split_one_is_not() {
    let mut heap = Heap::default();
    heap.call(Action::Map, &[0, 0x5000, 3, ANONYMOUS], 0x10000);
    heap.call(Action::Unmap, &[0x10000, 0x1000], 0);
    heap.call(Action::Remap, &[0x11000, 0x4000, 0x8000, 1], 0x40000);
    assert_eq!(heap.judged(), [(0x40000, 0x8000, 100)]);
    heap.call(Action::Unmap, &[0x42000, 0x1000], 0);
    assert_eq!((heap.judged(), heap.allocations().count()), (vec![], 2));
}
