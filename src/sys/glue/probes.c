// SPDX-License-Identifier: GPL-2.0
/* fprobes and tracepoints. */

#include <linux/fprobe.h>
#include <linux/slab.h>
#include <linux/tracepoint.h>
#include <trace/events/kmem.h>
#include <trace/events/percpu.h>

#include "glue.h"

/* What tracepoint.rs takes the tracepoints' arguments to be. */
#define EXPECT(name, ...)							\
	static_assert(__same_type(__traceiter_##name, int (void *, __VA_ARGS__)),	\
		      "this kernel is not understood: its tracepoint " #name " has changed")

EXPECT(kmalloc, unsigned long, const void *, size_t, size_t, gfp_t, int);
EXPECT(kmem_cache_alloc, unsigned long, const void *, struct kmem_cache *, gfp_t, int);
EXPECT(kfree, unsigned long, const void *);
EXPECT(kmem_cache_free, unsigned long, const void *, const struct kmem_cache *);
EXPECT(mm_page_alloc, struct page *, unsigned int, gfp_t, int);
EXPECT(mm_page_free, struct page *, unsigned int);
EXPECT(percpu_alloc_percpu, unsigned long, bool, bool, size_t, size_t, void *, int,
       void __percpu *, size_t, gfp_t);
EXPECT(percpu_free_percpu, void *, int, void __percpu *);

struct kml_probe {
	struct fprobe fprobe;
	unsigned long function;
	kml_call_fn handler;
	void *data;
};

/*
 * A task that is inside a hooked function remembers the fprobe by its address,
 * and may return only after the module has been unloaded and loaded again. So
 * such an address must never come to be that of a probe with no exit handler.
 */
static struct kml_probe return_probes[8];

#define ARGUMENTS ARRAY_SIZE(((struct kml_call *)0)->arguments)

static int call_on_entry(struct fprobe *fprobe, unsigned long function, unsigned long ip,
			 struct ftrace_regs *regs, void *saved)
{
	struct kml_probe *probe = container_of(fprobe, struct kml_probe, fprobe);
	struct kml_call call = { .function = function };

	for (unsigned int i = 0; i < ARGUMENTS; i++)
		call.arguments[i] = ftrace_regs_get_argument(regs, i);
	probe->handler(probe->data, &call);
	return 0;
}

/* Inverted, since they stay behind on the task's shadow stack, which is scanned. */
static int save_arguments(struct fprobe *fprobe, unsigned long function, unsigned long ip,
			  struct ftrace_regs *regs, void *saved)
{
	struct kml_probe *probe = container_of(fprobe, struct kml_probe, fprobe);

	if (!READ_ONCE(probe->function))
		WRITE_ONCE(probe->function, function);
	for (unsigned int i = 0; i < ARGUMENTS; i++)
		((unsigned long *)saved)[i] = ~ftrace_regs_get_argument(regs, i);
	return 0;
}

static void call_on_return(struct fprobe *fprobe, unsigned long function, unsigned long ip,
			   struct ftrace_regs *regs, void *saved)
{
	struct kml_probe *probe = container_of(fprobe, struct kml_probe, fprobe);
	struct kml_call call = {
		.function = function,
		.result = ftrace_regs_get_return_value(regs),
		.ip = ip,
		.sp = ftrace_regs_get_stack_pointer(regs),
		.bp = ftrace_regs_get_frame_pointer(regs),
	};

	/* The call began under an earlier load, which had another probe at this address. */
	if (function != READ_ONCE(probe->function))
		return;
	for (unsigned int i = 0; i < ARGUMENTS; i++)
		call.arguments[i] = ~((unsigned long *)saved)[i];
	probe->handler(probe->data, &call);
}

/* Probes are made only while the module starts, one at a time. */
static struct kml_probe *new_probe(bool on_return)
{
	static unsigned int used;

	if (!on_return)
		return kzalloc(sizeof(struct kml_probe), GFP_KERNEL);
	return used < ARRAY_SIZE(return_probes) ? &return_probes[used++] : NULL;
}

static void free_probe(struct kml_probe *probe)
{
	if (!probe->fprobe.exit_handler)
		kfree(probe);
}

struct kml_probe *kml_probe(const char *function, bool on_return, kml_call_fn handler, void *data)
{
	struct kml_probe *probe = new_probe(on_return);
	int error;

	if (!probe)
		return ERR_PTR(-ENOMEM);
	probe->handler = handler;
	probe->data = data;
	probe->fprobe.entry_handler = on_return ? save_arguments : call_on_entry;
	if (on_return) {
		probe->fprobe.exit_handler = call_on_return;
		probe->fprobe.entry_data_size = ARGUMENTS * sizeof(long);
	}

	error = register_fprobe_syms(&probe->fprobe, &function, 1);
	if (error) {
		free_probe(probe);
		return ERR_PTR(error);
	}
	return probe;
}

void kml_unprobe(struct kml_probe *probe)
{
	/* This waits for the handlers that are running. */
	unregister_fprobe(&probe->fprobe);
	free_probe(probe);
}

unsigned long kml_probe_missed(const struct kml_probe *probe)
{
	return READ_ONCE(probe->fprobe.nmissed);
}

struct search {
	const char *name;
	struct tracepoint *found;
};

static void compare_name(struct tracepoint *tracepoint, void *data)
{
	struct search *search = data;

	if (!strcmp(tracepoint->name, search->name))
		search->found = tracepoint;
}

void *kml_find_tracepoint(const char *name)
{
	struct search search = { name };

	for_each_kernel_tracepoint(compare_name, &search);
	return search.found;
}

unsigned long kml_tracepoint_iterator(void *tracepoint)
{
	return (unsigned long)((struct tracepoint *)tracepoint)->iterator;
}

/* Tracepoint probes run under SRCU; fprobe handlers and annotations under RCU. */
void kml_wait_for_hooks(void)
{
	tracepoint_synchronize_unregister();
	synchronize_rcu();
}
