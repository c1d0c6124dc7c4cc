/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The kernel's macros and inline functions, as functions that Rust can call.
 * They gather facts and decide nothing. This header uses only scalars and
 * opaque pointers, so that bindgen needs none of the kernel's flags.
 */
#ifndef KML_GLUE_H
#define KML_GLUE_H

#include "../../../include/kmemleak_abi.h"

/* cpu.c */

unsigned long kml_irq_save(void);
void kml_irq_restore(unsigned long flags);
_Bool kml_irqs_off(void);
unsigned long kml_lock(void);
void kml_unlock(unsigned long flags);
unsigned int kml_next_possible_cpu(unsigned int from);
unsigned long kml_cpu_offset(unsigned int cpu);
unsigned int kml_memory_node(void);
unsigned int kml_cpu_count(void);
unsigned int kml_node_count(void);
void *kml_alloc_percpu(unsigned long size, unsigned long align);
void kml_free_percpu(void *pointer);
void kml_yield(void);
_Bool kml_interrupted(void);
_Bool kml_is_kthread(void);
_Bool kml_may_use_cpu(unsigned int cpu);
unsigned long long kml_cpu_time(void);
unsigned long long kml_random(void);
_Bool kml_log_allowed(void);
void kml_wipe_stack(void);

struct kml_task {
	int pid;
	int cpu;		/* where it is running, or -1 */
	unsigned long stack;
	unsigned long sp;	/* where it last switched out */
	char comm[16];
	_Bool is_kernel_thread;
	_Bool is_interruptible;
	_Bool has_shadow_stack;
	/* While it is running: */
	_Bool is_isolated;	/* its CPU is set aside, or has no tick */
	_Bool in_user_mode;	/* known only on a CPU without a tick */
	_Bool in_guest;
};

struct kml_registers {
	int pid;
	_Bool in_user_mode;
	unsigned long sp;
	unsigned long general[15];
};

_Bool kml_next_task(int from_pid, struct kml_task *task);
_Bool kml_interrupt_cpu(int cpu, struct kml_registers *registers);

/* devices.c */

struct kml_device {
	unsigned long address;
	unsigned long count;	/* its address, or a per-CPU pointer */
	char name[16];
};

enum kml_device_news {
	KML_DEVICE_OTHER,
	KML_DEVICE_NAMED,
	KML_DEVICE_UNREGISTERED,
};

enum kml_device_news kml_device_notified(unsigned long event, unsigned long info, struct kml_device *device);
_Bool kml_device_can_be_freed(unsigned long device);
_Bool kml_find_device(const char *name, struct kml_device *device);

/* memory.c */

enum kml_region {
	KML_REGION_RAM,
	KML_REGION_CRASH_KERNEL,
	KML_REGION_APERTURE,
};

enum kml_effort {
	KML_EFFORT_NONE,	/* the only one that does not sleep */
	KML_EFFORT_SOME,
	KML_EFFORT_FULL,
};

typedef void (*kml_region_fn)(void *data, unsigned long start, unsigned long end);

unsigned long kml_shadow(unsigned long address);
void kml_regions(enum kml_region region, kml_region_fn found, void *data);
unsigned long kml_total_pages(void);
unsigned long kml_kfence_anchor(void);
_Bool kml_is_kfence(unsigned long address);
_Bool kml_is_vmalloc(unsigned long address);
_Bool kml_zeroes_on_alloc(void);
_Bool kml_node_has_memory(unsigned int node);
unsigned long kml_alloc_block(unsigned int order, unsigned int node, enum kml_effort effort);
void kml_free_block(unsigned long address, unsigned int order);
unsigned long *kml_block_word(unsigned long address);
void *kml_alloc_private(unsigned long size);
void kml_free_private(void *address, unsigned long size);
unsigned long kml_any_cache(void);
unsigned long kml_kmalloc_cache(unsigned int number);
void *kml_plug(unsigned long cache);
void kml_unplug(void *plug);
_Bool kml_has_movable_ops(unsigned long page);
unsigned long kml_any_bio_set(void);
unsigned long kml_namespaces_anchor(void);
int kml_flush_deferred_frees(void);
unsigned int kml_crc32(unsigned int crc, const void *data, unsigned long size);
void kml_sort(void *items, unsigned long count, unsigned long size,
	      int (*compare)(const void *, const void *, const void *), const void *data);

/* modules.c */

enum kml_event {
	KML_MODULE_LIVE,
	KML_MODULE_GOING,
	KML_MEMORY_ONLINE,
	KML_MEMORY_OFFLINE,
};

struct kml_frames {
	unsigned long first, count;
};

struct kml_module {
	const char *name;
	unsigned long text, text_size;
	unsigned long init_text, init_text_size;
};

/* @details is a struct kml_module or a struct kml_frames. */
typedef void (*kml_event_fn)(void *data, enum kml_event event, const void *details);

struct kml_watcher;
struct kml_watcher *kml_watch(kml_event_fn notify, void *data);
void kml_unwatch(struct kml_watcher *watcher);
void kml_this_module(struct kml_module *module);
_Bool kml_is_module_text(unsigned long address);
_Bool kml_module_is_loaded(const char *name, unsigned long length);
_Bool kml_is_loading(void);
void kml_withdraw_export(void);
int kml_symbol(char *text, unsigned long address);

/* probes.c */

struct kml_call {
	unsigned long function;
	unsigned long arguments[6];
	/* The caller's frame. */
	unsigned long ip, sp, bp;
	/* After the function has returned. */
	unsigned long result;
};

typedef _Bool (*kml_filter_fn)(void *data, const struct kml_call *call);
typedef void (*kml_call_fn)(void *data, const struct kml_call *call);

enum kml_probe_kind {
	KML_PROBE_ENTRY,
	KML_PROBE_RETURN,
	KML_PROBE_RETURN_POOLED,	/* without shadow stacks, if the kernel has a way */
};

struct kml_probe;
/* On return, @handler gets only the calls that @filter admitted on entry. */
struct kml_probe *kml_probe(const char *function, enum kml_probe_kind kind, kml_filter_fn filter,
			    kml_call_fn handler, void *data);
void kml_unprobe(struct kml_probe *probe);
unsigned long kml_probe_missed(const struct kml_probe *probe);
void *kml_find_tracepoint(const char *name);
unsigned long kml_tracepoint_iterator(void *tracepoint);
void kml_wait_for_hooks(void);

/* read.c */

enum kml_page_fact {
	KML_PAGE_REFERENCED	= 1 << 0,
	KML_PAGE_RESERVED	= 1 << 1,
	KML_PAGE_HEAD		= 1 << 2,
	KML_PAGE_TAIL		= 1 << 3,
	KML_PAGE_POISONED	= 1 << 4,
	KML_PAGE_TYPED		= 1 << 5,	/* any page type, the next four included */
	KML_PAGE_BUDDY		= 1 << 6,
	KML_PAGE_SLAB		= 1 << 7,
	KML_PAGE_LARGE_KMALLOC	= 1 << 8,
	KML_PAGE_OFFLINE	= 1 << 9,	/* ballooned, or not yet accepted */
	KML_PAGE_USER		= 1 << 10,	/* on an LRU list, or backed by swap */
	KML_PAGE_MAPPING	= 1 << 11,
	KML_PAGE_FILE_STATE	= 1 << 12,	/* locked, up to date or dirty */
	KML_PAGE_PRIVATE	= 1 << 13,	/* the detector's own */
	KML_PAGE_TABLE		= 1 << 14,	/* a page table that has that type */
};

struct kml_page {
	unsigned long words[8];	/* the struct page itself */
	unsigned long list;	/* the address of its list_head */
	unsigned long head;	/* the first frame of its compound page */
	unsigned int facts;
	unsigned int order;	/* of a buddy or compound head */
} __attribute__((aligned(16)));

/* Why a read failed. The last two are the numbers of the traps, negated. */
enum kml_read {
	KML_READ_DECLINED	= -1,
	KML_READ_FAULT		= -14,
	KML_READ_MEMORY_ERROR	= -18,
};

struct kml_span {
	unsigned long start, end;
};

struct kml_batch {
	unsigned long objects, bytes, kept;
};

long kml_sift_many(void *to, const struct kml_span *objects, unsigned long count, unsigned long least,
		   struct kml_batch *batch);
long kml_copy(void *to, unsigned long from, unsigned long words);
long kml_copy_ordinary(void *to, unsigned long from, unsigned long words);
long kml_sift(void *to, unsigned long from, unsigned long words, unsigned long least,
	      unsigned long known_as);
long kml_sift_ordinary(void *to, unsigned long from, unsigned long words, unsigned long least);
long kml_page(unsigned long pfn, struct kml_page *page);
unsigned int kml_page_node(const struct kml_page *page);
void kml_follow_hotplug(_Bool on);
_Bool kml_is_encrypted_guest(void);
_Bool kml_any_unrecovered_error(void);
void kml_retire_page(unsigned long pfn);

/* spares.c */

int kml_try_skb_cache(void);
int kml_try_bio_cache(void);

/* specimens.c */

enum kml_way {
	KML_WAY_KMALLOC,
	KML_WAY_LARGE_KMALLOC,
	KML_WAY_CACHE,
	KML_WAY_CACHE_BULK,
	KML_WAY_KFREE_RCU,
	KML_WAY_VMALLOC,
	KML_WAY_PERCPU,
	KML_WAY_PAGES,
	KML_WAY_PAGES_BULK,
};

void *kml_specimen_cache(void);
void kml_specimen_cache_flush(void *cache);
void kml_specimen_cache_destroy(void *cache);
unsigned long kml_specimen(enum kml_way way, void *cache);
void kml_specimen_free(enum kml_way way, void *cache, unsigned long address);
void kml_specimen_keep(unsigned long pfn, _Bool keep);

/* ../arch: machine.c */

unsigned long kml_translate(unsigned long address);
unsigned long kml_entry_address(unsigned long address);
_Bool kml_is_read_only(unsigned long address);
_Bool kml_is_tdx_host(void);

/* ../arch: unwind.c */

struct kml_frame {
	unsigned long ip, sp, bp;
};

enum kml_step {
	KML_STEP_CALLER,
	KML_STEP_END,
	KML_STEP_FAILED,
};

enum kml_step kml_unwind_step(struct kml_frame *frame, const unsigned long *stack, unsigned long words);
unsigned int kml_unwind(const struct kml_frame *start, unsigned int *frames, unsigned int count);
void kml_unwind_stopped(void *registers, unsigned int *frames, unsigned int count);

/* watchpoints.c */

#define KML_WATCHPOINTS 4

struct kml_hit {
	unsigned int watchpoint, cpu;
	unsigned long address;
	void *registers;
};

struct kml_watchpoint_user {
	/* The kernel's per-CPU arrays of each register's event, and of its address. */
	unsigned long owners, addresses;
	_Bool wants_reads;
	/* The address for this CPU, or 0. */
	unsigned long (*target)(void *data, unsigned int watchpoint);
	void (*hit)(void *data, const struct kml_hit *hit);
	void *data;
};

struct kml_watchpoints;
struct kml_watchpoints *kml_watchpoints_new(void);
void kml_watchpoints_free(struct kml_watchpoints *set);
int kml_watchpoints_start(struct kml_watchpoints *set, const struct kml_watchpoint_user *user);
void kml_watchpoints_stop(struct kml_watchpoints *set);
void kml_watchpoints_aim(struct kml_watchpoints *set);
unsigned int kml_watchpoints_blind(const struct kml_watchpoints *set);

/* worker.c */

typedef void (*kml_work_fn)(void *data);

struct kml_worker;
struct kml_worker *kml_worker_new(void);
void kml_worker_free(struct kml_worker *worker);
void kml_worker_start(struct kml_worker *worker, kml_work_fn work, void *data);
void kml_worker_stop(struct kml_worker *worker);
void kml_worker_wake(struct kml_worker *worker);
void kml_worker_wake_after(struct kml_worker *worker, unsigned int ms);

struct kml_helper;
struct kml_helper *kml_helper_start(int cpu, kml_work_fn work, void *data);
void kml_helper_end(struct kml_helper *helper);

/* files.c */

void *kml_debugfs_create(const char *name, unsigned short mode, void *parent,
			 const void *file_operations, void *data);
void *kml_proc_create(const char *name, const void *file_operations, void *data);
void kml_proc_remove(void *entry);

typedef void (*kml_switch_fn)(_Bool on);

struct kml_sysctl;
struct kml_sysctl *kml_sysctl_create(const char *name, _Bool on, _Bool writable, kml_switch_fn changed);
void kml_sysctl_remove(struct kml_sysctl *sysctl);

#endif /* KML_GLUE_H */
