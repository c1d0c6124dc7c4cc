// SPDX-License-Identifier: GPL-2.0
/* fprobes and tracepoints. */

#include <linux/fprobe.h>
#include <linux/slab.h>
#include <linux/tracepoint.h>

#include "compat/compat.h"
#include "glue.h"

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
			 probe_regs *regs, void *saved)
{
	struct kml_probe *probe = container_of(fprobe, struct kml_probe, fprobe);
	struct kml_call call = { .function = function };

	for (unsigned int i = 0; i < ARGUMENTS; i++)
		call.arguments[i] = probe_argument(regs, i);
	probe->handler(probe->data, &call);
	return 0;
}

/* Inverted, since they stay behind on the task's shadow stack, which is scanned. */
static int save_arguments(struct fprobe *fprobe, unsigned long function, unsigned long ip,
			  probe_regs *regs, void *saved)
{
	struct kml_probe *probe = container_of(fprobe, struct kml_probe, fprobe);

	if (!READ_ONCE(probe->function))
		WRITE_ONCE(probe->function, function);
	for (unsigned int i = 0; i < ARGUMENTS; i++)
		((unsigned long *)saved)[i] = ~probe_argument(regs, i);
	return 0;
}

static void call_on_return(struct fprobe *fprobe, unsigned long function, unsigned long ip,
			   probe_regs *regs, void *saved)
{
	struct kml_probe *probe = container_of(fprobe, struct kml_probe, fprobe);
	struct kml_call call = {
		.function = function,
		.result = probe_result(regs),
		.ip = ip,
		.sp = probe_sp(regs),
		.bp = probe_bp(regs),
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
	unregister_fprobe(&probe->fprobe);
	/* Only in some kernels has that waited for the handlers that are running. */
	synchronize_rcu();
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

/* Tracepoint probes may run under SRCU; fprobe handlers and annotations under RCU. */
void kml_wait_for_hooks(void)
{
	tracepoint_synchronize_unregister();
	synchronize_rcu();
}
