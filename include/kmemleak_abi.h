/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The one function that the detector exports. Drivers use <linux/kmemleak.h> or
 * kmemleak.rs instead. The numbers never change.
 */
#ifndef KMEMLEAK_ABI_H
#define KMEMLEAK_ABI_H

enum kml_annotation {
	KML_ALLOC		= 1,	/* argument: min_count */
	KML_ALLOC_PERCPU	= 2,
	KML_ALLOC_PHYS		= 3,
	KML_FREE		= 4,
	KML_FREE_PERCPU		= 5,
	KML_FREE_PART		= 6,
	KML_FREE_PART_PHYS	= 7,
	KML_UPDATE_TRACE	= 8,
	KML_NOT_LEAK		= 9,
	KML_TRANSIENT_LEAK	= 10,
	KML_IGNORE		= 11,
	KML_IGNORE_PERCPU	= 12,
	KML_IGNORE_PHYS		= 13,
	KML_SCAN_AREA		= 14,
	KML_NO_SCAN		= 15,
	KML_CHARGE		= 16,	/* argument: the call site */
};

void kmemleak_rs_annotate(unsigned int operation, unsigned long address, unsigned long size,
			  long argument);

#endif /* KMEMLEAK_ABI_H */
