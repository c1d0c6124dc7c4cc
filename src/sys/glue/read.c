// SPDX-License-Identifier: GPL-2.0
/* Copies of memory that belongs to others. ../read.rs has the rules. */

#include <linux/cc_platform.h>
#include <linux/memory.h>
#include <linux/memory_hotplug.h>
#include <linux/mm.h>
#include <asm/asm.h>
#include <asm/cpufeature.h>
#include <asm/trapnr.h>

#include "glue.h"
#include "private.h"

static_assert(KML_COPY_MEMORY_ERROR == X86_TRAP_MC && KML_COPY_FAULT == X86_TRAP_PF);

/* After a fault or a machine check, this goes on at label 9 with the trap's number in %eax. */
#define LOAD(from, to) \
	"1: mov " from ", " to "\n" _ASM_EXTABLE_TYPE(1b, 9f, EX_TYPE_FAULT_MCE_SAFE)
#define SOURCE(n) #n "*8(%[from],%[at],8)"
#define TARGET(n) #n "*8(%[to],%[at],8)"
#define MOVE_TWO(m, n) \
	LOAD(SOURCE(m), "%[one]") LOAD(SOURCE(n), "%[other]") \
	"mov %[one], " TARGET(m) "\n mov %[other], " TARGET(n) "\n"

/*
 * Copies aligned words, last first, even those that KASAN forbids to ordinary code.
 *
 * Some processors cannot recover from an error in a string instruction, or read ahead into the
 * next page. copy_mc_to_kernel() knows those, but on others it may use a plain memcpy(), and it
 * does not tell a memory error from a fault.
 */
static __always_inline enum kml_copy copy(void *to, unsigned long from, unsigned long words)
{
	unsigned long one, other;
	unsigned int trap = 0;

	asm volatile("sub $8, %[at]\n jb 3f\n"
		     "2:" MOVE_TWO(7, 6) MOVE_TWO(5, 4) MOVE_TWO(3, 2) MOVE_TWO(1, 0)
		     "sub $8, %[at]\n jae 2b\n"
		     "3: add $8, %[at]\n jz 9f\n"
		     "4:" LOAD(SOURCE(-1), "%[one]") "mov %[one], " TARGET(-1) "\n"
		     "dec %[at]\n jnz 4b\n"
		     "9:"
		     : "+&a"(trap), [at] "+&r"(words), [one] "=&r"(one), [other] "=&r"(other)
		     : [from] "r"(from), [to] "r"(to) : "memory");
	return trap;
}

enum kml_copy kml_copy(void *to, unsigned long from, unsigned long words)
{
	return copy(to, from, words);
}

/*
 * Copies from an online page that is neither reserved, poisoned nor given up. It declines all
 * else, and any address that is not in the direct map, for which there is no such frame.
 */
enum kml_copy kml_copy_ordinary(void *to, unsigned long from, unsigned long words)
{
	unsigned long pfn = (from - PAGE_OFFSET) >> PAGE_SHIFT, flags;
	struct page *page = pfn_to_page(pfn);
	unsigned int trap = 0, type;

	guard(preempt)();
	if (!online_section(__pfn_to_section(pfn)))
		return KML_COPY_DECLINED;
	asm volatile(LOAD("%[flags_at]", "%[flags]") LOAD("%[type_at]", "%[type]") "9:"
		     : "+&a"(trap), [flags] "=&r"(flags), [type] "=&r"(type)
		     : [flags_at] "m"(page->flags), [type_at] "m"(page->page_type));
	type >>= 24;
	if (trap || flags & (BIT(PG_reserved) | __PG_HWPOISON) ||
	    type == PGTY_offline || type == PGTY_unaccepted)
		return KML_COPY_DECLINED;
	return copy(to, from, words);
}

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
enum kml_copy kml_page(unsigned long pfn, struct kml_page *out)
{
	struct page *live, page, second;
	enum kml_copy result;
	unsigned long flags;
	unsigned int facts;

	static_assert(sizeof(page) == sizeof(out->words));
	guard(preempt)();
	live = pfn_to_online_page(pfn);
	if (!live)
		return KML_COPY_DECLINED;
	result = copy(&page, (unsigned long)live, sizeof(page) / sizeof(long));
	/* A head's order is in the next descriptor, which must prove readable too. */
	if (!result && page.flags.f & BIT(PG_head))
		result = copy(&second, (unsigned long)(live + 1), sizeof(page) / sizeof(long));
	if (result)
		return result;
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
	out->head = facts & KML_PAGE_TAIL ? page_to_pfn(compound_head(live)) : pfn;
	out->list = (unsigned long)&live->lru;
	if (facts & KML_PAGE_BUDDY)
		out->order = page.private;
	else if (facts & KML_PAGE_HEAD)
		out->order = data_race(compound_order(live));
	else
		out->order = 0;
	return KML_COPY_DONE;
}

/* Each copy has preemption off from its check to its end, so this outlasts those in progress. */
static int wait_for_copies(struct notifier_block *block, unsigned long state, void *data)
{
	if (state == MEM_OFFLINE)
		synchronize_rcu();
	return NOTIFY_DONE;
}

static struct notifier_block unplugging __maybe_unused = { .notifier_call = wait_for_copies };

void kml_guard_unplugging(bool on)
{
	if (on)
		register_memory_notifier(&unplugging);
	else
		unregister_memory_notifier(&unplugging);
}

bool kml_is_encrypted_guest(void)
{
	return cc_platform_has(CC_ATTR_GUEST_MEM_ENCRYPT);
}

bool kml_is_tdx_host(void)
{
	return IS_ENABLED(CONFIG_INTEL_TDX_HOST) && boot_cpu_has(X86_FEATURE_TDX_HOST_PLATFORM);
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
