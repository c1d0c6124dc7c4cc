// SPDX-License-Identifier: GPL-2.0
/* Copies of memory that belongs to others. ../read.rs has the rules. */

#include <linux/cc_platform.h>
#include <linux/memory.h>
#include <linux/memory_hotplug.h>
#include <linux/mm.h>

#include "compat/compat.h"
#include "glue.h"
#include "load.h"
#include "private.h"

/* A copy of which sections are online, up to 64 TiB. The kernel's own takes 20 instructions to read. */
#define KNOWN_SECTIONS (BIT(46) >> SECTION_SIZE_BITS)
static DECLARE_BITMAP(online_sections, KNOWN_SECTIONS);

static void copy_sections(unsigned long first, unsigned long end)
{
	static DEFINE_MUTEX(copying);

	guard(mutex)(&copying);
	for (unsigned long section = first; section < min(end, KNOWN_SECTIONS); section++)
		if (online_section_nr(section) != test_bit(section, online_sections))
			change_bit(section, online_sections);
}

/*
 * Whether this is the direct map of an online page that is neither reserved, poisoned nor given
 * up. Any other address gives the number of a frame that does not exist.
 */
static __always_inline bool is_ordinary(unsigned long address)
{
	unsigned long pfn = (address - PAGE_OFFSET) >> PAGE_SHIFT, flags;
	unsigned long section = pfn_to_section_nr(pfn);
	struct page *page = pfn_to_page(pfn);
	unsigned int type;

	if (unlikely(section >= KNOWN_SECTIONS || !test_bit(section, online_sections)))
		return false;
	/* Only an encrypted guest has unaccepted pages, and it does not come this way. */
	return likely(!load_flags_and_type(page, &flags, &type) &&
		      !(flags & (BIT(PG_reserved) | __PG_HWPOISON)) && type >> 24 != PGTY_offline);
}

long kml_copy(void *to, unsigned long from, unsigned long words)
{
	return copy(to, from, words);
}

long kml_copy_ordinary(void *to, unsigned long from, unsigned long words)
{
	guard(preempt)();
	return is_ordinary(from) ? copy(to, from, words) : KML_READ_DECLINED;
}

/*
 * Stores each word that is at least @least, and after it its address, counted from @known_as.
 * Returns how many there are.
 */
long kml_sift(void *to, unsigned long from, unsigned long words, unsigned long least,
	      unsigned long known_as)
{
	return sift(to, from, words, least, known_as);
}

long kml_sift_ordinary(void *to, unsigned long from, unsigned long words, unsigned long least)
{
	guard(preempt)();
	return is_ordinary(from) ? sift(to, from, words, least, from) : KML_READ_DECLINED;
}

/*
 * Sifts the last of @objects, up to a page's worth, for as long as each is whole words within an
 * ordinary page. Returns zero, or why the next one could not be read. A part of that may be kept.
 */
long kml_sift_many(void *to, const struct kml_span *objects, unsigned long count, unsigned long least,
		   struct kml_batch *batch)
{
	const struct kml_span *object = objects + count;
	unsigned long room = PAGE_SIZE, checked = ULONG_MAX;
	void *next = to;
	long result = 0;

	guard(preempt)();
	for (; object != objects; object--) {
		unsigned long start = object[-1].start, end = object[-1].end, size = end - start;

		if (unlikely((start | end) % sizeof(long) || size > room || (start ^ (end - 1)) >= PAGE_SIZE))
			break;
		if (unlikely(start >> PAGE_SHIFT != checked)) {
			if (!is_ordinary(start))
				break;
			checked = start >> PAGE_SHIFT;
		}
		result = sift_to(&next, end, size / sizeof(long), least, end);
		if (unlikely(result))
			break;
		room -= size;
	}
	*batch = (struct kml_batch){ objects + count - object, PAGE_SIZE - room, (unsigned long)(next - to) / 16 };
	return result;
}

static unsigned int type_facts(const struct page *page)
{
	if (!page_has_type(page))
		return 0;
	if (is_large_kmalloc_type(page->page_type >> 24))
		return KML_PAGE_TYPED | KML_PAGE_LARGE_KMALLOC;

	switch (page->page_type >> 24) {
	case PGTY_buddy:
		return KML_PAGE_TYPED | KML_PAGE_BUDDY;
	case PGTY_slab:
		return KML_PAGE_TYPED | KML_PAGE_SLAB;
	case PGTY_table:
		return KML_PAGE_TYPED | KML_PAGE_TABLE;
	case PGTY_offline:
	case PGTY_unaccepted:
		return KML_PAGE_TYPED | KML_PAGE_OFFLINE;
	default:
		return KML_PAGE_TYPED;
	}
}

/* The page may change at any time, so all facts are taken from one copy. */
long kml_page(unsigned long pfn, struct kml_page *out)
{
	struct page *live, *page = (struct page *)out->words;
	struct page second __uninitialized;
	long result;
	unsigned long flags;
	unsigned int facts;

	static_assert(sizeof(*page) == sizeof(out->words) && __alignof__(*page) <= __alignof__(*out));
	guard(preempt)();
	live = pfn_to_online_page(pfn);
	if (!live)
		return KML_READ_DECLINED;
	result = copy(page, (unsigned long)live, ARRAY_SIZE(out->words));
	/* A head's order is in the next descriptor, which must prove readable too. */
	if (!result && PAGE_FLAGS(page) & BIT(PG_head))
		result = copy(&second, (unsigned long)(live + 1), ARRAY_SIZE(out->words));
	if (result)
		return result;
	flags = PAGE_FLAGS(page);

	facts = type_facts(page);
	if (page_ref_count(page))
		facts |= KML_PAGE_REFERENCED;
	if (flags & BIT(PG_reserved))
		facts |= KML_PAGE_RESERVED;
	if (flags & BIT(PG_head))
		facts |= KML_PAGE_HEAD;
	if (PageTail(page))
		facts |= KML_PAGE_TAIL;
	if (flags & __PG_HWPOISON)
		facts |= KML_PAGE_POISONED;
	if (flags & (BIT(PG_lru) | BIT(PG_swapbacked) | BIT(PG_unevictable)))
		facts |= KML_PAGE_USER;
	if (page->mapping)
		facts |= KML_PAGE_MAPPING;
	if (flags & (BIT(PG_locked) | BIT(PG_uptodate) | BIT(PG_dirty)))
		facts |= KML_PAGE_FILE_STATE;
	if (page->private == PRIVATE_MARK)
		facts |= KML_PAGE_PRIVATE;

	out->facts = facts;
	out->head = facts & KML_PAGE_TAIL ? page_to_pfn(compound_head(live)) : pfn;
	out->list = (unsigned long)&live->lru;
	if (facts & KML_PAGE_BUDDY)
		out->order = page->private;
	else if (facts & KML_PAGE_HEAD)
		out->order = data_race(compound_order(live));
	else
		out->order = 0;
	return 0;
}

unsigned int kml_page_node(const struct kml_page *page)
{
	const struct page *copy = (const struct page *)page->words;

	/* page_to_nid() would take a descriptor that is not set up yet for a bug. */
	return PAGE_FLAGS(copy) == ULONG_MAX ? numa_mem_id() : page_to_nid(copy);
}

static int memory_event(struct notifier_block *block, unsigned long state, void *data)
{
	const struct memory_notify *range = data;

	if (state == MEM_ONLINE || state == MEM_OFFLINE)
		copy_sections(pfn_to_section_nr(range->start_pfn),
			      pfn_to_section_nr(SECTION_ALIGN_UP(range->start_pfn + range->nr_pages)));
	/* Each read has preemption off from its check to its end, so this outlasts those in progress. */
	if (state == MEM_OFFLINE)
		synchronize_rcu();
	return NOTIFY_DONE;
}

static struct notifier_block hotplug = { .notifier_call = memory_event };

void kml_follow_hotplug(bool on)
{
	if (on) {
		register_memory_notifier(&hotplug);
		copy_sections(0, NR_MEM_SECTIONS);
	} else {
		unregister_memory_notifier(&hotplug);
	}
}

bool kml_is_encrypted_guest(void)
{
	return cc_platform_has(CC_ATTR_GUEST_MEM_ENCRYPT);
}

/* Whether the kernel has had to leave some poisoned page with its owner. */
bool kml_any_unrecovered_error(void)
{
#ifdef CONFIG_MEMORY_FAILURE
	int node;

	for_each_online_node(node) {
		const struct memory_failure_stats *stats = &NODE_DATA(node)->mf_stats;

		if (READ_ONCE(stats->ignored) || READ_ONCE(stats->failed))
			return true;
	}
#endif
	return false;
}

void kml_retire_page(unsigned long pfn)
{
#ifdef CONFIG_MEMORY_FAILURE
	memory_failure_queue(pfn, 0);
#endif
}
