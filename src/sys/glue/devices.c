// SPDX-License-Identifier: GPL-2.0
/* Network devices. Nothing here takes a reference to one. */

#include <linux/netdevice.h>
#include <linux/nsproxy.h>

#include "glue.h"

static_assert(sizeof_field(struct kml_device, name) == IFNAMSIZ);
static_assert(__same_type(free_netdev, void (struct net_device *)));

static void describe(const struct net_device *from, struct kml_device *device)
{
	*device = (struct kml_device){
		.address = (unsigned long)from,
#ifdef CONFIG_PCPU_DEV_REFCNT
		.count = (__force unsigned long)from->pcpu_refcnt,
#else
		.count = (unsigned long)&from->dev_refcnt,
#endif
	};
	strscpy(device->name, from->name);
}

/* From the arguments of a netdevice notifier. */
enum kml_device_news kml_device_notified(unsigned long event, unsigned long info, struct kml_device *device)
{
	const struct net_device *from = netdev_notifier_info_to_dev((void *)info);

	switch (event) {
	case NETDEV_POST_INIT:
	case NETDEV_REGISTER:
	case NETDEV_CHANGENAME:
		describe(from, device);
		return KML_DEVICE_NAMED;
	case NETDEV_UNREGISTER:
		describe(from, device);
		/* Otherwise it is moving to another namespace, or this is a repeat. */
		return from->reg_state == NETREG_UNREGISTERING ? KML_DEVICE_UNREGISTERED : KML_DEVICE_OTHER;
	default:
		return KML_DEVICE_OTHER;
	}
}

/* Whether free_netdev() will free it now, and not leave that to a later call. */
bool kml_device_can_be_freed(unsigned long device)
{
	return ((const struct net_device *)device)->reg_state != NETREG_UNREGISTERING;
}

/* In the current task's namespace. Under RCU, which keeps the device from being freed. */
bool kml_find_device(const char *name, struct kml_device *device)
{
#ifdef CONFIG_NET
	const struct net_device *found = dev_get_by_name_rcu(current->nsproxy->net_ns, name);

	if (found)
		describe(found, device);
	return found;
#else
	return false;
#endif
}
