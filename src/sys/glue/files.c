// SPDX-License-Identifier: GPL-2.0
/* debugfs, procfs and sysctl. */

#include <linux/debugfs.h>
#include <linux/fs.h>
#include <linux/proc_fs.h>
#include <linux/slab.h>
#include <linux/sysctl.h>

#include "glue.h"

void *kml_debugfs_create(const char *name, unsigned short mode, void *parent,
			 const void *file_operations, void *data)
{
	return debugfs_create_file(name, mode, parent, data, (const struct file_operations *)file_operations);
}

/* The detector has one file in /proc. It is served by the same code as those in debugfs. */
static struct proc_ops proc_operations;

void *kml_proc_create(const char *name, const void *file_operations, void *data)
{
	const struct file_operations *from = file_operations;

	if (proc_operations.proc_open)
		return NULL;
	proc_operations = (struct proc_ops){
		.proc_open = from->open,
		.proc_read = from->read,
		.proc_lseek = from->llseek,
		.proc_ioctl = from->unlocked_ioctl,
#ifdef CONFIG_COMPAT
		.proc_compat_ioctl = from->compat_ioctl,
#endif
		.proc_release = from->release,
	};
	/* Like debugfs, procfs puts the data in inode->i_private. */
	return proc_create_data(name, 0400, NULL, &proc_operations, data);
}

void kml_proc_remove(void *entry)
{
	proc_remove(entry);
}

struct kml_sysctl {
	struct ctl_table table;
	struct ctl_table_header *header;
	kml_switch_fn changed;
	int value;
};

static int handle_switch(const struct ctl_table *table, int write, void *buffer, size_t *length,
			 loff_t *position)
{
	static DEFINE_MUTEX(lock);
	struct kml_sysctl *sysctl = container_of(table->data, struct kml_sysctl, value);
	int error;

	guard(mutex)(&lock);
	error = proc_dointvec_minmax(table, write, buffer, length, position);
	if (write && !error)
		sysctl->changed(sysctl->value);
	return error;
}

struct kml_sysctl *kml_sysctl_create(const char *name, bool on, bool writable, kml_switch_fn changed)
{
	struct kml_sysctl *sysctl = kzalloc(sizeof(*sysctl), GFP_KERNEL);

	if (!sysctl)
		return NULL;
	sysctl->changed = changed;
	sysctl->value = on;
	sysctl->table = (struct ctl_table){
		.procname = name,
		.data = &sysctl->value,
		.maxlen = sizeof(sysctl->value),
		.mode = writable ? 0644 : 0444,
		.proc_handler = handle_switch,
		.extra1 = SYSCTL_ZERO,
		.extra2 = SYSCTL_ONE,
	};
	sysctl->header = register_sysctl_sz("vm", &sysctl->table, 1);
	if (!sysctl->header) {
		kfree(sysctl);
		return NULL;
	}
	return sysctl;
}

void kml_sysctl_remove(struct kml_sysctl *sysctl)
{
	unregister_sysctl_table(sysctl->header);
	kfree(sysctl);
}
