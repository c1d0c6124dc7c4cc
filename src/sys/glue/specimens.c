// SPDX-License-Identifier: GPL-2.0
/* An allocation and a free in each of the ways that the self-test tries. */

#include <linux/percpu.h>

#include "compat/compat.h"
#include "glue.h"

/* Of a size that little else has, as the next owner of a slot could meet a stale pointer to it. */
struct specimen {
	struct rcu_head rcu;
	char rest[KMALLOC_MAX_CACHE_SIZE - sizeof(struct rcu_head)];
};

#define FLAGS (GFP_KERNEL | __GFP_NOWARN)

void *kml_specimen_cache(void)
{
	return kmem_cache_create(KBUILD_MODNAME "_self_test", 200, 0, SLAB_NO_MERGE, NULL);
}

/* Sends the free objects that CPUs hold back to their slabs. */
void kml_specimen_cache_flush(void *cache)
{
	kmem_cache_shrink(cache);
}

void kml_specimen_cache_destroy(void *cache)
{
	kmem_cache_destroy(cache);
}

/* The first page may be allocated by itself, so the specimen is the second. */
static void *pages_in_bulk(void)
{
	struct page *pages[2] = {};
	unsigned long count = fill_with_pages(FLAGS, ARRAY_SIZE(pages), pages);

	if (count == 2)
		__free_page(pages[0]);
	return count ? page_address(pages[count - 1]) : NULL;
}

static void *allocate(enum kml_way way, struct kmem_cache *cache)
{
	void *object;

	switch (way) {
	case KML_WAY_KMALLOC:
	case KML_WAY_KFREE_RCU:
		return kmalloc(sizeof(struct specimen), FLAGS);
	case KML_WAY_LARGE_KMALLOC:
		return kmalloc(KMALLOC_MAX_CACHE_SIZE + 1, FLAGS);
	case KML_WAY_CACHE:
		return kmem_cache_alloc(cache, FLAGS);
	case KML_WAY_CACHE_BULK:
		return kmem_cache_alloc_bulk(cache, FLAGS, 1, &object) ? object : NULL;
	case KML_WAY_VMALLOC:
		return __vmalloc(PAGE_SIZE, FLAGS);
	case KML_WAY_PERCPU:
		return (void *)(__force unsigned long)alloc_percpu_gfp(long, FLAGS);
	case KML_WAY_PAGES:
		return (void *)__get_free_page(FLAGS);
	case KML_WAY_PAGES_BULK:
		return pages_in_bulk();
	}
	return NULL;
}

/* Returns 0 if there is no memory. */
unsigned long kml_specimen(enum kml_way way, void *cache)
{
	return (unsigned long)allocate(way, cache);
}

void kml_specimen_free(enum kml_way way, void *cache, unsigned long address)
{
	struct specimen *specimen = (void *)address;
	void *object = specimen;

	switch (way) {
	case KML_WAY_KMALLOC:
	case KML_WAY_LARGE_KMALLOC:
		kfree(object);
		break;
	case KML_WAY_KFREE_RCU:
		kfree_rcu(specimen, rcu);
		break;
	case KML_WAY_CACHE:
		kmem_cache_free(cache, object);
		break;
	case KML_WAY_CACHE_BULK:
		kmem_cache_free_bulk(cache, 1, &object);
		break;
	case KML_WAY_VMALLOC:
		vfree(object);
		break;
	case KML_WAY_PERCPU:
		free_percpu((void __percpu __force *)address);
		break;
	case KML_WAY_PAGES:
	case KML_WAY_PAGES_BULK:
		free_page(address);
		break;
	}
}

void kml_specimen_keep(unsigned long pfn, bool keep)
{
	if (keep)
		get_page(pfn_to_page(pfn));
	else
		put_page(pfn_to_page(pfn));
}
