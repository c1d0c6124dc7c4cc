// SPDX-License-Identifier: GPL-2.0

//! Pointers that a process has left with the kernel, to get back with an event.

use crate::process::procfs::{Mapping, Procfs};

/// The hexadecimal word after `key`, wherever that is in `text`.
fn words_after<'a>(text: &'a str, key: &'a str) -> impl Iterator<Item = usize> {
    text.split(key).skip(1).filter_map(|rest| {
        let word = rest.split_whitespace().next()?.rsplit('/').next()?;
        usize::from_str_radix(word, 16).ok()
    })
}

/// Those in its epoll sets and its timers.
pub fn pointers(procfs: &Procfs) -> Vec<usize> {
    let timers = procfs.text("timers").unwrap_or_default();
    let mut words: Vec<_> = words_after(&timers, "signal:").collect();
    for fd in procfs.numbers("fd") {
        let file = std::fs::read_link(procfs.path(&format!("fd/{fd}")));
        if file.is_ok_and(|file| file.as_os_str() == "anon_inode:[eventpoll]") {
            let set = procfs.text(&format!("fdinfo/{fd}")).unwrap_or_default();
            words.extend(words_after(&set, "data:"));
        }
    }
    words
}

/// Whether it has requests in flight whose pointers cannot be seen.
pub fn may_have_more(mappings: &[Mapping]) -> bool {
    (mappings.iter()).any(|it| it.name == "anon_inode:[io_uring]" || it.name.starts_with("/[aio]"))
}

#[cfg(test)]
mod tests {
    use super::words_after;

    #[test]
    fn words_are_read_from_epoll_sets_and_timers() {
        let set =
            "pos:\t0\ntfd:        5 events:       19 data:     55d0c0ffee00  pos:0 ino:1 sdev:9\n";
        assert!(words_after(set, "data:").eq([0x55d0_c0ff_ee00]));
        let timers = "ID: 0\nsignal: 14/00007f0000001230\nnotify: signal/pid.7\n";
        assert!(words_after(timers, "signal:").eq([0x7f00_0000_1230]));
    }
}
