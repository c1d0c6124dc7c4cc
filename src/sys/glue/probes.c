// SPDX-License-Identifier: GPL-2.0
/* fprobes, kretprobes and tracepoints. */

#include <linux/fprobe.h>
#include <linux/kprobes.h>
#include <linux/slab.h>
#include <linux/tracepoint.h>

#include "compat/compat.h"
#include "glue.h"
#include "machine.h"

struct kml_probe {
	struct fprobe fprobe;
#if HAS_KRETPROBE_POOL
	struct kretprobe kretprobe;	/* in its place, if this has a handler */
#endif
	unsigned long function;
	kml_filter_fn filter;
	kml_call_fn handler;
	void *data;
};

/*
 * A task that is inside a hooked function remembers the fprobe by its address,
 * and may return only after the module has been unloaded and loaded again. So
 * such an address must never come to be that of a probe with no exit handler.
 */
static struct kml_probe return_probes[16];

#define ARGUMENTS ARRAY_SIZE(((struct kml_call *)0)->arguments)

static __always_inline void describe_entry(struct kml_call *call, unsigned long function,
					   unsigned long ip, probe_regs *regs)
{
	*call = (struct kml_call){
		.function = function,
		.ip = ip,
		.sp = callers_sp(probe_sp(regs)),
		.bp = probe_bp(regs),
	};
#pragma GCC unroll 6
	for (unsigned int i = 0; i < ARGUMENTS; i++)
		call->arguments[i] = probe_argument(regs, i);
}

static int call_on_entry(struct fprobe *fprobe, unsigned long function, unsigned long ip,
			 probe_regs *regs, void *saved)
{
	struct kml_probe *probe = container_of(fprobe, struct kml_probe, fprobe);
	struct kml_call call;

	describe_entry(&call, function, ip, regs);
	probe->handler(probe->data, &call);
	return 0;
}

/* The arguments are inverted, since they stay behind in memory that is scanned. */
static __always_inline int await_return(struct kml_probe *probe, const struct kml_call *call,
					unsigned long *saved)
{
	if (!probe->filter(probe->data, call))
		return 1;
	if (!READ_ONCE(probe->function))
		WRITE_ONCE(probe->function, call->function);
	for (unsigned int i = 0; i < ARGUMENTS; i++)
		saved[i] = ~call->arguments[i];
	return 0;
}

static __always_inline void handle_return(struct kml_probe *probe, struct kml_call *call,
					  const unsigned long *saved)
{
	/* The call began under an earlier load, which had another probe at this address. */
	if (call->function != READ_ONCE(probe->function))
		return;
	for (unsigned int i = 0; i < ARGUMENTS; i++)
		call->arguments[i] = ~saved[i];
	probe->handler(probe->data, call);
}

static int save_arguments(struct fprobe *fprobe, unsigned long function, unsigned long ip,
			  probe_regs *regs, void *saved)
{
	struct kml_call call;

	describe_entry(&call, function, ip, regs);
	return await_return(container_of(fprobe, struct kml_probe, fprobe), &call, saved);
}

static void call_on_return(struct fprobe *fprobe, unsigned long function, unsigned long ip,
			   probe_regs *regs, void *saved)
{
	struct kml_call call = {
		.function = function,
		.result = probe_result(regs),
		.ip = ip,
		.sp = probe_sp(regs),
		.bp = probe_bp(regs),
	};

	handle_return(container_of(fprobe, struct kml_probe, fprobe), &call, saved);
}

#if HAS_KRETPROBE_POOL
static int save_arguments_in_pool(struct kretprobe_instance *instance, struct pt_regs *regs)
{
	struct kretprobe *kretprobe = get_kretprobe(instance);
	struct kml_call call = { .function = (unsigned long)kretprobe->kp.addr };

	for (unsigned int i = 0; i < ARGUMENTS; i++)
		call.arguments[i] = regs_get_kernel_argument(regs, i);
	return await_return(container_of(kretprobe, struct kml_probe, kretprobe), &call,
			    (unsigned long *)instance->data);
}

static int call_on_return_from_pool(struct kretprobe_instance *instance, struct pt_regs *regs)
{
	struct kretprobe *kretprobe = get_kretprobe(instance);
	struct kml_call call = {
		.function = (unsigned long)kretprobe->kp.addr,
		.result = regs_return_value(regs),
		.ip = instruction_pointer(regs),
		.sp = kernel_stack_pointer(regs),
		.bp = frame_pointer(regs),
	};

	handle_return(container_of(kretprobe, struct kml_probe, kretprobe), &call,
		      (unsigned long *)instance->data);
	return 0;
}

static int register_with_pool(struct kml_probe *probe, const char *function)
{
	probe->kretprobe = (struct kretprobe){
		.kp.symbol_name = function,
		.entry_handler = save_arguments_in_pool,
		.handler = call_on_return_from_pool,
		.data_size = ARGUMENTS * sizeof(long),
		.maxactive = POOLED_CALLS,
	};
	return register_kretprobe(&probe->kretprobe);
}
#endif

/* Return probes are made only while the module starts, one at a time. */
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

struct kml_probe *kml_probe(const char *function, enum kml_probe_kind kind, kml_filter_fn filter,
			    kml_call_fn handler, void *data)
{
	bool on_return = kind != KML_PROBE_ENTRY;
	struct kml_probe *probe = new_probe(on_return);
	int error;

	if (!probe)
		return ERR_PTR(-ENOMEM);
	probe->filter = filter;
	probe->handler = handler;
	probe->data = data;
#if HAS_KRETPROBE_POOL
	if (kind == KML_PROBE_RETURN_POOLED) {
		error = register_with_pool(probe, function);
		return error ? ERR_PTR(error) : probe;
	}
#endif
	probe->fprobe.entry_handler = on_return ? save_arguments : call_on_entry;
	if (on_return) {
		probe->fprobe.exit_handler = call_on_return;
		probe->fprobe.entry_data_size = ARGUMENTS * sizeof(long);
		allow_sleeping_calls(&probe->fprobe);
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
#if HAS_KRETPROBE_POOL
	if (probe->kretprobe.handler)
		return unregister_kretprobe(&probe->kretprobe);
#endif
	unregister_fprobe(&probe->fprobe);
	/* Only in some kernels has that waited for the handlers that are running. */
	synchronize_rcu();
	free_probe(probe);
}

unsigned long kml_probe_missed(const struct kml_probe *probe)
{
#if HAS_KRETPROBE_POOL
	if (probe->kretprobe.handler)
		return READ_ONCE(probe->kretprobe.nmissed) + READ_ONCE(probe->kretprobe.kp.nmissed);
#endif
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

/* Tracepoint probes may run under SRCU; fprobe handlers and annotations under RCU. */
void kml_wait_for_hooks(void)
{
	tracepoint_synchronize_unregister();
	synchronize_rcu();
}
