// SPDX-License-Identifier: GPL-2.0
/* Modules and memory that come and go, and symbols. */

#include <linux/kallsyms.h>
#include <linux/memory.h>
#include <linux/module.h>
#include <linux/slab.h>

#include "compat/compat.h"
#include "glue.h"
#include "machine.h"

/* In annotations.rs. */
void kml_annotate(unsigned int operation, unsigned long address, size_t size, long argument);

struct kml_watcher {
	struct notifier_block modules;
	struct notifier_block memory;
	kml_event_fn notify;
	void *data;
};

static void describe(const struct module *from, struct kml_module *module)
{
	*module = (struct kml_module){
		.name = from->name,
		.text = (unsigned long)from->mem[MOD_TEXT].base,
		.text_size = from->mem[MOD_TEXT].size,
		.init_text = (unsigned long)from->mem[MOD_INIT_TEXT].base,
		.init_text_size = from->mem[MOD_INIT_TEXT].size,
	};
}

static int module_event(struct notifier_block *block, unsigned long state, void *data)
{
	struct kml_watcher *watcher = container_of(block, struct kml_watcher, modules);
	struct kml_module module;

	describe(data, &module);
	if (state == MODULE_STATE_LIVE)
		watcher->notify(watcher->data, KML_MODULE_LIVE, &module);
	else if (state == MODULE_STATE_GOING)
		watcher->notify(watcher->data, KML_MODULE_GOING, &module);
	return NOTIFY_DONE;
}

static int memory_event(struct notifier_block *block, unsigned long state, void *data)
{
	struct kml_watcher *watcher = container_of(block, struct kml_watcher, memory);
	const struct memory_notify *change = data;
	struct kml_frames frames = { change->start_pfn, change->nr_pages };

	if (state == MEM_ONLINE)
		watcher->notify(watcher->data, KML_MEMORY_ONLINE, &frames);
	else if (state == MEM_OFFLINE)
		watcher->notify(watcher->data, KML_MEMORY_OFFLINE, &frames);
	return NOTIFY_DONE;
}

struct kml_watcher *kml_watch(kml_event_fn notify, void *data)
{
	struct kml_watcher *watcher = kzalloc(sizeof(*watcher), GFP_KERNEL);

	if (!watcher)
		return NULL;
	watcher->notify = notify;
	watcher->data = data;
	watcher->modules.notifier_call = module_event;
	/* Last, since the other notifiers may allocate on the module's behalf. */
	watcher->modules.priority = INT_MIN;
	watcher->memory.notifier_call = memory_event;
	/* These fail only for a block that is registered already. */
	register_module_notifier(&watcher->modules);
	register_memory_notifier(&watcher->memory);
	return watcher;
}

void kml_unwatch(struct kml_watcher *watcher)
{
	unregister_memory_notifier(&watcher->memory);
	unregister_module_notifier(&watcher->modules);
	kfree(watcher);
}

void kml_this_module(struct kml_module *module)
{
	describe(THIS_MODULE, module);
}

/*
 * Every other module. The list's head is not exported, and not a module: it is
 * the one member in the kernel's image.
 */
#define for_each_other_module(module)					\
	list_for_each_entry_rcu(module, &THIS_MODULE->list, list)	\
		if (is_in_module_space(&module->list) &&		\
		    module->state != MODULE_STATE_UNFORMED)

static bool has_text(const struct module *module, unsigned long address)
{
	return within_module_mem_type(address, module, MOD_TEXT) ||
	       within_module_mem_type(address, module, MOD_INIT_TEXT);
}

bool kml_is_module_text(unsigned long address)
{
	struct module *module;

	guard(rcu)();
	for_each_other_module(module)
		if (has_text(module, address))
			return true;
	return has_text(THIS_MODULE, address);
}

bool kml_module_is_loaded(const char *name, unsigned long length)
{
	struct module *module;

	guard(rcu)();
	for_each_other_module(module)
		if (strlen(module->name) == length && !memcmp(module->name, name, length))
			return true;
	return false;
}

bool kml_is_loading(void)
{
	return READ_ONCE(THIS_MODULE->state) == MODULE_STATE_COMING;
}

int kml_symbol(char *text, unsigned long address)
{
	return sprint_symbol(text, address);
}

/* Rust cannot export a symbol from a module. */
void kmemleak_rs_annotate(unsigned int operation, unsigned long address, unsigned long size,
			  long argument)
{
	kml_annotate(operation, address, size, argument);
}
EXPORT_SYMBOL_GPL(kmemleak_rs_annotate);

/*
 * __symbol_get() is a BUG() if the module becomes UNFORMED between its finding
 * the symbol and taking the reference, and no grace period comes before that.
 */
void kml_withdraw_export(void)
{
	WRITE_ONCE(GPL_EXPORT_COUNT(THIS_MODULE), 0);
	synchronize_rcu();
}
