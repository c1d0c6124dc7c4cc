// SPDX-License-Identifier: GPL-2.0
/* Processors and tasks. */

#include <linux/context_tracking_state.h>
#include <linux/kthread.h>
#include <linux/percpu.h>
#include <linux/pid.h>
#include <linux/pid_namespace.h>
#include <linux/random.h>
#include <linux/ratelimit.h>
#include <linux/sched/signal.h>
#include <linux/smp.h>
#include <asm/irq_regs.h>

#include "glue.h"
#include "isolation.h"
#include "machine.h"

unsigned long kml_irq_save(void)
{
	unsigned long flags;

	local_irq_save(flags);
	return flags;
}

void kml_irq_restore(unsigned long flags)
{
	local_irq_restore(flags);
}

bool kml_irqs_off(void)
{
	return irqs_disabled();
}

static DEFINE_RAW_SPINLOCK(lock);

unsigned long kml_lock(void)
{
	unsigned long flags;

	raw_spin_lock_irqsave(&lock, flags);
	return flags;
}

void kml_unlock(unsigned long flags)
{
	raw_spin_unlock_irqrestore(&lock, flags);
}

/* Returns UINT_MAX after the last one. */
unsigned int kml_next_possible_cpu(unsigned int from)
{
	unsigned int cpu = find_next_bit(cpumask_bits(cpu_possible_mask), nr_cpu_ids, from);

	return cpu < nr_cpu_ids ? cpu : UINT_MAX;
}

unsigned long kml_cpu_offset(unsigned int cpu)
{
	return per_cpu_offset(cpu);
}

unsigned int kml_memory_node(void)
{
	return numa_mem_id();
}

unsigned int kml_cpu_count(void)
{
	return num_possible_cpus();
}

unsigned int kml_node_count(void)
{
	return nr_node_ids;
}

void *kml_alloc_percpu(unsigned long size, unsigned long align)
{
	return (void *)(__force unsigned long)__alloc_percpu(size, align);
}

void kml_free_percpu(void *pointer)
{
	free_percpu((void __percpu __force *)(unsigned long)pointer);
}

void kml_yield(void)
{
	cond_resched_tasks_rcu_qs();
}

bool kml_interrupted(void)
{
	/* kthread_stop() makes this true too. */
	return signal_pending(current);
}

bool kml_is_kthread(void)
{
	return current->flags & PF_KTHREAD;
}

static bool is_in_user_mode(int cpu)
{
#ifdef CONFIG_CONTEXT_TRACKING_USER
	int state = atomic_read_acquire(&per_cpu(context_tracking, cpu).state);

	return (state & CT_STATE_MASK) == CT_STATE_USER;
#else
	return false;
#endif
}

/* Whether the current task may run on a possible CPU, and that is not isolated. */
bool kml_may_use_cpu(unsigned int cpu)
{
	return cpumask_test_cpu(cpu, &current->cpus_mask) && cpu_online(cpu) && !is_isolated(cpu);
}

unsigned long long kml_cpu_time(void)
{
	return READ_ONCE(current->se.sum_exec_runtime);
}

unsigned long long kml_random(void)
{
	return get_random_u64();
}

bool kml_log_allowed(void)
{
	static DEFINE_RATELIMIT_STATE(limit, DEFAULT_RATELIMIT_INTERVAL, 5 * DEFAULT_RATELIMIT_BURST);

	return ___ratelimit(&limit, KBUILD_MODNAME);
}

static noinline void wipe_stack(unsigned int levels)
{
	char frame[768];

	if (levels > 1)
		wipe_stack(levels - 1);
	memzero_explicit(frame, sizeof(frame));
}

void kml_wipe_stack(void)
{
	wipe_stack(8);
}

bool kml_next_task(int from_pid, struct kml_task *task)
{
	struct task_struct *found;
	struct pid *pid;

	guard(rcu)();
	pid = find_ge_pid(from_pid, &init_pid_ns);
	if (!pid)
		return false;

	*task = (struct kml_task){ .pid = pid_nr(pid), .cpu = -1 };
	found = pid_task(pid, PIDTYPE_PID);
	if (found) {
		if (READ_ONCE(found->on_cpu)) {
			task->cpu = task_cpu(found);
			task->is_isolated = is_isolated(task->cpu);
			/* The CPU's mode is the task's only if it is still running there. */
			task->in_user_mode = is_in_user_mode(task->cpu) && READ_ONCE(found->on_cpu) &&
					     task_cpu(found) == task->cpu;
			task->in_guest = READ_ONCE(found->flags) & PF_VCPU;
		}
		task->is_kernel_thread = READ_ONCE(found->flags) & PF_KTHREAD;
		task->is_interruptible = READ_ONCE(found->__state) == TASK_INTERRUPTIBLE;
#ifdef CONFIG_FUNCTION_GRAPH_TRACER
		task->has_shadow_stack = READ_ONCE(found->ret_stack);
#endif
		task->stack = (unsigned long)READ_ONCE(found->stack);
		task->sp = saved_sp(found);
		strscpy(task->comm, found->comm);
	}
	return true;
}

static void save_registers(void *data)
{
	struct kml_registers *saved = data;
	struct pt_regs *regs = get_irq_regs();

	if (!regs || !in_hardirq())
		return;
	saved->pid = current->pid;
	saved->in_user_mode = user_mode(regs);
	saved->sp = kernel_stack_pointer(regs);
	copy_general_registers(saved, regs);
}

bool kml_interrupt_cpu(int cpu, struct kml_registers *registers)
{
	registers->pid = -1;
	return !smp_call_function_single(cpu, save_registers, registers, true) && registers->pid >= 0;
}
