# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# Other tracers on the functions and events that the detector hooks, and frees that it cannot see.
#
# kernel: debug
# modules: tests/fixtures/leaker tests/fixtures/survive/strain
# suite: long soak-debug soak-stock
# timeout: 900
# memory: 320M
# boot: survive

. tests/lib/survive.sh

TRACING=/sys/kernel/tracing
MISSED='a free was missed'

stop_tracers() {
	echo nop >$TRACING/current_tracer
	echo 0 >$TRACING/events/enable
	: >$TRACING/kprobe_events
	: >$TRACING/set_ftrace_filter
}

# start_tracers function|function_graph
start_tracers() {
	local name hooked=(kmem_cache_{free_bulk,alloc_bulk_noprof} kvfree_call_rcu remove_vm_area __vmalloc_node_range_noprof)
	for name in "${hooked[@]}"; do
		printf '%s\n' "p:survive/in_$name $name" "r:survive/out_$name $name"
	done >>$TRACING/kprobe_events
	echo "${hooked[*]} kfree __kmalloc*noprof vfree vzalloc_noprof $(scaled '' '*alloc* *free*')" >$TRACING/set_ftrace_filter
	echo "$1" >$TRACING/current_tracer
	echo 1 >$TRACING/events/survive/enable
}

# Each of these is seen through a function that the other tracers are on too.
use_function_hooks() {
	strain make_doomed
	strain free_in_bulk
	strain free_areas
	plugged strain leak_on_node 1 0
}

assert_function_hooks_work() {
	mkdir $TRACING/instances/survive
	echo 'kmem:kmalloc kmem:kfree' >$TRACING/instances/survive/set_event
	use_function_hooks
	# Its buffer has the leaks' addresses, and is a root.
	rmdir $TRACING/instances/survive
	assert_strain_leaks_found
}

test_ftrace_and_kprobes_come_and_go_on_the_same_functions() {
	local tracer
	defer stop_tracers
	start_tracers function_graph
	begin
	for tracer in $(scaled '' 'function function_graph'); do
		assert_function_hooks_work
		stop_tracers
		start_tracers "$tracer"
	done
	assert_function_hooks_work
	assert_at_least "$(awk '$1 == "out_remove_vm_area" { print $2 }' $TRACING/kprobe_profile)" 64 "the kretprobe's hits"
	stop_tracers
	assert_eq "$(statistic missed_frees)" 0 "missed frees"
	assert_unharmed
}

has_no_bpf_tables() {
	! grep -q bpf_map /proc/vmallocinfo
}

# kernel: stock
# packages: libbpf-tools
# suite: soak-stock
test_bcc_memleak_runs_at_the_same_time() {
	local memleak
	begin
	stdbuf -oL memleak-libbpf --older=0 --top=3 2 >"$TMP/memleak" &
	memleak=$!
	eventually 300 grep -q 'allocations from stack' "$TMP/memleak"
	use_function_hooks
	scan 3
	assert_no_false_report
	# Its table has the address of every allocation, which keeps the leaks referenced.
	kill -INT $memleak
	wait $memleak
	eventually 120 has_no_bpf_tables
	assert_strain_leaks_found
	assert_unharmed
}

# suite: default soak-debug soak-stock
test_free_that_no_hook_saw_is_counted_and_not_reported() {
	begin
	strain make_doomed
	strain free_in_bulk_unseen
	scan 3
	assert_no_false_report
	assert_at_least "$(statistic missed_frees)" 1 "missed frees"
	assert_logged_once "$MISSED"
	assert_unharmed
}

# suite: default soak-debug soak-stock
test_allocation_that_the_tracer_skipped_is_counted_logged_and_marks_the_accounts() {
	use_fixture strain
	load_detector verbose=1
	assert_contains "$(query mark)" '"accurate":true'
	defer stop_tracers
	echo 'strain_descend*' >$TRACING/set_ftrace_filter
	echo function_graph >$TRACING/current_tracer
	strain allocate_unseen
	stop_tracers
	assert_contains "$(query mark)" '"accurate":false'
	assert_contains "$(</proc/allocinfo)" accurate:no
	assert_at_least "$(statistic dropped_by_tracer)" 1 "skipped allocations"
	assert_logged_once 'the function tracer skipped an allocation'
	assert_unharmed
}

# kernel.ftrace_enabled=0 silences every hook on a function, unless the kernel refuses it.
test_switching_the_function_tracer_off_causes_no_false_report() {
	local switch=/proc/sys/kernel/ftrace_enabled
	begin
	strain make_doomed
	defer write_to $switch 1
	write_to $switch 0 || true
	strain free_in_bulk
	strain free_areas
	scan 3 || true
	assert_no_false_report
	[[ $(<$switch) == 1 ]] || assert_at_least "$(statistic missed_frees)" 1 "missed frees"
	write_to $switch 1
	assert_unharmed
}
