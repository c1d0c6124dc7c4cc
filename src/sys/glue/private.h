/* SPDX-License-Identifier: GPL-2.0 */
#ifndef KML_PRIVATE_H
#define KML_PRIVATE_H

#include <linux/module.h>

/* In page->private, this marks the pages that hold the detector's own data. */
#define PRIVATE_MARK ((unsigned long)THIS_MODULE + 1)

#endif /* KML_PRIVATE_H */
