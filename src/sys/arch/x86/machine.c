// SPDX-License-Identifier: GPL-2.0
/* The part of the glue that knows x86's page tables and hardware. */

#include <linux/bitfield.h>
#include <linux/mm.h>
#include <linux/pci.h>
#include <asm/cpufeature.h>
#include <asm/gart.h>
#if __has_include(<asm/amd/nb.h>)
#include <asm/amd/nb.h>
#else
#include <asm/amd_nb.h>
#endif

#include "machine.h"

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

/* Where the entry is that maps an address of the direct map, or 0. */
unsigned long kml_entry_address(unsigned long address)
{
	unsigned int level;

	guard(irqsave)();
	return (unsigned long)lookup_address(address, &level);
}

bool kml_is_read_only(unsigned long address)
{
	unsigned int level;
	pte_t pte = kernel_entry(address, &level);

	return (pte_flags(pte) & (_PAGE_PRESENT | _PAGE_RW)) == _PAGE_PRESENT;
}

void kml_find_aperture(kml_region_fn found, void *data)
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

bool kml_is_tdx_host(void)
{
	return IS_ENABLED(CONFIG_INTEL_TDX_HOST) && boot_cpu_has(X86_FEATURE_TDX_HOST_PLATFORM);
}
