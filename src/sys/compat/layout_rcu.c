// SPDX-License-Identifier: GPL-2.0
/* As layout.c, for kfree_rcu(). Its static names clash with those of slub.c. */

#ifdef KFREE_RCU_IN_TREE_C
#include "tree.c"
#else
#include "slab_common.c"
#endif
