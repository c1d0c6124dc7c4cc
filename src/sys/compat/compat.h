/* SPDX-License-Identifier: GPL-2.0 */
/* One name for each thing that kernels differ in. features.c asks the questions. */
#ifndef KML_COMPAT_H
#define KML_COMPAT_H

#include <linux/fprobe.h>
#include <linux/mm.h>
#include <linux/module.h>
#include <linux/rcupdate.h>
#include <linux/slab.h>
#include <linux/sort.h>
#include <linux/vmalloc.h>
#include <linux/workqueue.h>

#include "features.h"

/* make says so sooner, but Kbuild can be run by hand. */
#if defined(CONFIG_CFI) || defined(CONFIG_CFI_CLANG)
#error "kmemleak: the hooks would fail this kernel's checks of control flow"
#endif

/* Pages */

/* A word, or a structure of one. */
#define PAGE_FLAGS(page) (*(const unsigned long *)&(page)->flags)
static_assert(sizeof_field(struct page, flags) == sizeof(long));

/* The low bits of a folio's mapping. */
#ifdef FOLIO_MAPPING_ANON
#define MAPPING_FLAGS FOLIO_MAPPING_FLAGS
#define MAPPING_ANON FOLIO_MAPPING_ANON
#else
#define MAPPING_FLAGS PAGE_MAPPING_FLAGS
#define MAPPING_ANON PAGE_MAPPING_ANON
#endif

/* Without a type, a large kmalloc() looks like any other compound page. */
#if HAS_LARGE_KMALLOC_TYPE
#define is_large_kmalloc_type(type) ((type) == PGTY_large_kmalloc)
#else
#define is_large_kmalloc_type(type) false
#endif

/* Whether a driver moves the page's contents when it migrates. */
#if HAS_MOVABLE_OPS_FLAG
#define has_movable_ops page_has_movable_ops
#else
#define has_movable_ops __PageMovable
#endif

/* Zeroed compound pages for a hook, which cannot wait and may be inside an allocator. */
static inline struct page *alloc_pages_in_hook(int node, unsigned int order)
{
#ifdef alloc_pages_nolock
	return alloc_pages_nolock(0, node, order);
#else
	/*
	 * Here every event comes from code that may call the page allocator itself, and that holds
	 * none of its locks. It may hold the scheduler's, so kswapd must not be woken.
	 */
	return in_nmi() ? NULL : alloc_pages_node(node, __GFP_ZERO | __GFP_COMP | __GFP_NOMEMALLOC | __GFP_NOWARN, order);
#endif
}

/* Hooked functions */

/* The bits of kmem_cache_alloc_bulk()'s result, which is a count or a truth value. */
#define BULK_RESULT_MASK \
	(sizeof(kmem_cache_alloc_bulk_noprof(NULL, 0, 0, NULL)) == sizeof(bool) ? U8_MAX : U32_MAX)

#ifdef alloc_pages_bulk_array
#define PAGES_BULK_LAST_ARGUMENTS struct list_head *, struct page **
#define PAGES_BULK_ARRAY 5
#define fill_with_pages alloc_pages_bulk_array
#else
#define PAGES_BULK_LAST_ARGUMENTS struct page **
#define PAGES_BULK_ARRAY 4
#define fill_with_pages alloc_pages_bulk
#endif

#ifdef vrealloc_node_align
#define HAS_VREALLOC_NODE_ALIGN 1
#else
#define HAS_VREALLOC_NODE_ALIGN 0
#endif

#ifdef kfree_rcu_nolock
#define HAS_KFREE_RCU_NOLOCK 1
#else
#define HAS_KFREE_RCU_NOLOCK 0
#endif

#ifdef alloc_contig_frozen_range
#define HAS_CONTIG_FROZEN_RANGE 1
#else
#define HAS_CONTIG_FROZEN_RANGE 0
#endif

#ifdef kmalloc_nolock
#define HAS_KMALLOC_NOLOCK 1
#else
#define HAS_KMALLOC_NOLOCK 0
#endif

/* Whether kmalloc_nolock_noprof() is a macro, for a function with an underscore before its name. */
#ifdef kmalloc_nolock_noprof
#define HAS_KMALLOC_TOKENS 1
#else
#define HAS_KMALLOC_TOKENS 0
#endif

/* Function probes */

#if HAS_FPROBE_FTRACE_REGS
typedef struct ftrace_regs probe_regs;
#define probe_argument ftrace_regs_get_argument
#define probe_result ftrace_regs_get_return_value
#define probe_sp ftrace_regs_get_stack_pointer
#define probe_bp ftrace_regs_get_frame_pointer
#else
typedef struct pt_regs probe_regs;
#define probe_argument regs_get_kernel_argument
#define probe_result regs_return_value
#define probe_sp kernel_stack_pointer
#define probe_bp frame_pointer
#endif

/* Where calls in progress share a pool: vmalloc() sleeps, so the default of two a CPU is too few. */
#define POOLED_CALLS (256 + 2 * num_possible_cpus())

/* Whether kretprobes offer a pool, where fprobes have none. */
#if !HAS_FPROBE_POOL && defined(CONFIG_KRETPROBE_ON_RETHOOK) && defined(CONFIG_KPROBES_ON_FTRACE)
#define HAS_KRETPROBE_POOL 1
#else
#define HAS_KRETPROBE_POOL 0
#endif

static inline void allow_sleeping_calls(struct fprobe *probe)
{
#if HAS_FPROBE_POOL
	probe->nr_maxactive = POOLED_CALLS;
#endif
}

/* The rest */

#if HAS_DEFAULT_WORKQUEUE
#define UNBOUND_WORKQUEUE system_dfl_wq
#else
#define UNBOUND_WORKQUEUE system_unbound_wq
#endif

#if HAS_DEFERRED_NET_FREE
#define NET_DEFERRED_LINK offsetof(struct net, defer_free_list)
#else
#define NET_DEFERRED_LINK 0
#endif

/* Where a page_pool lists the pages that it has mapped for DMA, or 0. */
#if HAS_POOL_MAPPING_LIST
#define POOL_MAPPING_LIST offsetof(struct page_pool, dma_mapped)
#else
#define POOL_MAPPING_LIST 0
#endif

#if HAS_GPL_SYMBOL_TABLE
#define GPL_EXPORT_COUNT(module) ((module)->num_gpl_syms)
#else
#define GPL_EXPORT_COUNT(module) ((module)->num_syms)
#endif

#if HAS_SORT_NONATOMIC
#define sort_yielding(items, count, size, compare, data) \
	sort_r_nonatomic(items, count, size, compare, NULL, data)
#else
struct yielding_sort {
	cmp_r_func_t compare;
	const void *data;
	unsigned int comparisons;
};

static inline int compare_and_yield(const void *one, const void *other, const void *data)
{
	struct yielding_sort *sort = (void *)data;

	if (++sort->comparisons % 1024 == 0)
		cond_resched();
	return sort->compare(one, other, sort->data);
}

#define sort_yielding(items, count, size, compare, data) \
	sort_r(items, count, size, compare_and_yield, NULL, &(struct yielding_sort){ compare, data })
#endif

#endif /* KML_COMPAT_H */
