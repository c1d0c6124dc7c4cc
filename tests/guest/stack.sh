# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# The detector leaves room on the kernel's stack. Its deepest calls allocate, and reclaim may follow.
#
# modules: tests/fixtures/leaker

TRACING=/sys/kernel/tracing

stop_measuring() {
	echo 0 >/proc/sys/kernel/stack_tracer_enabled
	echo >$TRACING/stack_trace_filter
}

# The kernel measures at these functions, which the detector calls from wherever it works.
# boot: own
# memory: 512M
test_no_request_takes_more_than_12_of_the_16_kib() {
	local request depth most=0 leak
	load_detector verbose=1
	use_fixture leaker
	step hold 20
	plant leak 20
	leak=$(addresses live | tail -n 1)
	defer stop_measuring
	echo 'alloc_pages_exact_noprof sprint_symbol lookup_address find_ge_pid' >$TRACING/stack_trace_filter
	echo 1 >/proc/sys/kernel/stack_tracer_enabled
	for request in scan scan leaks audit check plug usage objects "why $leak" "holders $leak" older pages 'module leaker'; do
		[[ $request != module* ]] || rmmod leaker
		echo 0 >$TRACING/stack_max_size
		if [[ $request == scan ]]; then scan; else query "$request" >/dev/null; fi
		depth=$(<$TRACING/stack_max_size)
		((depth <= 12 << 10)) || cat $TRACING/stack_trace
		assert_between "$depth" 1000 $((12 << 10)) "bytes of stack for '$request'"
		((depth < most)) || most=$depth
	done
	note "$most bytes at most"
}
