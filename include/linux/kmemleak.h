/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Connects a driver's kmemleak_*() calls to the loadable detector. Put this
 * directory ahead of the kernel's headers, with one line in the driver's Kbuild:
 *
 *	NOSTDINC_FLAGS += -I/path/to/kmemleak-rs/include
 *
 * The driver gains no dependency: while the detector is not loaded, the calls do
 * nothing. A kernel's own kmemleak still gets them too.
 */
#ifndef KMEMLEAK_RS_H
#define KMEMLEAK_RS_H

#include_next <linux/kmemleak.h>
#include <linux/module.h>

#include "../kmemleak_abi.h"

/* Always inlined, so that a backtrace begins in the driver. */
static __always_inline void kmemleak_rs_call(enum kml_annotation operation, unsigned long address,
					     size_t size, long argument)
{
	typeof(kmemleak_rs_annotate) *annotate = __symbol_get("kmemleak_rs_annotate");

	if (annotate) {
		annotate(operation, address, size, argument);
		__symbol_put("kmemleak_rs_annotate");
	}
}

/* Calls one of the kernel's own annotations that older kernels lack. */
#ifdef CONFIG_DEBUG_KMEMLEAK
#define kmemleak_rs_if_present(function, ptr)			\
	do {							\
		extern void function(typeof(ptr)) __weak;	\
								\
		if (function)					\
			function(ptr);				\
	} while (0)
#else
#define kmemleak_rs_if_present(function, ptr) do { } while (0)
#endif

/**
 * kmemleak_charge - account an object to someone else's call site
 * @ptr: a tracked object, which a container allocated on its owner's behalf
 * @site: a return address in the owner, such as a _RET_IP_ that the container saved
 */
static __always_inline void kmemleak_charge(const void *ptr, unsigned long site)
{
	kmemleak_rs_call(KML_CHARGE, (unsigned long)ptr, 0, site);
}

static __always_inline void
kmemleak_rs_alloc(const void *ptr, size_t size, int min_count, gfp_t gfp)
{
	kmemleak_alloc(ptr, size, min_count, gfp);
	kmemleak_rs_call(KML_ALLOC, (unsigned long)ptr, size, min_count);
}
#define kmemleak_alloc kmemleak_rs_alloc

static __always_inline void
kmemleak_rs_alloc_percpu(const void __percpu *ptr, size_t size, gfp_t gfp)
{
	kmemleak_alloc_percpu(ptr, size, gfp);
	kmemleak_rs_call(KML_ALLOC_PERCPU, (__force unsigned long)ptr, size, 0);
}
#define kmemleak_alloc_percpu kmemleak_rs_alloc_percpu

static __always_inline void
kmemleak_rs_alloc_phys(phys_addr_t phys, size_t size, gfp_t gfp)
{
	kmemleak_alloc_phys(phys, size, gfp);
	kmemleak_rs_call(KML_ALLOC_PHYS, phys, size, 0);
}
#define kmemleak_alloc_phys kmemleak_rs_alloc_phys

static __always_inline void
kmemleak_rs_vmalloc(const struct vm_struct *area, size_t size, gfp_t gfp)
{
	kmemleak_vmalloc(area, size, gfp);
	kmemleak_rs_call(KML_ALLOC, (unsigned long)area->addr, size, 1);
}
#define kmemleak_vmalloc kmemleak_rs_vmalloc

static __always_inline void
kmemleak_rs_free(const void *ptr)
{
	kmemleak_free(ptr);
	kmemleak_rs_call(KML_FREE, (unsigned long)ptr, 0, 0);
}
#define kmemleak_free kmemleak_rs_free

static __always_inline void
kmemleak_rs_free_percpu(const void __percpu *ptr)
{
	kmemleak_free_percpu(ptr);
	kmemleak_rs_call(KML_FREE_PERCPU, (__force unsigned long)ptr, 0, 0);
}
#define kmemleak_free_percpu kmemleak_rs_free_percpu

static __always_inline void
kmemleak_rs_free_part(const void *ptr, size_t size)
{
	kmemleak_free_part(ptr, size);
	kmemleak_rs_call(KML_FREE_PART, (unsigned long)ptr, size, 0);
}
#define kmemleak_free_part kmemleak_rs_free_part

static __always_inline void
kmemleak_rs_free_part_phys(phys_addr_t phys, size_t size)
{
	kmemleak_free_part_phys(phys, size);
	kmemleak_rs_call(KML_FREE_PART_PHYS, phys, size, 0);
}
#define kmemleak_free_part_phys kmemleak_rs_free_part_phys

static __always_inline void
kmemleak_rs_update_trace(const void *ptr)
{
	kmemleak_update_trace(ptr);
	kmemleak_rs_call(KML_UPDATE_TRACE, (unsigned long)ptr, 0, 0);
}
#define kmemleak_update_trace kmemleak_rs_update_trace

static __always_inline void
kmemleak_rs_not_leak(const void *ptr)
{
	kmemleak_not_leak(ptr);
	kmemleak_rs_call(KML_NOT_LEAK, (unsigned long)ptr, 0, 0);
}
#define kmemleak_not_leak kmemleak_rs_not_leak

static __always_inline void
kmemleak_rs_transient_leak(const void *ptr)
{
	kmemleak_rs_if_present(kmemleak_transient_leak, ptr);
	kmemleak_rs_call(KML_TRANSIENT_LEAK, (unsigned long)ptr, 0, 0);
}
#define kmemleak_transient_leak kmemleak_rs_transient_leak

static __always_inline void
kmemleak_rs_ignore(const void *ptr)
{
	kmemleak_ignore(ptr);
	kmemleak_rs_call(KML_IGNORE, (unsigned long)ptr, 0, 0);
}
#define kmemleak_ignore kmemleak_rs_ignore

static __always_inline void
kmemleak_rs_ignore_percpu(const void __percpu *ptr)
{
	kmemleak_rs_if_present(kmemleak_ignore_percpu, ptr);
	kmemleak_rs_call(KML_IGNORE_PERCPU, (__force unsigned long)ptr, 0, 0);
}
#define kmemleak_ignore_percpu kmemleak_rs_ignore_percpu

static __always_inline void
kmemleak_rs_ignore_phys(phys_addr_t phys)
{
	kmemleak_ignore_phys(phys);
	kmemleak_rs_call(KML_IGNORE_PHYS, phys, 0, 0);
}
#define kmemleak_ignore_phys kmemleak_rs_ignore_phys

static __always_inline void
kmemleak_rs_scan_area(const void *ptr, size_t size, gfp_t gfp)
{
	kmemleak_scan_area(ptr, size, gfp);
	kmemleak_rs_call(KML_SCAN_AREA, (unsigned long)ptr, size, 0);
}
#define kmemleak_scan_area kmemleak_rs_scan_area

static __always_inline void
kmemleak_rs_no_scan(const void *ptr)
{
	kmemleak_no_scan(ptr);
	kmemleak_rs_call(KML_NO_SCAN, (unsigned long)ptr, 0, 0);
}
#define kmemleak_no_scan kmemleak_rs_no_scan

static __always_inline void
kmemleak_rs_alloc_recursive(const void *ptr, size_t size, int min_count, slab_flags_t flags, gfp_t gfp)
{
	if (!(flags & SLAB_NOLEAKTRACE))
		kmemleak_alloc(ptr, size, min_count, gfp);
}
#define kmemleak_alloc_recursive kmemleak_rs_alloc_recursive

static __always_inline void kmemleak_rs_free_recursive(const void *ptr, slab_flags_t flags)
{
	if (!(flags & SLAB_NOLEAKTRACE))
		kmemleak_free(ptr);
}
#define kmemleak_free_recursive kmemleak_rs_free_recursive

static __always_inline void kmemleak_rs_erase(void **ptr)
{
	*ptr = NULL;
}
#define kmemleak_erase kmemleak_rs_erase

#endif /* KMEMLEAK_RS_H */
