// SPDX-License-Identifier: GPL-2.0
/* The kernel's unwinder. */

#include <linux/sched.h>
#include <asm/unwind.h>

#include "glue/glue.h"

/* Unwinds one frame on a made-up stack, to show what the rule for frame->ip is. */
enum kml_step kml_unwind_step(struct kml_frame *frame, const unsigned long *stack, unsigned long words)
{
#ifdef CONFIG_UNWINDER_ORC
	/* With no task, the unwinder logs nothing about what it cannot follow. */
	struct unwind_state state = {
		.stack_info = {
			.type = STACK_TYPE_TASK,
			.begin = (unsigned long *)stack,
			.end = (unsigned long *)stack + words,
		},
		.ip = frame->ip,
		.sp = frame->sp,
		.bp = frame->bp,
	};
	bool more;

	/* A rule that leads off this stack has the unwinder look at the CPU's own. */
	scoped_guard(preempt)
		more = unwind_next_frame(&state);
	if (unwind_error(&state))
		return KML_STEP_FAILED;
	if (!more || state.regs)
		return KML_STEP_END;
	*frame = (struct kml_frame){ state.ip, state.sp, state.bp };
	return KML_STEP_CALLER;
#else
	return KML_STEP_FAILED;
#endif
}

static unsigned long frame_sp(const struct unwind_state *state)
{
#ifdef CONFIG_UNWINDER_ORC
	return state->sp;
#else
	return (unsigned long)(state->bp + 2);
#endif
}

/*
 * The current stack's frames from start upwards, as far as the entry that it began with.
 *
 * In a hook on a function's return, the unwinder may not find start by itself. The return
 * trampoline has no frame pointer. With ORC it is passed by the word that "ret" has just popped,
 * which an interrupt can overwrite before the trampoline has taken it back.
 */
unsigned int kml_unwind(const struct kml_frame *start, unsigned int *frames, unsigned int count)
{
	struct unwind_state state;
	enum stack_type stack;
	unsigned int found = 0;

	unwind_start(&state, current, NULL, NULL);
	for (stack = state.stack_info.type; !unwind_done(&state); unwind_next_frame(&state)) {
		unsigned long ip = unwind_get_return_address(&state);

		if (state.stack_info.type != stack || state.regs)
			break;
		if (frame_sp(&state) < start->sp)
			continue;
		if (frame_sp(&state) == start->sp && !ip)
			ip = state.ip = start->ip;
		else if (frame_sp(&state) > start->sp && !found && count)
			frames[found++] = start->ip;
		if (!ip || found == count)
			break;
		frames[found++] = ip;
	}
	return found;
}

/* The frames of the code that an exception has stopped, as far as the entry that it began with. */
void kml_unwind_stopped(void *registers, unsigned int *frames, unsigned int count)
{
	struct pt_regs *regs = registers;
	struct unwind_state state;
	unsigned int found = 0;

	if (!count || user_mode(regs))
		return;
	frames[found++] = regs->ip;
	for (unwind_start(&state, current, regs, NULL); !unwind_done(&state); unwind_next_frame(&state)) {
		unsigned long ip = unwind_get_return_address(&state);

		if (!ip || found == count || (state.regs && state.regs != regs))
			break;
		frames[found++] = ip;
	}
}
