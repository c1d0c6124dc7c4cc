/* SPDX-License-Identifier: GPL-2.0 */
/* What bindgen reads for the stand-in. stand-in.mk lists the items that it takes. */

#include <linux/debugfs.h>
#include <linux/delay.h>
#include <linux/errno.h>
#include <linux/fs.h>
#include <linux/kthread.h>
#include <linux/mm.h>
#include <linux/module.h>
#include <linux/rbtree.h>
#include <linux/seq_file.h>
#include <linux/slab.h>
#include <linux/timekeeping.h>
#include <linux/tracepoint.h>

#include "helpers.h"

/* bindgen cannot work out macros as involved as these. */
const gfp_t RUST_CONST_GFP_KERNEL = GFP_KERNEL;
const gfp_t RUST_CONST_GFP_ATOMIC = GFP_ATOMIC;
const gfp_t RUST_CONST_GFP_NOWAIT = GFP_NOWAIT;
const gfp_t RUST_CONST___GFP_NOWARN = __GFP_NOWARN;
