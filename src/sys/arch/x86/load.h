/* SPDX-License-Identifier: GPL-2.0 */
/* Loads that survive a page fault or a machine check. Each gives minus the trap's number if not. */
#ifndef KML_LOAD_H
#define KML_LOAD_H

#include <linux/mm_types.h>
#include <asm/asm.h>
#include <asm/trapnr.h>

#include "glue/glue.h"

static_assert(KML_READ_MEMORY_ERROR == -X86_TRAP_MC && KML_READ_FAULT == -X86_TRAP_PF);

/*
 * One aligned word, even one that KASAN forbids to ordinary code. After a fault or a machine check,
 * this goes on at label 9 with the trap's number in %eax.
 *
 * Some processors cannot recover from an error in a string instruction, or read ahead into the
 * next page. copy_mc_to_kernel() knows those, but on others it may use a plain memcpy(), and it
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

/* For the words that end at @end, which is @known_as. It moves @next past those that it stores. */
static __always_inline long sift_to(void **next, unsigned long end, unsigned long words,
				    unsigned long least, unsigned long known_as)
{
	long trap = 0, at = -words, word;

	asm volatile(FOR_EACH_WORD(SIFT)
		     : "+&a"(trap), [at] "+&r"(at), [word] "=&r"(word), [next] "+&r"(*next)
		     : [from] "r"(end), [known_as] "r"(known_as), [least] "r"(least)
		     : "memory");
	return -trap;
}

#define OR(n) "1: or " #n "*8(%[from]), %[any]\n" _ASM_EXTABLE_TYPE(1b, 9f, EX_TYPE_FAULT_MCE_SAFE)

/* How many of the first words are zero, in whole groups of 16. Much of the kernel's data is. */
static __always_inline long count_zeros(unsigned long from, unsigned long words)
{
	unsigned long zeros = 0;

	for (; words - zeros >= 16; zeros += 16) {
		long trap = 0, any = 0;

		asm volatile(OR(0) OR(1) OR(2) OR(3) OR(4) OR(5) OR(6) OR(7)
			     OR(8) OR(9) OR(10) OR(11) OR(12) OR(13) OR(14) OR(15) "9:"
			     : "+&a"(trap), [any] "+&r"(any) : [from] "r"(from + 8 * zeros) : "memory");
		if (trap | any)
			return trap ? -trap : zeros;
	}
	return zeros;
}

/* @least is not zero. */
static __always_inline long sift(void *to, unsigned long from, unsigned long words,
				 unsigned long least, unsigned long known_as)
{
	void *next = to;
	long result = count_zeros(from, words);

	if (result >= 0)
		result = sift_to(&next, from + 8 * words, words - result, least, known_as + 8 * words);
	if (__builtin_expect_with_probability(result, 0, 1))
		return result;
	return (unsigned long)(next - to) / 16;
}

static __always_inline int load_flags_and_type(const struct page *page, unsigned long *flags,
					       unsigned int *type)
{
	int trap = 0;

	asm volatile(LOAD("%[flags_at]", "%[flags]") LOAD("%[type_at]", "%[type]") "9:"
		     : "+&a"(trap), [flags] "=&r"(*flags), [type] "=&r"(*type)
		     : [flags_at] "m"(page->flags), [type_at] "m"(page->page_type));
	return -trap;
}

#endif /* KML_LOAD_H */
