/* SPDX-License-Identifier: GPL-2.0 */
/* What the glue needs to know of x86. */
#ifndef KML_MACHINE_H
#define KML_MACHINE_H

#include <linux/ptrace.h>
#include <linux/sched/task_stack.h>
#include <asm/switch_to.h>

#include "features.h"
#include "glue/glue.h"

void kml_find_aperture(kml_region_fn found, void *data);

static inline void copy_general_registers(struct kml_registers *to, const struct pt_regs *from)
{
	static_assert(offsetof(struct pt_regs, orig_ax) == sizeof(to->general));
	memcpy(to->general, from, sizeof(to->general));
}

/* Where a task that is switched out left its stack pointer. */
#define saved_sp(task) READ_ONCE((task)->thread.sp)

/* From the stack pointer at a function's first instruction. */
#define callers_sp(sp) ((sp) + sizeof(long))

/* Whether a module's own structures can be at this address, and the kernel image's cannot. */
#define is_in_module_space(address) ((unsigned long)(address) >= MODULES_VADDR)

/* Three per-CPU variables are members of this, or stand alone. */
#if HAS_PCPU_HOT
#define HOT(member) offsetof(struct pcpu_hot, member)
#else
#define HOT(member) 0
#endif

/* For compat/constants.c. */
#define ARCH_CONSTANTS									\
	VALUE(IRQ_STACK_SIZE);								\
	VALUE(MODULES_VADDR);								\
	DEFINE(HOT_CURRENT_TASK, HOT(current_task));					\
	DEFINE(HOT_PREEMPT_COUNT, HOT(preempt_count));					\
	DEFINE(HOT_IRQ_STACK, HOT(hardirq_stack_ptr));					\
	OFFSET(SWITCH_FRAME_BP, inactive_task_frame, bp);				\
	OFFSET(SWITCH_FRAME_IP, inactive_task_frame, ret_addr);				\
	DEFINE(SWITCH_FRAME_SIZE, sizeof(struct inactive_task_frame));			\
	DEFINE(ENTRY_FRAME_SIZE, sizeof(struct pt_regs) + TOP_OF_KERNEL_STACK_PADDING)

#endif /* KML_MACHINE_H */
