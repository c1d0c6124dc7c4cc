/* SPDX-License-Identifier: GPL-2.0 */
/* What differs between the kernel series that the detector understands. */
#ifndef KML_COMPAT_H
#define KML_COMPAT_H

#include <linux/rcupdate.h>
#include <linux/slab.h>
#include <linux/version.h>

/*
 * Hooks and layouts are checked as far as a build can check them, but a new way
 * to free an object would pass unseen, and invent leaks.
 */
#if LINUX_VERSION_CODE < KERNEL_VERSION(7, 2, 0) || LINUX_VERSION_CODE >= KERNEL_VERSION(7, 4, 0)
#error "kmemleak: this kernel's allocator is not understood; Linux 7.2 and 7.3 are"
#endif

/* The bits of kmem_cache_alloc_bulk()'s result, which is a count or a truth value. */
#define BULK_RESULT_MASK \
	(sizeof(kmem_cache_alloc_bulk_noprof(NULL, 0, 0, NULL)) == sizeof(bool) ? U8_MAX : U32_MAX)

#ifdef kfree_rcu_nolock
#define HAS_KFREE_RCU_NOLOCK 1
#else
#define HAS_KFREE_RCU_NOLOCK 0
#endif

#endif /* KML_COMPAT_H */
