// SPDX-License-Identifier: GPL-2.0
/*
 * For a kernel without BTF: compiled only for its debug information, from which
 * scripts/kbuild/layout reads the allocators' private structures. Never linked.
 */

#include "slub.c"
#include "percpu-internal.h"

struct pcpu_chunk *kml_keep_pcpu_chunk;

#ifdef CONFIG_KFENCE
#include "kfence/kfence.h"

struct kfence_metadata *kml_keep_kfence_metadata;
#endif
