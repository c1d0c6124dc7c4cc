/* SPDX-License-Identifier: GPL-2.0 */
/* The prototypes that the hooks are written for. With any other, one would read the wrong argument. */
#ifndef KML_SIGNATURES_H
#define KML_SIGNATURES_H

#include <linux/bio.h>
#include <linux/migrate.h>
#include <linux/skbuff.h>
#include <trace/events/kmem.h>
#include <trace/events/percpu.h>

#include "compat.h"

#define IS(function, result, ...) __same_type(function, result (__VA_ARGS__))
#define CHANGED(name) "kmemleak: this kernel is not understood: the signature of " name " has changed"
#define EXPECT(function, ...) static_assert(IS(function, __VA_ARGS__), CHANGED(#function))
#define EXPECT_EVENT(name, ...) \
	static_assert(IS(__traceiter_##name, int, void *, __VA_ARGS__), CHANGED("the tracepoint " #name))

/* For ../tracepoint.rs */
EXPECT_EVENT(kmalloc, unsigned long, const void *, size_t, size_t, gfp_t, int);
EXPECT_EVENT(kmem_cache_alloc, unsigned long, const void *, struct kmem_cache *, gfp_t, int);
EXPECT_EVENT(kfree, unsigned long, const void *);
EXPECT_EVENT(kmem_cache_free, unsigned long, const void *, const struct kmem_cache *);
EXPECT_EVENT(mm_page_alloc, struct page *, unsigned int, gfp_t, int);
EXPECT_EVENT(mm_page_free, struct page *, unsigned int);
EXPECT_EVENT(percpu_alloc_percpu, unsigned long, bool, bool, size_t, size_t, void *, int,
	     void __percpu *, size_t, gfp_t);
EXPECT_EVENT(percpu_free_percpu, void *, int, void __percpu *);

/* For ../../hooks/slab.rs */
EXPECT(kmem_cache_free_bulk, void, struct kmem_cache *, size_t, void **);
static_assert(IS(kmem_cache_alloc_bulk_noprof, int, struct kmem_cache *, gfp_t, size_t, void **) ||
	      IS(kmem_cache_alloc_bulk_noprof, bool, struct kmem_cache *, gfp_t, size_t, void **),
	      CHANGED("kmem_cache_alloc_bulk_noprof"));
struct kvfree_rcu_head;
static_assert(IS(kvfree_call_rcu, void, struct rcu_head *, void *) ||
	      IS(kvfree_call_rcu, void, struct kvfree_rcu_head *, void *), CHANGED("kvfree_call_rcu"));
#if HAS_KFREE_RCU_NOLOCK
EXPECT(kfree_call_rcu_nolock, void, struct kvfree_rcu_head *, void *);
#endif

/* For ../../hooks/vmalloc.rs */
EXPECT(remove_vm_area, struct vm_struct *, const void *);
EXPECT(get_vm_area_caller, struct vm_struct *, unsigned long, unsigned long, const void *);
EXPECT(__vmalloc_node_range_noprof, void *, unsigned long, unsigned long, unsigned long, unsigned long,
       gfp_t, pgprot_t, unsigned long, int, const void *);
#if HAS_VREALLOC_NODE_ALIGN
EXPECT(vrealloc_node_align_noprof, void *, const void *, size_t, unsigned long, gfp_t, int);
#else
EXPECT(vrealloc_noprof, void *, const void *, size_t, gfp_t);
#endif

/* For ../../hooks/pages.rs */
EXPECT(alloc_pages_bulk_noprof, unsigned long, gfp_t, int, nodemask_t *, int, PAGES_BULK_LAST_ARGUMENTS);
#ifdef CONFIG_MIGRATION
EXPECT(folio_migrate_flags, void, struct folio *, struct folio *);
EXPECT(alloc_migration_target, struct folio *, struct folio *, unsigned long);
/* compaction_alloc() is static, and has this type. */
EXPECT(new_folio_t, struct folio *, struct folio *, unsigned long);
#endif
#if HAS_CONTIG_FROZEN_RANGE
EXPECT(alloc_contig_frozen_range_noprof, int, unsigned long, unsigned long, unsigned int, gfp_t);
#elif defined(CONFIG_CONTIG_ALLOC)
EXPECT(alloc_contig_range_noprof, int, unsigned long, unsigned long, unsigned int, gfp_t);
#endif

/* For ../../hooks/spares.rs */
EXPECT(bio_alloc_bioset, struct bio *, struct block_device *, unsigned short, blk_opf_t, gfp_t, struct bio_set *);
EXPECT(__alloc_skb, struct sk_buff *, unsigned int, gfp_t, int, int);
#if HAS_SKB_CACHE_BULK
EXPECT(napi_skb_cache_get_bulk, u32, void **, u32);
#endif

#endif /* KML_SIGNATURES_H */
