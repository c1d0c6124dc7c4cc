# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# Which frames a backtrace has, and how they are named.
#
# long-kernel: debug fp
# modules: tests/fixtures/leaker

# kernel: stock debug
# long-kernel: fp
test_backtraces_reach_the_caller_with_no_frame_of_the_detector_or_its_hooks() {
	load_detector
	use_fixture leaker
	step hold
	plant leak
	plant leak 1 20000
	plant leak_in_bulk
	step leak_vmalloc
	plant leak_percpu
	scan 2
	assert_reported leak percpu
	assert_leaks 5 ' leaker_leak[a-z_]*\+[^|]* \| run_step[^|]* \| run_write\+.* vfs_write\+'
	assert_leaks 0 "\\[$DETECTOR\\]|trace[_a-z]*\\+|fprobe|fgraph|return_to_handler|\\| 0x"
}

test_backtraces_stop_at_an_interrupts_entry() {
	load_detector
	use_fixture leaker
	step hold
	plant leak_in_hardirq 3
	plant leak_in_softirq 3
	scan 2
	assert_reported leak
	assert_leaks 3 'comm "hardirq", pid 0,.* leaker_interrupt_handler\+.*sysvec_irq_work\+[^|]*$'
	assert_leaks 3 'comm "softirq", pid 0,.* leaker_interrupt_handler\+.* handle_softirqs\+'
	assert_leaks 0 'leaker_raise|run_write|vfs_write|do_idle'
}

# The address of a loaded module's code.
code_address() {
	awk -v name="$1" '$1 == name { print $6 }' /proc/modules
}

test_frames_keep_their_symbols_when_another_module_takes_the_address() {
	# The init function has two names, and kernels differ in which of them they give.
	local first='first_tenant_leak\+[^|]* \[first_tenant\] \| (first_tenant_init|init_module)\+[^|]* \[first_tenant\]'
	local address loads
	load_detector
	plugged modprobe first_tenant
	address=$(code_address first_tenant)
	rmmod first_tenant
	# Freed module memory is reused after a delay.
	for ((loads = 1; ; loads++)); do
		plugged modprobe other_tenant
		[[ $(code_address other_tenant) != "$address" ]] || break
		((loads < 30)) || fail "no module was loaded at $address again"
		rmmod other_tenant
	done
	scan 2
	assert_leaks 1 "$first"
	assert_leaks $loads "${first//first/other}"
	assert_leaks $((loads + 1))
}
