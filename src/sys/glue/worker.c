// SPDX-License-Identifier: GPL-2.0
/* Work in process context that can be asked for from any context. */

#include <linux/irq_work.h>
#include <linux/slab.h>
#include <linux/workqueue.h>

#include "compat/compat.h"
#include "glue.h"

struct kml_worker {
	struct irq_work wake;
	struct delayed_work work;
	kml_work_fn run;
	void *data;
};

static void run(struct work_struct *work)
{
	struct kml_worker *worker = container_of(work, struct kml_worker, work.work);

	worker->run(worker->data);
}

static void wake(struct irq_work *wake)
{
	mod_delayed_work(UNBOUND_WORKQUEUE, &container_of(wake, struct kml_worker, wake)->work, 0);
}

struct kml_worker *kml_worker_new(void)
{
	struct kml_worker *worker = kzalloc(sizeof(*worker), GFP_KERNEL);

	if (worker) {
		init_irq_work(&worker->wake, wake);
		INIT_DELAYED_WORK(&worker->work, run);
		disable_delayed_work(&worker->work);
	}
	return worker;
}

void kml_worker_free(struct kml_worker *worker)
{
	irq_work_sync(&worker->wake);
	kfree(worker);
}

void kml_worker_start(struct kml_worker *worker, kml_work_fn run, void *data)
{
	worker->run = run;
	worker->data = data;
	enable_delayed_work(&worker->work);
}

void kml_worker_stop(struct kml_worker *worker)
{
	disable_delayed_work_sync(&worker->work);
}

/* Through an interrupt, since the caller may hold the scheduler's locks. */
void kml_worker_wake(struct kml_worker *worker)
{
	irq_work_queue(&worker->wake);
}

void kml_worker_wake_after(struct kml_worker *worker, unsigned int ms)
{
	queue_delayed_work(UNBOUND_WORKQUEUE, &worker->work, msecs_to_jiffies(ms));
}

struct kml_helper {
	struct work_struct work;
	kml_work_fn run;
	void *data;
};

static void help(struct work_struct *work)
{
	struct kml_helper *helper = container_of(work, struct kml_helper, work);

	helper->run(helper->data);
}

/*
 * Runs once, on any CPU if @cpu is negative, and otherwise on one that has been online. Its lockdep
 * class is not the workers', which take locks that its caller holds. It has a page, since the worker
 * may keep its address, and that would hide the next object in a slot of kmalloc().
 */
struct kml_helper *kml_helper_start(int cpu, kml_work_fn run, void *data)
{
	struct kml_helper *helper = (void *)get_zeroed_page(GFP_NOWAIT);

	if (helper) {
		helper->run = run;
		helper->data = data;
		INIT_WORK(&helper->work, help);
		if (cpu < 0)
			queue_work(UNBOUND_WORKQUEUE, &helper->work);
		else
			schedule_work_on(cpu, &helper->work);
	}
	return helper;
}

void kml_helper_end(struct kml_helper *helper)
{
	cancel_work_sync(&helper->work);
	free_page((unsigned long)helper);
}
