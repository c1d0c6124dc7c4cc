// SPDX-License-Identifier: GPL-2.0
/* Each module that is built on the stand-in has a copy of these. */

#include <linux/module.h>
#include <linux/sched/signal.h>
#include <linux/sched/task.h>
#include <linux/slab.h>
#include <linux/uaccess.h>
#include <linux/vmalloc.h>

#include "helpers.h"

void *rust_helper_krealloc(const void *old, size_t size, gfp_t flags)
{
	return krealloc(old, size, flags);
}

/* Only for a new area, or to free one. Not every kernel exports vrealloc(). */
void *rust_helper_vrealloc(const void *old, size_t size, gfp_t flags)
{
	if (size)
		return old ? NULL : __vmalloc(size, flags);
	vfree(old);
	return NULL;
}

void rust_helper_refcount_inc(refcount_t *count)
{
	refcount_inc(count);
}

bool rust_helper_refcount_dec_and_test(refcount_t *count)
{
	return refcount_dec_and_test(count);
}

void rust_helper_mutex_init(struct mutex *mutex, const char *name, struct lock_class_key *key)
{
	__mutex_init(mutex, name, key);
}

void rust_helper_mutex_lock(struct mutex *mutex)
{
	mutex_lock(mutex);
}

/* Sleeps once, with the mutex released. Returns whether a signal is pending. */
bool rust_helper_wait(struct wait_queue_head *queue, struct mutex *mutex, bool interruptible)
{
	DEFINE_WAIT(entry);

	prepare_to_wait_exclusive(queue, &entry, interruptible ? TASK_INTERRUPTIBLE : TASK_UNINTERRUPTIBLE);
	mutex_unlock(mutex);
	schedule();
	finish_wait(queue, &entry);
	mutex_lock(mutex);
	return signal_pending(current);
}

void rust_helper_wake_up(struct wait_queue_head *queue, int count)
{
	wake_up_nr(queue, count);
}

void rust_helper_rcu_read_lock(void)
{
	rcu_read_lock();
}

void rust_helper_rcu_read_unlock(void)
{
	rcu_read_unlock();
}

void rust_helper_get_task_struct(struct task_struct *task)
{
	get_task_struct(task);
}

void rust_helper_put_task_struct(struct task_struct *task)
{
	put_task_struct(task);
}

unsigned long rust_helper_copy_from_user(void *to, const void __user *from, unsigned long size)
{
	return copy_from_user(to, from, size);
}

unsigned long rust_helper_copy_to_user(void __user *to, const void *from, unsigned long size)
{
	return copy_to_user(to, from, size);
}

unsigned int rust_helper_nr_cpu_ids(void)
{
	return nr_cpu_ids;
}

bool rust_helper_cpumask_test_cpu(unsigned int cpu, const struct cpumask *mask)
{
	return cpumask_test_cpu(cpu, mask);
}

void rust_helper_printk(char level, const char *prefix, const char *text, int length)
{
	printk(KERN_SOH "%c%s: %.*s", level, prefix, length, text);
}

static int __init start(void)
{
	return rust_module_init();
}
module_init(start);

static void __exit stop(void)
{
	rust_module_exit();
}
module_exit(stop);
