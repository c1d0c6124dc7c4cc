// SPDX-License-Identifier: GPL-2.0

//! Types and members for the links of a chain.
//!
//! Memory does not say what type it has. That is known from its cache, or from the member that
//! points to it, or is guessed from the function that allocated it.

use crate::btf::members::Pointer;
use crate::btf::{Composite, Types};
use crate::detector::{Answer, Link};
use crate::model::Object;

/// The caches that are not named after their struct.
const CACHES: [(&str, &str); 14] = [
    ("cred_jar", "cred"),
    ("files_cache", "files_struct"),
    ("filp", "file"),
    ("fs_cache", "fs_struct"),
    ("kernfs_node_cache", "kernfs_node"),
    ("mnt_cache", "mount"),
    ("net_namespace", "net"),
    ("radix_tree_node", "xa_node"),
    ("signal_cache", "signal_struct"),
    ("skbuff_fclone_cache", "sk_buff_fclones"),
    ("skbuff_head_cache", "sk_buff"),
    ("sock_inode_cache", "socket_alloc"),
    ("TCP", "tcp_sock"),
    ("UDP", "udp_sock"),
];

/// Variables that hold much, and that BTF seldom describes.
const VARIABLES: [(&str, &str); 4] = [
    ("init_net", "net"),
    ("init_task", "task_struct"),
    ("init_pid_ns", "pid_namespace"),
    ("cgrp_dfl_root", "cgroup_root"),
];

/// These are in other structs, of which they say nothing.
const LINKS: [&str; 6] = [
    "callback_head",
    "hlist_bl_node",
    "hlist_node",
    "hlist_nulls_node",
    "list_head",
    "rb_node",
];

fn look_up<'a>(table: &[(&str, &'a str)], name: &str) -> Option<&'a str> {
    Some(table.iter().find(|row| row.0 == name)?.1)
}

/// A struct, at some offset in an object.
#[derive(Clone)]
pub struct View<'a> {
    start: u64,
    pub layout: Composite<'a>,
    pub is_guess: bool,
}

impl<'a> View<'a> {
    fn whole(layout: Composite<'a>) -> Self {
        Self {
            start: 0,
            layout,
            is_guess: false,
        }
    }

    pub fn pointer_at(&self, offset: u64) -> Option<Pointer<'a>> {
        self.layout.pointer_at(offset.checked_sub(self.start)?)
    }
}

pub struct Namer<'a> {
    pub types: &'a Types,
    pub answer: &'a Answer,
}

impl<'a> Namer<'a> {
    /// A cache that others were merged into may hold any of their types.
    fn of_cache(&self, cache: Option<&str>, is_shared: bool) -> Option<View<'a>> {
        let cache = cache.filter(|cache| !is_shared && !cache.starts_with("kmalloc"))?;
        let name = look_up(&CACHES, cache).unwrap_or(cache.trim_end_matches("_cache"));
        self.types.composite(name).map(View::whole)
    }

    /// What its allocator's caller returns, if that fits in it.
    fn guess(&self, object: &Object) -> Option<View<'a>> {
        let maker = crate::blame::maker(&self.answer.stacks[object.stack])?;
        let layout = (self.types).returned_by(&maker.function(), maker.module.is_some())?;
        (layout.size() <= object.size).then(|| View {
            is_guess: true,
            ..View::whole(layout)
        })
    }

    /// A guess for the holder of `link`, however much room is left after it, by which the link is
    /// declared to point to just what it does.
    fn confirmed_guess(&self, link: &Link) -> Option<View<'a>> {
        let view = self.guess(self.answer.object(link.object?)?)?;
        let declared = view.pointer_at(link.offset?)?.target?;
        let actual = self.of_object(self.answer.object(link.to)?)?.layout;
        (declared.name() == actual.name()).then_some(view)
    }

    /// What a tracked object is, as far as it tells by itself.
    pub fn of_object(&self, object: &Object) -> Option<View<'a>> {
        (self.of_cache(object.cache.as_deref(), object.cache_shared))
            .filter(|view| view.layout.size() <= object.size)
            // A smaller struct would have got a smaller slot.
            .or_else(|| {
                self.guess(object)
                    .filter(|view| view.layout.size() > object.size / 2)
            })
    }

    fn named(&self, name: Option<&str>) -> Option<View<'a>> {
        self.types.composite(name?).map(View::whole)
    }

    /// What may hold the pointer of `link`, likeliest first. `led_to` is from the link before.
    fn views(&self, link: &Link, led_to: Option<View<'a>>) -> Vec<View<'a>> {
        let object = link.object.and_then(|address| self.answer.object(address));
        let variable = (link.symbol.as_deref()).and_then(|name| look_up(&VARIABLES, name));
        let mut views: Vec<_> = [
            self.named(link.structure.as_deref().or(variable)),
            self.of_cache(link.cache.as_deref(), link.cache_shared),
            object.and_then(|object| self.of_object(object)),
            led_to,
            self.confirmed_guess(link),
        ]
        .into_iter()
        .flatten()
        .collect();
        views.sort_by_key(|view| view.is_guess);
        views
    }

    /// Gives each link what is known of its `structure`, `member` and `to_structure`.
    pub fn name(&self, chain: &mut [Link]) {
        let mut led_to = None;
        for link in chain {
            let views = self.views(link, led_to.take());
            let offset = link.offset.filter(|_| link.member.is_none());
            let found = offset.and_then(|offset| {
                let in_struct =
                    |view: &View<'a>| Some((Some(view.clone()), view.pointer_at(offset)?));
                views.iter().find_map(in_struct).or_else(|| {
                    let (variable, in_module) = (link.symbol.as_deref()?, link.module.is_some());
                    Some((None, self.types.pointer_in(variable, in_module, offset)?))
                })
            });
            if let Some((view, Pointer { path, target })) = found {
                link.structure = view.as_ref().map(|view| view.layout.name());
                link.guessed = view.is_some_and(|view| view.is_guess);
                link.member = Some(path).filter(|path| !path.is_empty());
                let target = target.filter(|target| !LINKS.contains(&target.name().as_str()));
                led_to = target.zip(link.into).map(|(layout, start)| View {
                    start,
                    layout,
                    is_guess: link.guessed,
                });
            } else {
                led_to = self.named(link.to_structure.as_deref());
            }
            link.to_structure = (led_to.as_ref().map(|view| view.layout.name()))
                .filter(|name| !name.is_empty())
                .or(link.to_structure.take());
        }
    }
}
