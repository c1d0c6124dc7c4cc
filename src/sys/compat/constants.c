// SPDX-License-Identifier: GPL-2.0
/* Values from the kernel's headers, which Kbuild turns into Rust constants. */

#include <linux/bio.h>
#include <linux/blk-mq.h>
#include <linux/cgroup.h>
#include <linux/fdtable.h>
#include <linux/fs.h>
#include <linux/fs_struct.h>
#include <linux/kallsyms.h>
#include <linux/kbuild.h>
#include <linux/mm.h>
#include <linux/module.h>
#include <linux/mount.h>
#include <linux/net.h>
#include <linux/preempt.h>
#include <linux/scatterlist.h>
#include <linux/sched/signal.h>
#include <linux/sched/task_stack.h>
#include <linux/seq_file.h>
#include <linux/skbuff.h>
#include <linux/slab.h>
#include <linux/vmalloc.h>
#include <linux/xarray.h>
#include <net/net_namespace.h>
#include <net/page_pool/types.h>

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
	OFFSET(PAGE_FLAGS_WORD, page, flags);
	OFFSET(PAGE_LRU, page, lru);
	OFFSET(PAGE_MAPPING, page, mapping);
	OFFSET(PAGE_MAP_COUNT, page, _mapcount);
	OFFSET(FOLIO_MAP_COUNT, folio, _large_mapcount);
	VALUE(MAPPING_FLAGS);
	VALUE(MAPPING_ANON);
	DEFINE(IN_SWAP_CACHE, BIT(PG_swapbacked) | BIT(PG_swapcache));
	OFFSET(PAGE_POOL, page, pp);
	VALUE(POOL_MAPPING_LIST);
	OFFSET(XA_NODE_ARRAY, xa_node, array);

#ifdef CONFIG_KFENCE
	DEFINE(KFENCE_OBJECTS, CONFIG_KFENCE_NUM_OBJECTS);
#else
	DEFINE(KFENCE_OBJECTS, 0);
#endif

	VALUE(BULK_RESULT_MASK);
	VALUE(PAGES_BULK_ARRAY);
	VALUE(HAS_VREALLOC_NODE_ALIGN);
	VALUE(HAS_KFREE_RCU_NOLOCK);
	VALUE(HAS_CONTIG_FROZEN_RANGE);
	VALUE(HAS_KMALLOC_NOLOCK);
	VALUE(HAS_KMALLOC_TOKENS);
	VALUE(MCOUNT_INSN_SIZE);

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
	OFFSET(VM_STRUCT_PAGE_COUNT, vm_struct, nr_pages);
	OFFSET(VM_STRUCT_CALLER, vm_struct, caller);
	OFFSET(VMAP_AREA_START, vmap_area, va_start);
	OFFSET(VMAP_AREA_END, vmap_area, va_end);
	OFFSET(VMAP_AREA_LIST, vmap_area, list);
	OFFSET(VMAP_AREA_VM, vmap_area, vm);

	OFFSET(BIO_NEXT, bio, bi_next);
	OFFSET(BIO_POOL, bio, bi_pool);
	OFFSET(BIO_SET_CACHE, bio_set, cache);
	OFFSET(BIO_SET_LINK, bio_set, cpuhp_dead);
	OFFSET(BIO_SET_BIOS, bio_set, bio_pool);
	OFFSET(BIO_SET_VECTORS, bio_set, bvec_pool);
	DEFINE(MEMPOOL_ELEMENTS, offsetof(mempool_t, elements));
	DEFINE(MEMPOOL_COUNT, offsetof(mempool_t, curr_nr));
	OFFSET(BIO_SET_FRONT_PAD, bio_set, front_pad);
	DEFINE_AS("REQ_ALLOC_CACHE", (__force unsigned int)REQ_ALLOC_CACHE);
	OFFSET(REQUEST_QUEUE, request, q);
	OFFSET(REQUEST_CONTEXT, request, mq_hctx);
	OFFSET(REQUEST_BIO, request, bio);
	OFFSET(REQUEST_LAST_BIO, request, biotail);
	OFFSET(QUEUE_DISK, request_queue, disk);
	OFFSET(DISK_QUEUE, gendisk, queue);
	VALUE(SKB_ALLOC_FCLONE);
	VALUE(SKB_ALLOC_NAPI);
	DEFINE_AS("NUMA_NO_NODE", (unsigned int)NUMA_NO_NODE);
	OFFSET(NET_PASSIVE, net, passive);
	VALUE(NET_DEFERRED_LINK);

	OFFSET(TASK_STACK, task_struct, stack);
	OFFSET(TASK_PID, task_struct, pid);
	OFFSET(TASK_COMM, task_struct, comm);
	OFFSET(TASK_FLAGS, task_struct, flags);
	VALUE(PF_KTHREAD);
	OFFSET(TASK_PROCESSES, task_struct, tasks);
	OFFSET(TASK_THREADS, task_struct, thread_node);
	OFFSET(TASK_SIGNAL, task_struct, signal);
	OFFSET(TASK_FILES, task_struct, files);
	OFFSET(TASK_FS, task_struct, fs);
	OFFSET(SIGNAL_THREADS, signal_struct, thread_head);
	OFFSET(FILES_TABLE, files_struct, fdt);
	OFFSET(FDTABLE_LENGTH, fdtable, max_fds);
	OFFSET(FDTABLE_FILES, fdtable, fd);
	OFFSET(SOCKET_FILE, socket, file);
	OFFSET(SOCKET_SOCK, socket, sk);

	OFFSET(FS_ROOT_MOUNT, fs_struct, root.mnt);
	OFFSET(MOUNT_ROOT, vfsmount, mnt_root);
	OFFSET(MOUNT_SUPER, vfsmount, mnt_sb);
	OFFSET(MOUNT_FLAGS, vfsmount, mnt_flags);
	VALUE(MNT_INTERNAL);
	OFFSET(DENTRY_SUPER, dentry, d_sb);
	OFFSET(DENTRY_INODE, dentry, d_inode);
	OFFSET(INODE_NUMBER, inode, i_ino);
	OFFSET(SUPER_DEVICE, super_block, s_dev);
	OFFSET(SUPER_TYPE, super_block, s_type);
	OFFSET(FILE_SYSTEM_NAME, file_system_type, name);
	VALUE(MINORBITS);

#ifdef CONFIG_CGROUPS
	OFFSET(CSS_CGROUP, cgroup_subsys_state, cgroup);
	OFFSET(CSS_SUBSYSTEM, cgroup_subsys_state, ss);
	OFFSET(CGROUP_NODE, cgroup, kn);
#else
	DEFINE(CSS_CGROUP, 0);
	DEFINE(CSS_SUBSYSTEM, 0);
	DEFINE(CGROUP_NODE, 0);
#endif
	OFFSET(KERNFS_NAME, kernfs_node, name);
	OFFSET(KERNFS_ID, kernfs_node, id);
	OFFSET(KERNFS_PRIVATE, kernfs_node, priv);

	OFFSET(MODULE_STRUCT_NAME, module, name);
	OFFSET(MODULE_PARTS, module, mem);
	DEFINE(MODULE_PART_SIZEOF, sizeof(struct module_memory));
	OFFSET(MODULE_PART_BASE, module_memory, base);
	OFFSET(MODULE_PART_SIZE, module_memory, size);
	VALUE(MOD_TEXT);
	VALUE(MOD_DATA);
	VALUE(MOD_RODATA);
	VALUE(MOD_RO_AFTER_INIT);

	OFFSET(INODE_PRIVATE, inode, i_private);
	OFFSET(FILE_PRIVATE, file, private_data);
	OFFSET(SEQ_FILE_PRIVATE, seq_file, private);

	ARCH_CONSTANTS;
}
