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

static_assert(KML_READ_MEMORY_ERROR == -X86_TRAP_MC && KML_READ_FAULT == -X86_TRAP_PF);

/*
 * One aligned word, even one that KASAN forbids to ordinary code. After a fault or a machine check,
 * this goes on at label 9 with the trap's number in %eax.
 *
 * Some processors cannot recover from an error in a string instruction, or read ahead into the
 * next page-> copy_mc_to_kernel() knows those, but on others it may use a plain memcpy(), and it
 * does not tell a memory error from a fault.
 */
#define LOAD(from, to) \
	"1: mov " from ", " to "\n" _ASM_EXTABLE_TYPE(1b, 9f, EX_TYPE_FAULT_MCE_SAFE)

/* Does STEP(n) for the word n from %[at], which counts up from minus their number to zero. */
#define FOR_EACH_WORD(STEP)								\
	"add $8, %[at]\n jg 3f\n"							\
	"2:" STEP(-8) STEP(-7) STEP(-6) STEP(-5) STEP(-4) STEP(-3) STEP(-2) STEP(-1)	\
	"add $8, %[at]\n jle 2b\n"							\
	"3: sub $8, %[at]\n jz 9f\n"							\
	"4:" STEP(0) "inc %[at]\n jnz 4b\n"						\
	"9:"
#define WORD(n, end) #n "*8(%[" #end "],%[at],8)"

#define COPY(n) LOAD(WORD(n, from), "%[word]") "mov %[word], " WORD(n, to) "\n"

static __always_inline long copy(void *to, unsigned long from, unsigned long words)
{
	long trap = 0, at = -words, word;

	asm volatile(FOR_EACH_WORD(COPY)
		     : "+&a"(trap), [at] "+&r"(at), [word] "=&r"(word)
		     : [from] "r"(from + 8 * words), [to] "r"(to + 8 * words) : "memory");
	return -trap;
}

#define SIFT(n)										\
	LOAD(WORD(n, from), "%[word]") "cmp %[least], %[word]\n jb 5f\n"		\
	"mov %[word], (%[next])\n lea " WORD(n, known_as) ", %[word]\n"			\
	"mov %[word], 8(%[next])\n add $16, %[next]\n 5:"

static __always_inline long sift(void *to, unsigned long from, unsigned long words,
				 unsigned long least, unsigned long known_as)
{
	long trap = 0, at = -words, word;
	void *next = to;

	asm volatile(FOR_EACH_WORD(SIFT)
		     : "+&a"(trap), [at] "+&r"(at), [word] "=&r"(word), [next] "+&r"(next)
		     : [from] "r"(from + 8 * words), [known_as] "r"(known_as + 8 * words), [least] "r"(least)
		     : "memory");
	if (__builtin_expect_with_probability(trap, 0, 1))
		return -trap;
	return (unsigned long)(next - to) / 16;
}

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
	unsigned int trap = 0, type;

	if (unlikely(section >= KNOWN_SECTIONS || !test_bit(section, online_sections)))
		return false;
	asm volatile(LOAD("%[flags_at]", "%[flags]") LOAD("%[type_at]", "%[type]") "9:"
		     : "+&a"(trap), [flags] "=&r"(flags), [type] "=&r"(type)
		     : [flags_at] "m"(page->flags), [type_at] "m"(page->page_type));
	/* Only an encrypted guest has unaccepted pages, and it does not come this way. */
	return likely(!trap && !(flags & (BIT(PG_reserved) | __PG_HWPOISON)) && type >> 24 != PGTY_offline);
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
long kml_page(unsigned long pfn, struct kml_page *out)
{
	struct page *live, *page = (struct page *)out->words, second;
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
	if (!result && page->flags.f & BIT(PG_head))
		result = copy(&second, (unsigned long)(live + 1), ARRAY_SIZE(out->words));
	if (result)
		return result;
	flags = page->flags.f;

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
