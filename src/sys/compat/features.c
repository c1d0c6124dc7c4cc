// SPDX-License-Identifier: GPL-2.0
/*
 * Questions about a kernel. Where the part for ASK_X compiles, C gets HAS_X as 1 and Rust gets
 * cfg(HAS_X). Distributions backport freely, so nothing asks for a version.
 */

#include <linux/fprobe.h>
#include <linux/mm.h>
#include <linux/module.h>
#include <linux/sort.h>
#include <linux/workqueue.h>

#ifdef ASK_FPROBE_FTRACE_REGS
int handler(struct fprobe *, unsigned long, unsigned long, struct ftrace_regs *, void *);
struct fprobe probe = { .entry_handler = handler };
#endif

#ifdef ASK_FPROBE_POOL
struct fprobe probe = { .nr_maxactive = 1 };
#endif

#ifdef ASK_LARGE_KMALLOC_TYPE
int type = PGTY_large_kmalloc;
#endif

#ifdef ASK_MOVABLE_OPS_FLAG
void *function = page_has_movable_ops;
#endif

#ifdef ASK_SKB_CACHE_BULK
#include <linux/skbuff.h>
void *function = napi_skb_cache_get_bulk;
#endif

#ifdef ASK_SORT_NONATOMIC
void *function = sort_r_nonatomic;
#endif

#ifdef ASK_DEFAULT_WORKQUEUE
void *queue = &system_dfl_wq;
#endif

#ifdef ASK_GPL_SYMBOL_TABLE
int offset = offsetof(struct module, num_gpl_syms);
#endif

#ifdef ASK_DEFERRED_NET_FREE
#include <net/net_namespace.h>
int offset = offsetof(struct net, defer_free_list);
#endif

#ifdef ASK_POOL_MAPPING_LIST
#include <net/page_pool/types.h>
int offset = offsetof(struct page_pool, dma_mapped);
#endif

#ifdef ASK_PCPU_HOT
int size = sizeof(struct pcpu_hot);
#endif

#ifdef ASK_PERCPU_FROM_ZERO
#ifndef init_per_cpu_var
#error Static per-CPU variables have addresses in the kernel image.
#endif
#endif
