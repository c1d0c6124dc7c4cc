// SPDX-License-Identifier: GPL-2.0
/* Values from the kernel's headers, which Kbuild turns into Rust constants. */

#include <linux/bio.h>
#include <linux/fs.h>
#include <linux/kallsyms.h>
#include <linux/kbuild.h>
#include <linux/mm.h>
#include <linux/module.h>
#include <linux/preempt.h>
#include <linux/scatterlist.h>
#include <linux/sched/task_stack.h>
#include <linux/seq_file.h>
#include <linux/slab.h>
#include <linux/vmalloc.h>
#include <net/net_namespace.h>

#include "compat.h"
#include "machine.h"
#include "signatures.h"

#define VALUE(name) DEFINE_AS(#name, name)
#define DEFINE_AS(name, value) asm volatile("\n.ascii \"->" name " %0 \"" : : "i"((long)(value)))

/* What src/engine/fragment.rs takes for granted. */
#define FOLLOWS(type, member, last) (offsetof(struct type, member) == offsetofend(struct type, last))
static_assert(FOLLOWS(scatterlist, offset, page_link) && FOLLOWS(scatterlist, length, offset) &&
	      sizeof(struct scatterlist) == 4 * sizeof(long) && SG_END == 2 &&
	      FOLLOWS(bio_vec, bv_len, bv_page) && FOLLOWS(bio_vec, bv_offset, bv_len) &&
	      sizeof(struct bio_vec) == 2 * sizeof(long),
	      "kmemleak: this kernel is not understood: a scatterlist or a bio_vec has another layout");

static void __used constants(void)
{
	VALUE(HZ);
	VALUE(THREAD_SIZE);
	VALUE(KMALLOC_MAX_CACHE_SIZE);
	DEFINE(KMALLOC_CACHES, NR_KMALLOC_TYPES * ARRAY_SIZE(kmalloc_caches[0]));
	VALUE(PCPU_MIN_ALLOC_SIZE);
	VALUE(MODULE_NAME_LEN);
	VALUE(KSYM_SYMBOL_LEN);
	DEFINE(PAGE_STRUCT_SIZE, sizeof(struct page));

#ifdef CONFIG_KFENCE
	DEFINE(KFENCE_OBJECTS, CONFIG_KFENCE_NUM_OBJECTS);
#else
	DEFINE(KFENCE_OBJECTS, 0);
#endif

	VALUE(BULK_RESULT_MASK);
	VALUE(PAGES_BULK_ARRAY);
	VALUE(HAS_VREALLOC_NODE_ALIGN);
	VALUE(HAS_KFREE_RCU_NOLOCK);

	VALUE(NMI_MASK);
	VALUE(HARDIRQ_MASK);
	VALUE(SOFTIRQ_OFFSET);

	DEFINE(GFP_ZERO, (__force unsigned int)__GFP_ZERO);
	DEFINE(GFP_MOVABLE, (__force unsigned int)__GFP_MOVABLE);
	DEFINE(SLAB_KEEPS_CONTENTS, (__force unsigned int)(SLAB_TYPESAFE_BY_RCU | SLAB_POISON));
	DEFINE(SLAB_GUARDS_SLACK, (__force unsigned int)(SLAB_RED_ZONE | SLAB_KASAN));
	DEFINE(SLAB_UNTRACED, (__force unsigned int)SLAB_NOLEAKTRACE);

	VALUE(VM_ALLOC);
	VALUE(VM_MAP);
	VALUE(VM_IOREMAP);
	OFFSET(VM_STRUCT_ADDR, vm_struct, addr);
	OFFSET(VM_STRUCT_SIZE, vm_struct, size);
	OFFSET(VM_STRUCT_FLAGS, vm_struct, flags);
	OFFSET(VM_STRUCT_PAGES, vm_struct, pages);
	OFFSET(VM_STRUCT_CALLER, vm_struct, caller);
	OFFSET(VMAP_AREA_START, vmap_area, va_start);
	OFFSET(VMAP_AREA_END, vmap_area, va_end);
	OFFSET(VMAP_AREA_LIST, vmap_area, list);
	OFFSET(VMAP_AREA_VM, vmap_area, vm);

	OFFSET(BIO_NEXT, bio, bi_next);
	OFFSET(BIO_POOL, bio, bi_pool);
	OFFSET(BIO_SET_CACHE, bio_set, cache);
	OFFSET(BIO_SET_LINK, bio_set, cpuhp_dead);
	OFFSET(NET_PASSIVE, net, passive);
	VALUE(NET_DEFERRED_LINK);

	OFFSET(TASK_STACK, task_struct, stack);
	OFFSET(TASK_PID, task_struct, pid);
	OFFSET(TASK_COMM, task_struct, comm);

	OFFSET(INODE_PRIVATE, inode, i_private);
	OFFSET(FILE_PRIVATE, file, private_data);
	OFFSET(SEQ_FILE_PRIVATE, seq_file, private);

	ARCH_CONSTANTS;
}
