# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# The cached unwinder against the kernel's, where it is most likely to differ.
# workloads.sh compares them too.
#
# modules: tests/fixtures/leaker

. tests/lib/workloads.sh

TRACING=/sys/kernel/tracing

stop_tracing() {
	echo nop >$TRACING/current_tracer
	echo >$TRACING/set_ftrace_filter
}

# start_tracing TRACER [FUNCTION_PATTERN]...
start_tracing() {
	defer stop_tracing
	echo "${*:2}" >$TRACING/set_ftrace_filter
	echo "$1" >$TRACING/current_tracer
}

# Each reload puts other code at addresses that the cache has seen.
interrupts_and_reloads() {
	local module
	for module in first_tenant other_tenant leaker; do
		modprobe $module
		rmmod $module
	done
	use_fixture leaker
	step leak_in_hardirq 20
	step leak_in_softirq 20
	step leak_deep 20
	step free_leaks
	talk 3 0
}

# check_under TRACER
check_under() {
	load_detector check_unwinder=1
	start_tracing "$1" 'vfs_*' 'ksys_*' 'do_*' '*kmalloc*' 'kmem_cache_*' 'tcp_*' '*sysvec*'
	interrupts_and_reloads
	plant leak
	step hold
	assert_contains "$(head -n 200 $TRACING/trace)" "tracer: $1"
	scan 2
	assert_leaks 1 "$(addresses leak).* run_write\\+[^|]* \\| .*vfs_write\\+[^|]* \\| ksys_write\\+"
	assert_leaks 0 "$(addresses live)|return_to_handler"
	assert_unwinders_agree
}

test_backtraces_match_the_kernels_under_function_tracing() {
	check_under function
}

# The first user of the graph tracer since boot gets a slot in which return probes make the kernel warn.
# boot: own
# long-kernel: debug
test_backtraces_match_the_kernels_under_function_graph_tracing() {
	check_under function_graph
}

# The kernel's unwinder gets past a return probe by a word below `sp`, which an interrupt can overwrite.
test_backtraces_match_the_kernels_when_interrupts_hit_a_return_probe() {
	load_detector check_unwinder=1
	use_fixture leaker
	step allocate_under_interrupts
	assert_unwinders_agree
	assert_finds_planted_leak
}

# suite: long
# memory: 2G
# packages: e2fsprogs xfsprogs btrfs-progs nftables bpftool stress-ng
# boot: own
# timeout: 1800
test_backtraces_match_the_kernels_in_real_work_with_every_function_traced() {
	local tracer
	load_detector check_unwinder=1
	workloads start "${WORKLOADS[@]}"
	for tracer in function function_graph; do
		start_tracing $tracer
		workloads work "${WORKLOADS[@]}"
		stop_tracing
		assert_unwinders_agree
	done
	workloads stop "${WORKLOADS[@]}"
	assert_finds_planted_leak
	note "$(statistic unwinder_checked) backtraces compared"
}
