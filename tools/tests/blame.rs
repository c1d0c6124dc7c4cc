// SPDX-License-Identifier: GPL-2.0

//! Which function a leak is put down to, and that its id and a baseline do not depend on that.

mod common;

use common::{Scratch, record};
use serde_json::json;

/// Frames, the function to blame, and the id that release 7fadc15 gives.
const LEAKS: [(&str, &str, &str); 9] = [
    (
        "kmem_cache_alloc+0x1/0x9|__build_skb+0x1/0x9|__netdev_alloc_skb+0x1/0x9|take+0x1/0x9 [acme]",
        "take",
        "715c16cdc1a67594",
    ),
    (
        "__kmalloc_node_track_caller+0x1/0x9|kmalloc_reserve+0x1/0x9|__alloc_skb+0x1/0x9|take+0x1/0x9",
        "take",
        "e92fce916f5078f6",
    ),
    (
        "kstrdup+0x1/0x9|kobject_set_name_vargs+0x1/0x9|dev_set_name+0x1/0x9|take.isra.0+0x1/0x9",
        "take.isra.0",
        "da24922b9e2cb303",
    ),
    (
        "kmem_cache_alloc_noprof+0x1/0x9|sk_prot_alloc+0x1/0x9|sk_alloc+0x1/0x9|inet_create+0x1/0x9",
        "inet_create",
        "55813ef1d065933c",
    ),
    (
        "kmemleak_alloc+0x1/0x9|kmem_cache_alloc_notrace+0x1/0x9|take+0x1/0x9",
        "take",
        "441c09242ddc714c",
    ),
    (
        "__kmalloc+0x1/0x9|sock_kmalloc+0x1/0x9|take+0x1/0x9|handle_softirqs+0x1/0x9|idle+0x1/0x9",
        "take",
        "d4f870fdc267e4f0",
    ),
    (
        "krealloc+0x1/0x9|__rust_alloc+0x1/0x9|_RNvCs1_4demo4leak+0x1/0x9 [demo]",
        "_RNvCs1_4demo4leak",
        "612562b404ec5c3a",
    ),
    (
        "kmalloc_trace (mm/slub.c:1)|take (include/linux/slab.h:580) acme|probe (a.c:3) acme",
        "take",
        "9b67c72668bc1608",
    ),
    (
        "__kmalloc+0x1/0x9|kmalloc_oob_right.llvm.123+0x1/0x9|0xffffffffc0001234",
        "kmalloc_oob_right.llvm.123",
        "8b7db6e8598d5a61",
    ),
];

#[test]
fn blame_passes_over_generic_helpers_and_ids_stay_as_they_were() {
    let scratch = Scratch::new();
    for (frames, site, id) in LEAKS {
        let leak = &scratch.report(&record(1, frames), "")["leaks"][0];
        assert_eq!(
            json!([leak["site"]["symbol"], leak["fingerprint"]]),
            json!([site, id])
        );
        let leak = &scratch.report(&record(1, frames), "-w take*,inet_create")["leaks"][0];
        assert_eq!(leak["fingerprint"], id);
    }
}

#[test]
fn line_of_an_allocators_header_is_never_the_place() {
    for (frames, place) in [
        ("take (./include/linux/slab.h:580)", "at take\n"),
        (
            "take+0x1/0x9 include/linux/skbuff.h:12",
            "at take+0x1/0x9\n",
        ),
        (
            "new_helper include/linux/slab.h:5 [inline]|nlmsg_new include/net/netlink.h:9 [inline]|take+0x1/0x9 a.c:7",
            "at a.c:7 in take\n",
        ),
    ] {
        let out = Scratch::new()
            .write("in", record(1, frames))
            .run("report in")
            .out;
        assert!(out.contains(place), "{out}");
    }
}

#[test]
fn project_can_name_its_own_wrappers_for_text_and_json() {
    let scratch = Scratch::new();
    let frames = "__kmalloc+0x1/0x9|os_alloc+0x1/0x9|os_zalloc+0x1/0x9|os_new a.h:3 [inline]|take+0x1/0x9 a.c:7";
    let run = scratch
        .write("in", record(1, frames))
        .run("report in -o in.json");
    assert!(run.out.contains("at os_alloc+"), "{}", run.out);
    for file in ["in", "in.json"] {
        let out = scratch
            .run(&format!("report {file} -w os_*alloc --wrapper os_new"))
            .out;
        assert!(out.contains("at a.c:7 in take, by os_zalloc"), "{out}");
    }
    assert!(
        scratch
            .run("report in -w take+0x1")
            .err
            .contains("give a function's name")
    );
}

#[test]
fn leak_without_usable_frames_is_never_in_the_baseline() {
    let scratch = Scratch::new();
    for frames in [
        "",
        "0xffffffffc0001234|0xffffffffc0005678",
        "__kmalloc+0x1/0x9",
        "kstrdup+0x1/0x9|kobject_set_name_vargs+0x1/0x9",
        "__kmalloc+0x1/0x9|0xffffffffc0001234|do_one_initcall+0x1/0x9",
        "__kmalloc+0x1/0x9|[...]|do_one_initcall+0x1/0x9",
        "<snip>|do_one_initcall+0x1/0x9",
        "__kmalloc+0x1/0x9|idr_alloc+0x1/0x9|...|do_one_initcall+0x1/0x9",
        "__kmalloc+0x1/0x9|take+Ox1/0x9|do_one_initcall+0x1/0x9",
    ] {
        scratch
            .write("old", record(1, frames))
            .write("new", record(2, frames));
        let run = scratch.run("-q report new -b old");
        assert!(
            run.status == 1 && run.err.contains("count as new"),
            "{frames}: {}",
            run.err
        );
    }
}

#[test]
fn cut_is_saved_changes_no_id_and_is_harmless_after_the_caller() {
    let scratch = Scratch::new();
    let whole = record(1, "__kmalloc+0x1/0x9|take+0x1/0x9|kthread+0x1/0x9");
    let early = whole.replace("take", "...\n    take");
    let id = |text| scratch.report(text, "")["leaks"][0]["fingerprint"].clone();
    assert_eq!(id(&early), id(&whole));
    scratch.write("whole", &whole).write("early", &early);
    scratch.write("late", whole.replace("kthread", "...\n    kthread"));
    for (arguments, status) in [
        ("report early -o early.json", 1),
        ("report early.json -b whole", 1),
        ("report whole -b early.json", 1),
        ("report late -b late", 0),
    ] {
        assert_eq!(scratch.run(arguments).status, status, "{arguments}");
    }
}

#[test]
fn blame_in_text_passes_over_containers() {
    for helpers in [
        "radix_tree_node_alloc.constprop.0|idr_get_free|idr_alloc_u32|idr_alloc",
        "xas_alloc|xas_create|xas_store|__xa_insert",
        "bucket_table_alloc.isra.0|rhashtable_init",
        "percpu_ref_init",
        "device_private_init|device_add|device_register",
    ] {
        let frames = format!("__kmalloc|{helpers}|take|probe+0x1/0x9").replace('|', "+0x1/0x9|");
        let report = Scratch::new().report(&record(1, &frames), "");
        assert_eq!(report["leaks"][0]["site"]["symbol"], "take", "{helpers}");
    }
}
