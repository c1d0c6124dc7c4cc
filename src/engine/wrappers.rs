// SPDX-License-Identifier: GPL-2.0

//! The functions that are never blamed for an allocation, as patterns that may begin or end in `*`.
//!
//! kmemleakctl compiles this file too, for saved reports and inlined functions. So it imports
//! nothing, and has some names that only inlined code or an older kernel shows.

/// The allocators, and the functions that do little but call them.
const ALLOCATORS: &str = "*_noprof __kmalloc* ___kmalloc_large_node __do_krealloc __kvmalloc* \
    kmem_cache_alloc* __vmalloc* __alloc_pages* __alloc_frozen_pages* alloc_pages_* folio_alloc* \
    kstrdup* kstrndup kmemdup* kvmemdup memdup_user* vmemdup_user strndup_user kasprintf kvasprintf* \
    bitmap_alloc* bitmap_zalloc* alloc_cpumask_var* zalloc_cpumask_var* sock_kmalloc sock_kmemdup \
    devm_* __devm_* __devres_alloc_node drmm_k* mempool_alloc* mempool_kmalloc \
    dma_alloc_attrs dma_alloc_coherent dma_direct_alloc* __dma_direct_alloc_pages \
    dma_alloc_contiguous cma_alloc* __cma_alloc* cma_range_alloc \
    page_pool_alloc* page_pool_dev_alloc* __page_pool_alloc* __page_frag_* skb_page_frag_refill \
    __netdev_alloc_frag_align __napi_alloc_frag_align __netdev_alloc_skb napi_alloc_skb \
    get_vm_area_caller __ioremap_caller ioremap* memremap pci_iomap* pci_ioremap* pcim_iomap* \
    kmemleak_alloc* kmemleak_vmalloc kmemleak_update_trace kmemleak_rs_* \
    rust_helper_* *6kernel5alloc* *__rust_alloc* *__rust_realloc";

/// Generic code that makes an object for its caller, who must free it.
pub(crate) const CONSTRUCTORS: &str = "kmalloc_reserve __alloc_skb alloc_skb alloc_skb_fclone \
    alloc_skb_with_frags __napi_alloc_skb napi_skb_cache_get* netdev_alloc_skb* \
    __netdev_alloc_skb_ip_align dev_alloc_skb __dev_alloc_skb build_skb __build_skb \
    napi_build_skb __napi_build_skb slab_build_skb skb_clone skb_copy skb_copy_expand \
    __pskb_copy_fclone sock_alloc_send_pskb sock_alloc_send_skb sock_wmalloc sock_omalloc \
    nlmsg_new genlmsg_new sk_prot_alloc sk_alloc alloc_netdev_mqs alloc_etherdev_mqs \
    kobject_set_name* kobject_add kobject_add_varg kobject_init_and_add dev_set_name \
    bio_alloc_bioset bio_alloc bio_kmalloc usb_alloc_urb match_strdup __kfifo_alloc*";

/// Every pattern.
pub(crate) fn built_in() -> impl Iterator<Item = &'static str> {
    [ALLOCATORS, CONSTRUCTORS]
        .into_iter()
        .flat_map(str::split_ascii_whitespace)
}
