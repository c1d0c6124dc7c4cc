/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Moves a watchpoint that perf has installed on this CPU. The exported way to do that sleeps, and
 * by then a new object has had its first references taken.
 *
 * The kernel has the address in three places: the event, from which perf installs it again after
 * it has reordered its events; cpu_debugreg, from which KVM and resume restore it; and the
 * register. bp_per_reg says which event has which register. Both are per-CPU, and change only on
 * their own CPU with interrupts off.
 */
#ifndef KML_DEBUG_REGISTERS_H
#define KML_DEBUG_REGISTERS_H

#include <linux/hw_breakpoint.h>
#include <asm/debugreg.h>

#include "glue/glue.h"

static_assert(KML_WATCHPOINTS == HBP_NUM);

#define watched_address(event) (counter_arch_bp(event)->address)

static inline unsigned long *local_words(unsigned long variable)
{
	return this_cpu_ptr((unsigned long __percpu __force *)variable);
}

/* Or -1 while it is not installed. */
static inline int register_of(const struct kml_watchpoint_user *user, struct perf_event *event)
{
	for (int i = 0; i < HBP_NUM; i++)
		if (local_words(user->owners)[i] == (unsigned long)event)
			return i;
	return -1;
}

/* Whether the kernel keeps a new event as is described above. */
static inline bool can_move_watchpoint(const struct kml_watchpoint_user *user, struct perf_event *event)
{
	unsigned long address;
	int number;

	guard(irqsave)();
	number = register_of(user, event);
	if (number < 0)
		return false;
	get_debugreg(address, number);
	return address == watched_address(event) && address == local_words(user->addresses)[number];
}

/* With interrupts off. */
static inline void move_watchpoint(const struct kml_watchpoint_user *user, struct perf_event *event,
				   unsigned long address)
{
	int number;

	if (watched_address(event) == address)
		return;
	watched_address(event) = address;
	number = register_of(user, event);
	if (number >= 0) {
		local_words(user->addresses)[number] = address;
		set_debugreg(address, number);
	}
}

#endif /* KML_DEBUG_REGISTERS_H */
