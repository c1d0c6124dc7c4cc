/* SPDX-License-Identifier: GPL-2.0 */
/* The macros and inline functions that the stand-in needs. Reports pass over `rust_helper_*`. */
#ifndef KML_RUNTIME_HELPERS_H
#define KML_RUNTIME_HELPERS_H

#include <linux/mutex.h>
#include <linux/refcount.h>
#include <linux/sched.h>
#include <linux/wait.h>

void *rust_helper_krealloc(const void *old, size_t size, gfp_t flags);
void *rust_helper_vrealloc(const void *old, size_t size, gfp_t flags);
void rust_helper_refcount_inc(refcount_t *count);
bool rust_helper_refcount_dec_and_test(refcount_t *count);
void rust_helper_mutex_init(struct mutex *mutex, const char *name, struct lock_class_key *key);
void rust_helper_mutex_lock(struct mutex *mutex);
bool rust_helper_wait(struct wait_queue_head *queue, struct mutex *mutex, bool interruptible);
void rust_helper_wake_up(struct wait_queue_head *queue, int count);
void rust_helper_rcu_read_lock(void);
void rust_helper_rcu_read_unlock(void);
void rust_helper_get_task_struct(struct task_struct *task);
void rust_helper_put_task_struct(struct task_struct *task);
unsigned long rust_helper_copy_from_user(void *to, const void __user *from, unsigned long size);
unsigned long rust_helper_copy_to_user(void __user *to, const void *from, unsigned long size);
unsigned int rust_helper_nr_cpu_ids(void);
bool rust_helper_cpumask_test_cpu(unsigned int cpu, const struct cpumask *mask);
void rust_helper_printk(char level, const char *prefix, const char *text, int length);

/* From `module!`. */
int rust_module_init(void);
void rust_module_exit(void);

#endif /* KML_RUNTIME_HELPERS_H */
