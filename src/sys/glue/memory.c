// SPDX-License-Identifier: GPL-2.0
/* Physical memory, and the detector's own share of it. */

#include <linux/bio.h>
#include <linux/crc32.h>
#include <linux/gfp.h>
#include <linux/ioport.h>
#include <linux/kasan.h>
#include <linux/kfence.h>
#include <linux/mm.h>
#include <linux/slab.h>
#include <linux/sort.h>
#include <linux/vmalloc.h>
#include <net/net_namespace.h>

#include "compat/compat.h"
#include "glue.h"
#include "machine.h"
#include "private.h"

/* Returns 0 without KASAN. */
unsigned long kml_shadow(unsigned long address)
{
#ifdef CONFIG_KASAN_GENERIC
	return (unsigned long)kasan_mem_to_shadow((void *)address);
#else
	return 0;
#endif
}

struct region_walk {
	kml_region_fn found;
	void *data;
};

static int found_region(struct resource *resource, void *data)
{
	struct region_walk *walk = data;

	walk->found(walk->data, resource->start, resource->end + 1);
	return 0;
}

void kml_regions(enum kml_region region, kml_region_fn found, void *data)
{
	struct region_walk walk = { found, data };

	switch (region) {
	case KML_REGION_RAM:
		walk_iomem_res_desc(IORES_DESC_NONE, IORESOURCE_SYSTEM_RAM | IORESOURCE_BUSY,
				    0, -1, &walk, found_region);
		break;
	case KML_REGION_CRASH_KERNEL:
		walk_iomem_res_desc(IORES_DESC_CRASH_KERNEL, IORESOURCE_MEM, 0, -1, &walk, found_region);
		break;
	case KML_REGION_APERTURE:
		kml_find_aperture(found, data);
		break;
	}
}

unsigned long kml_total_pages(void)
{
	return totalram_pages();
}

/* Returns 0 without KFENCE. */
unsigned long kml_kfence_anchor(void)
{
#ifdef CONFIG_KFENCE
	return (unsigned long)&__kfence_pool;
#else
	return 0;
#endif
}

bool kml_is_kfence(unsigned long address)
{
	return is_kfence_address((void *)address);
}

bool kml_is_vmalloc(unsigned long address)
{
	return is_vmalloc_addr((void *)address);
}

bool kml_zeroes_on_alloc(void)
{
	return want_init_on_alloc(0) || want_init_on_free();
}

bool kml_node_has_memory(unsigned int node)
{
	return node < nr_node_ids && node_state(node, N_NORMAL_MEMORY);
}

unsigned long kml_alloc_block(unsigned int order, unsigned int node, enum kml_effort effort)
{
	gfp_t flags = GFP_KERNEL | __GFP_ZERO | __GFP_COMP | __GFP_NOWARN |
		      (effort == KML_EFFORT_FULL ? __GFP_RETRY_MAYFAIL : __GFP_NORETRY);
	int nid = node < nr_node_ids && node_online(node) ? node : NUMA_NO_NODE;
	struct page *page = effort == KML_EFFORT_NONE ? alloc_pages_in_hook(nid, order) :
							alloc_pages_node(nid, flags, order);

	if (!page)
		return 0;
	set_page_private(page, PRIVATE_MARK);
	page_folio(page)->index = 0;
	return (unsigned long)page_address(page);
}

void kml_free_block(unsigned long address, unsigned int order)
{
	struct page *page = virt_to_page(address);

	set_page_private(page, 0);
	__free_pages(page, order);
}

/* A word that the page allocator lends to the block's owner. */
unsigned long *kml_block_word(unsigned long address)
{
	return &((struct folio *)virt_to_page(address))->index;
}

static void mark_private(void *address, unsigned long size, unsigned long mark)
{
	for (void *at = address; at < address + size; at += PAGE_SIZE)
		set_page_private(is_vmalloc_addr(at) ? vmalloc_to_page(at) : virt_to_page(at), mark);
}

/* Whole pages if they are at hand, since freeing vmalloc's ends in an interrupt for every CPU. */
void *kml_alloc_private(unsigned long size)
{
	gfp_t flags = GFP_KERNEL | __GFP_ZERO | __GFP_NOWARN;
	void *address = NULL;

	if (get_order(size) <= MAX_PAGE_ORDER)
		address = alloc_pages_exact(size, flags & ~__GFP_RECLAIM);
	if (!address)
		address = __vmalloc(size, flags | __GFP_RETRY_MAYFAIL);
	if (address)
		mark_private(address, size, PRIVATE_MARK);
	return address;
}

void kml_free_private(void *address, unsigned long size)
{
	mark_private(address, size, 0);
	if (is_vmalloc_addr(address))
		vfree(address);
	else
		free_pages_exact(address, size);
}

/* A cache that is never destroyed: a way into the list of all of them. */
unsigned long kml_any_cache(void)
{
	return (unsigned long)kmalloc_caches[KMALLOC_NORMAL][KMALLOC_SHIFT_HIGH];
}

/* @number is below KMALLOC_CACHES. Returns 0 if no cache has it, or one for special memory. */
unsigned long kml_kmalloc_cache(unsigned int number)
{
	unsigned int type = number / ARRAY_SIZE(kmalloc_caches[0]);

	/* The normal caches and their copies come first. */
	if (type >= KMALLOC_RECLAIM && type != KMALLOC_CGROUP)
		return 0;
	return (unsigned long)kmalloc_caches[type][number % ARRAY_SIZE(kmalloc_caches[0])];
}

void *kml_plug(unsigned long cache)
{
	return kmem_cache_zalloc((struct kmem_cache *)cache, __GFP_NOMEMALLOC | __GFP_NOWARN);
}

void kml_unplug(void *plug)
{
	kfree(plug);
}

bool kml_has_movable_ops(unsigned long page)
{
	return has_movable_ops((struct page *)page);
}

/* Returns 0 without a block layer. */
unsigned long kml_any_bio_set(void)
{
	return IS_ENABLED(CONFIG_BLOCK) ? (unsigned long)&fs_bio_set : 0;
}

/* Returns 0 unless the kernel puts off freeing network namespaces. */
unsigned long kml_namespaces_anchor(void)
{
	return IS_ENABLED(CONFIG_NET_NS) && HAS_DEFERRED_NET_FREE ? (unsigned long)&init_net : 0;
}

/*
 * Not every kernel exports kvfree_rcu_barrier(), but destroying a cache empties the same
 * batches. Other caches' RCU sheaves stay, and a scan takes those as free.
 * SLAB_NOLEAKTRACE leaves this one without sheaves, or every CPU would be made
 * to flush its own.
 */
int kml_flush_deferred_frees(void)
{
	static DEFINE_MUTEX(name_in_use);
	struct kmem_cache *cache;

	guard(mutex)(&name_in_use);
	cache = kmem_cache_create(KBUILD_MODNAME "_flush", 64, 0, SLAB_NO_MERGE | SLAB_NOLEAKTRACE, NULL);
	if (!cache)
		return -ENOMEM;
	kmem_cache_destroy(cache);
	rcu_barrier();
	return 0;
}

void kml_sort(void *items, unsigned long count, unsigned long size,
	      int (*compare)(const void *, const void *, const void *), const void *data)
{
	sort_yielding(items, count, size, compare, data);
}

unsigned int kml_crc32(unsigned int crc, const void *data, unsigned long size)
{
	return crc32(crc, data, size);
}
