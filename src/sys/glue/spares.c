// SPDX-License-Identifier: GPL-2.0
/* Each gives 1 if a caller that has not asked for a spare object gets one, 0 if not, or -ENOMEM. */

#include <linux/bio.h>
#include <linux/skbuff.h>

#include "glue.h"

int kml_try_skb_cache(void)
{
	int result = 0;
#ifdef CONFIG_NET
	struct sk_buff *spare, *next = NULL;

	local_bh_disable();
	/* It comes from the cache, so there is room to put it back. */
	spare = __alloc_skb(0, GFP_ATOMIC | __GFP_NOWARN, SKB_ALLOC_NAPI, NUMA_NO_NODE);
	if (spare) {
		napi_consume_skb(spare, 1);
		next = alloc_skb(0, GFP_ATOMIC | __GFP_NOWARN);
	}
	local_bh_enable();
	result = next ? next == spare : -ENOMEM;
	consume_skb(next);
#endif
	return result;
}

int kml_try_bio_cache(void)
{
	int result = 0;
#ifdef CONFIG_BLOCK
	/* One that comes from the mempool lacks the flag in any kernel. */
	for (int tries = 0; tries < 4 && !result; tries++) {
		struct bio *bio = bio_alloc(NULL, 0, REQ_OP_READ, GFP_KERNEL);

		if (!bio)
			return -ENOMEM;
		result = !!(bio->bi_opf & REQ_ALLOC_CACHE);
		/* This one is not to become a spare. */
		bio->bi_opf &= ~REQ_ALLOC_CACHE;
		bio_put(bio);
	}
#endif
	return result;
}
