// SPDX-License-Identifier: GPL-2.0
/* As layout.c, for kfree_rcu(). Its static names clash with those of slub.c. */

#include "slab_common.c"
