// SPDX-License-Identifier: GPL-2.0
/*
 * Watchpoints on every CPU that is not isolated, which can be moved without sleeping.
 *
 * perf owns the debug registers, so each is reserved as one of its events, and points at a
 * variable that nothing writes for as long as it has no better use.
 *
 * What must be done on a CPU is done in an interrupt. A thread there might wait for ever.
 */

#include <linux/cpu.h>
#include <linux/cpuhotplug.h>
#include <linux/hw_breakpoint.h>
#include <linux/perf_event.h>
#include <linux/slab.h>
#include <linux/smp.h>

#include "glue.h"
#include "isolation.h"

#ifdef CONFIG_HAVE_HW_BREAKPOINT

#include "debug_registers.h"

/* Only its own CPU touches the events, and it takes them out before it releases them. */
struct cpu_state {
	struct perf_event *events[KML_WATCHPOINTS];
	call_single_data_t call;
	unsigned long is_called;
};

struct kml_watchpoints {
	struct cpu_state __percpu *cpus;
	struct kml_watchpoint_user user;
	struct hlist_node node;
	enum cpuhp_state state;
	/* How many each CPU is to have. While starting, the fewest that any has got, and why. */
	unsigned int count;
	bool is_starting;
	int error;
	/* CPUs that are isolated, or came later and got fewer. */
	unsigned int blind;
};

static u32 parking;

/* With interrupts off. */
static void aim_here(struct kml_watchpoints *set)
{
	struct cpu_state *cpu = this_cpu_ptr(set->cpus);

	for (unsigned int i = 0; i < KML_WATCHPOINTS; i++) {
		struct perf_event *event = READ_ONCE(cpu->events[i]);

		if (event)
			move_watchpoint(&set->user, event,
					set->user.target(set->user.data, i) ?: (unsigned long)&parking);
	}
}

static void answer_call(void *data)
{
	struct kml_watchpoints *set = data;

	/* Fully ordered: whoever found this set has its change seen below. */
	xchg(&this_cpu_ptr(set->cpus)->is_called, 0);
	aim_here(set);
}

static void hit(struct perf_event *event, struct perf_sample_data *sample, struct pt_regs *regs)
{
	struct kml_watchpoints *set = event->overflow_handler_context;
	struct cpu_state *cpu = this_cpu_ptr(set->cpus);

	for (unsigned int i = 0; i < KML_WATCHPOINTS; i++) {
		struct kml_hit hit = { i, smp_processor_id(), watched_address(event), regs };

		if (READ_ONCE(cpu->events[i]) == event)
			set->user.hit(set->user.data, &hit);
	}
	/* The user may have had enough. */
	aim_here(set);
}

/* An event on its way into or out of a CPU's state. */
struct handover {
	struct kml_watchpoints *set;
	unsigned int index;
	struct perf_event *event;
};

/* Takes the event, unless the kernel keeps it in an unknown way. */
static void put_in(void *data)
{
	struct handover *handover = data;
	struct kml_watchpoints *set = handover->set;

	if (can_move_watchpoint(&set->user, handover->event)) {
		/* Fully ordered: whoever has not seen it has its change seen below. */
		handover->event = xchg(&this_cpu_ptr(set->cpus)->events[handover->index], handover->event);
		aim_here(set);
	}
}

static void take_out(void *data)
{
	struct handover *handover = data;

	handover->event = xchg(&this_cpu_ptr(handover->set->cpus)->events[handover->index], NULL);
	/* An address that stayed behind would pass for a reference. */
	move_watchpoint(&handover->set->user, handover->event, (unsigned long)&parking);
}

static int reserve(struct kml_watchpoints *set, unsigned int cpu, unsigned int index)
{
	struct handover handover = { set, index };
	struct perf_event_attr attr;

	hw_breakpoint_init(&attr);
	attr.bp_addr = (unsigned long)&parking;
	attr.bp_len = HW_BREAKPOINT_LEN_4;
	attr.bp_type = set->user.wants_reads ? HW_BREAKPOINT_RW : HW_BREAKPOINT_W;
	handover.event = perf_event_create_kernel_counter(&attr, cpu, NULL, hit, set);
	if (IS_ERR(handover.event))
		return PTR_ERR(handover.event);
	smp_call_function_single(cpu, put_in, &handover, true);
	if (!handover.event)
		return 0;
	perf_event_release_kernel(handover.event);
	return -ENODEV;
}

/* These two run under the hotplug lock, for a CPU that is online. Neither stands in its way. */
static int cpu_comes(unsigned int cpu, struct hlist_node *node)
{
	struct kml_watchpoints *set = container_of(node, struct kml_watchpoints, node);
	bool is_blind = set->count && is_isolated(cpu);

	for (unsigned int i = 0; i < set->count && !is_blind; i++) {
		int error = reserve(set, cpu, i);

		if (error && set->is_starting) {
			set->count = i;
			set->error = error;
		} else {
			is_blind = error;
		}
	}
	WRITE_ONCE(set->blind, set->blind + is_blind);
	return 0;
}

static int cpu_goes(unsigned int cpu, struct hlist_node *node)
{
	struct kml_watchpoints *set = container_of(node, struct kml_watchpoints, node);

	for (unsigned int i = 0; i < KML_WATCHPOINTS; i++) {
		struct handover handover = { set, i };

		if (per_cpu_ptr(set->cpus, cpu)->events[i] &&
		    !smp_call_function_single(cpu, take_out, &handover, true))
			perf_event_release_kernel(handover.event);
	}
	return 0;
}

/* Until this has set a count, and once it has set none, the hotplug callbacks have nothing to do. */
static unsigned int set_count(struct kml_watchpoints *set, unsigned int count)
{
	unsigned int cpu;

	cpus_read_lock();
	set->count = count;
	set->is_starting = true;
	for_each_online_cpu(cpu)
		(count ? cpu_comes : cpu_goes)(cpu, &set->node);
	set->is_starting = false;
	cpus_read_unlock();
	return set->count;
}

struct kml_watchpoints *kml_watchpoints_new(void)
{
	struct kml_watchpoints *set = kzalloc(sizeof(*set), GFP_KERNEL);
	unsigned int cpu;

	if (set)
		set->cpus = alloc_percpu(struct cpu_state);
	if (!set || !set->cpus) {
		kfree(set);
		return ERR_PTR(-ENOMEM);
	}
	for_each_possible_cpu(cpu)
		INIT_CSD(&per_cpu_ptr(set->cpus, cpu)->call, answer_call, set);
	return set;
}

void kml_watchpoints_free(struct kml_watchpoints *set)
{
	/* Each CPU has begun to answer its calls after the first of these, and ended after the second. */
	kick_all_cpus_sync();
	synchronize_rcu();
	free_percpu(set->cpus);
	kfree(set);
}

/* Returns how many every CPU has. */
int kml_watchpoints_start(struct kml_watchpoints *set, const struct kml_watchpoint_user *user)
{
	int result = cpuhp_setup_state_multi(CPUHP_AP_ONLINE_DYN, KBUILD_MODNAME ":refs", cpu_comes, cpu_goes);

	if (result < 0)
		return result;
	set->state = result;
	set->user = *user;
	result = cpuhp_state_add_instance_nocalls(set->state, &set->node);
	if (result) {
		cpuhp_remove_multi_state(set->state);
		return result;
	}
	result = set_count(set, KML_WATCHPOINTS);
	if (!result)
		kml_watchpoints_stop(set);
	return result ?: set->error;
}

void kml_watchpoints_stop(struct kml_watchpoints *set)
{
	set_count(set, 0);
	cpuhp_state_remove_instance_nocalls(set->state, &set->node);
	cpuhp_remove_multi_state(set->state);
}

/* This CPU asks for its targets at once, and the others when they next take an interrupt. */
void kml_watchpoints_aim(struct kml_watchpoints *set)
{
	unsigned int cpu;

	if (in_nmi())
		return;

	guard(irqsave)();
	aim_here(set);
	/* A CPU that is not yet seen to have an event will see the change. */
	smp_mb();
	for_each_online_cpu(cpu) {
		struct cpu_state *other = per_cpu_ptr(set->cpus, cpu);

		if (cpu != smp_processor_id() && READ_ONCE(other->events[0]) &&
		    !xchg(&other->is_called, 1) && smp_call_function_single_async(cpu, &other->call))
			WRITE_ONCE(other->is_called, 0);
	}
}

unsigned int kml_watchpoints_blind(const struct kml_watchpoints *set)
{
	return READ_ONCE(set->blind);
}

#else /* !CONFIG_HAVE_HW_BREAKPOINT */

struct kml_watchpoints *kml_watchpoints_new(void)
{
	return ERR_PTR(-EOPNOTSUPP);
}

/* There is never a set to call these with. */
void kml_watchpoints_free(struct kml_watchpoints *set) {}
int kml_watchpoints_start(struct kml_watchpoints *set, const struct kml_watchpoint_user *user) { return -EOPNOTSUPP; }
void kml_watchpoints_stop(struct kml_watchpoints *set) {}
void kml_watchpoints_aim(struct kml_watchpoints *set) {}
unsigned int kml_watchpoints_blind(const struct kml_watchpoints *set) { return 0; }

#endif
