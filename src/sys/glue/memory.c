// SPDX-License-Identifier: GPL-2.0
/* Physical memory, its descriptors, and the detector's own share of it. */

#include <linux/bitfield.h>
#include <linux/crc32.h>
#include <linux/gfp.h>
#include <linux/ioport.h>
#include <linux/kasan.h>
#include <linux/kfence.h>
#include <linux/memory_hotplug.h>
#include <linux/mm.h>
#include <linux/slab.h>
#include <linux/sort.h>
#include <linux/uaccess.h>
#include <linux/vmalloc.h>
#include <asm/amd/nb.h>
#include <asm/asm.h>
#include <asm/gart.h>

#include "glue.h"

/* In page->private, this marks the pages that hold the detector's own data. */
#define PRIVATE_MARK ((unsigned long)THIS_MODULE + 1)

static unsigned int type_facts(const struct page *page)
{
	if (!page_has_type(page))
		return 0;

	switch (page->page_type >> 24) {
	case PGTY_buddy:
		return KML_PAGE_TYPED | KML_PAGE_BUDDY;
	case PGTY_slab:
		return KML_PAGE_TYPED | KML_PAGE_SLAB;
	case PGTY_large_kmalloc:
		return KML_PAGE_TYPED | KML_PAGE_LARGE_KMALLOC;
	case PGTY_offline:
	case PGTY_unaccepted:
		return KML_PAGE_TYPED | KML_PAGE_OFFLINE;
	default:
		return KML_PAGE_TYPED;
	}
}

/* The page may change at any time, so all facts are taken from one copy. */
bool kml_page(unsigned long pfn, struct kml_page *out)
{
	struct page *live = pfn_to_online_page(pfn), page;
	unsigned long flags;
	unsigned int facts;

	static_assert(sizeof(page) == sizeof(out->words));
	if (!live)
		return false;
	data_race(page = *live);
	barrier();
	memcpy(out->words, &page, sizeof(page));
	flags = page.flags.f;

	facts = type_facts(&page);
	if (page_ref_count(&page))
		facts |= KML_PAGE_REFERENCED;
	if (flags & BIT(PG_reserved))
		facts |= KML_PAGE_RESERVED;
	if (flags & BIT(PG_head))
		facts |= KML_PAGE_HEAD;
	if (PageTail(&page))
		facts |= KML_PAGE_TAIL;
	if (flags & __PG_HWPOISON)
		facts |= KML_PAGE_POISONED;
	if (flags & (BIT(PG_lru) | BIT(PG_swapbacked) | BIT(PG_unevictable)))
		facts |= KML_PAGE_USER;
	if (page.mapping)
		facts |= KML_PAGE_MAPPING;
	if (flags & (BIT(PG_locked) | BIT(PG_uptodate) | BIT(PG_dirty)))
		facts |= KML_PAGE_FILE_STATE;
	if (page.private == PRIVATE_MARK)
		facts |= KML_PAGE_PRIVATE;

	out->facts = facts;
	out->list = (unsigned long)&live->lru;
	if (facts & KML_PAGE_BUDDY)
		out->order = page.private;
	else if (facts & KML_PAGE_HEAD)
		out->order = data_race(compound_order(live));
	else
		out->order = 0;
	return true;
}

unsigned long kml_head_pfn(unsigned long pfn)
{
	struct page *page = pfn_to_online_page(pfn);

	return page ? page_to_pfn(compound_head(page)) : pfn;
}

/*
 * A copy of the entry that maps any address for the kernel, or an empty one.
 *
 * A huge mapping can replace a table. The table is freed after a TLB flush,
 * whose interrupt this walk holds off.
 */
static pte_t kernel_entry(unsigned long address, unsigned int *level)
{
	pte_t *entry;

	if (address < PAGE_OFFSET)
		return __pte(0);

	guard(irqsave)();
	entry = lookup_address(address, level);
	return entry ? ptep_get(entry) : __pte(0);
}

/* Returns the frame that a kernel address is mapped to, or ULONG_MAX. */
unsigned long kml_translate(unsigned long address)
{
	unsigned int level;
	pte_t pte = kernel_entry(address, &level);

	if (!(pte_flags(pte) & _PAGE_PRESENT))
		return ULONG_MAX;
	return PHYS_PFN((pte_val(pte) & PTE_PFN_MASK & page_level_mask(level)) |
			(address & ~page_level_mask(level)));
}

bool kml_is_read_only(unsigned long address)
{
	unsigned int level;
	pte_t pte = kernel_entry(address, &level);

	return (pte_flags(pte) & (_PAGE_PRESENT | _PAGE_RW)) == _PAGE_PRESENT;
}

/* Returns 0 without KASAN. */
unsigned long kml_shadow(unsigned long address)
{
#ifdef CONFIG_KASAN_GENERIC
	return (unsigned long)kasan_mem_to_shadow((void *)address);
#else
	return 0;
#endif
}

/*
 * copy_from_kernel_nofault() in one instruction. The scan reads all memory
 * through here, including what KASAN and KFENCE forbid to ordinary code. A fault
 * on a kernel address goes straight to the fixup, so none need be disabled.
 */
bool kml_read(void *to, unsigned long from, unsigned long words)
{
	asm volatile("1: rep movsq\n2:\n" _ASM_EXTABLE(1b, 2b)
		     : "+D"(to), "+S"(from), "+c"(words) : : "memory");
	return !words;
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

static void find_aperture(kml_region_fn found, void *data)
{
#ifdef CONFIG_GART_IOMMU
	struct amd_northbridge *bridge = node_to_amd_nb(0);
	u32 control, base;
	u64 start;

	if (!bridge || !amd_nb_has_feature(AMD_NB_GART) ||
	    pci_read_config_dword(bridge->misc, AMD64_GARTAPERTURECTL, &control) ||
	    pci_read_config_dword(bridge->misc, AMD64_GARTAPERTUREBASE, &base) || !(control & GARTEN))
		return;
	/* Both are in units of 32 MiB. */
	start = (u64)(base & GENMASK(14, 0)) * SZ_32M;
	found(data, start, start + ((u64)SZ_32M << FIELD_GET(GENMASK(3, 1), control)));
#endif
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
		find_aperture(found, data);
		break;
	}
}

unsigned long kml_total_pages(void)
{
	return totalram_pages();
}

bool kml_any_poison(void)
{
#ifdef CONFIG_MEMORY_FAILURE
	int node;

	for_each_online_node(node)
		if (READ_ONCE(NODE_DATA(node)->mf_stats.total))
			return true;
#endif
	return false;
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

/* KASAN keeps freed objects off the free lists for a while, and poisons them. */
bool __no_sanitize_address kml_is_quarantined(unsigned long address)
{
	s8 *shadow = (s8 *)kml_shadow(address);

	return shadow && *shadow < 0;
}

bool kml_zeroes_on_alloc(void)
{
	return want_init_on_alloc(0) || want_init_on_free();
}

unsigned long kml_alloc_block(unsigned int order, bool may_sleep)
{
	struct page *page;

	if (may_sleep)
		page = alloc_pages(GFP_KERNEL | __GFP_ZERO | __GFP_COMP | __GFP_NORETRY | __GFP_NOWARN, order);
	else
		page = alloc_pages_nolock(0, NUMA_NO_NODE, order);
	if (!page)
		return 0;
	set_page_private(page, PRIVATE_MARK);
	page->__folio_index = 0;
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
	return &virt_to_page(address)->__folio_index;
}

static void mark_private(void *address, unsigned long size, unsigned long mark)
{
	for (unsigned long offset = 0; offset < size; offset += PAGE_SIZE)
		set_page_private(vmalloc_to_page(address + offset), mark);
}

void *kml_alloc_private(unsigned long size)
{
	void *address = __vmalloc(size, GFP_KERNEL | __GFP_ZERO | __GFP_RETRY_MAYFAIL | __GFP_NOWARN);

	if (address)
		mark_private(address, size, PRIVATE_MARK);
	return address;
}

void kml_free_private(void *address, unsigned long size)
{
	mark_private(address, size, 0);
	vfree(address);
}

/* A cache that is never destroyed: a way into the list of all of them. */
unsigned long kml_any_cache(void)
{
	return (unsigned long)kmalloc_caches[KMALLOC_NORMAL][KMALLOC_SHIFT_HIGH];
}

/*
 * kvfree_rcu_barrier() is not exported, but destroying a cache empties the same
 * batches. Other caches' RCU sheaves stay, and a scan takes those as free.
 */
int kml_flush_deferred_frees(void)
{
	static DEFINE_MUTEX(name_in_use);
	struct kmem_cache *cache;

	guard(mutex)(&name_in_use);
	cache = kmem_cache_create(KBUILD_MODNAME "_flush", 64, 0, SLAB_NO_MERGE, NULL);
	if (!cache)
		return -ENOMEM;
	kmem_cache_destroy(cache);
	rcu_barrier();
	return 0;
}

void kml_sort(void *items, unsigned long count, unsigned long size,
	      int (*compare)(const void *, const void *, const void *), const void *data)
{
	sort_r_nonatomic(items, count, size, compare, NULL, data);
}

unsigned int kml_crc32(unsigned int crc, const void *data, unsigned long size)
{
	return crc32(crc, data, size);
}
