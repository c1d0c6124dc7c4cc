/* SPDX-License-Identifier: GPL-2.0 */
#ifndef KML_ISOLATION_H
#define KML_ISOLATION_H

#include <linux/sched/isolation.h>

/* Whether a CPU has been set apart for work that must not be interrupted. */
static inline bool is_isolated(int cpu)
{
	guard(rcu)();
	return cpu_is_isolated(cpu) || tick_nohz_full_cpu(cpu);
}

#endif /* KML_ISOLATION_H */
