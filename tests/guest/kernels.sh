# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# What differs between kernels, and the self-test that looks for more.
#
# modules: tests/fixtures/leaker

test_free_objects_that_a_cpu_keeps_hold_nothing() {
	local cpu size
	load_detector
	use_fixture leaker
	step hold 3
	for cpu in 0 1; do
		taskset -p -c $cpu $BASHPID
		for size in 400 1500 3000; do
			plant leak_behind_freed 1 $size
		done
	done
	scan 2
	assert_reported leak
}

test_large_kmalloc_is_not_held_by_its_own_descriptor() {
	load_detector
	use_fixture leaker
	step hold 1 20000
	plant leak_where_a_slab_was
	scan 2
	assert_reported leak
}

test_debians_kernel_needs_only_its_headers() {
	local runtime=stand-in
	# A kernel from --tree may have Rust metadata.
	[[ ! -e /lib/modules/$(uname -r)/build/rust/libkernel.rmeta ]] || runtime=kernel
	load_detector
	assert_eq "$(statistic runtime) $(statistic kernel_series)" "$runtime tested"
	assert_finds_planted_leak
}

# kernel: ref
test_kernel_with_rust_metadata_gives_its_own_crate() {
	load_detector
	assert_eq "$(statistic runtime)" kernel
	assert_finds_planted_leak
}

# The kernel accepts this task's hooks on functions, and never calls them for it.
load_with_silent_hooks() (
	step silence_hooks
	exec modprobe "$DETECTOR"
)

test_self_test_refuses_a_kernel_whose_hooks_are_silent() {
	use_fixture leaker
	assert_fails 'No such device' load_with_silent_hooks
	assert_contains "$(kernel_log)" 'the self-test "bulk kmem_cache events" failed'
	assert_eq "$(</sys/kernel/tracing/enabled_functions)" "" "functions hooked"
	[[ ! -e $KMEMLEAK && ! -e $KMEMLEAK.d && ! -e /proc/allocinfo ]] || fail "a file is left"
	assert_lacks "$(</proc/slabinfo)" self_test
	load_detector
	assert_finds_planted_leak
}

test_self_test_passes_whatever_the_parameters_leave_out() {
	local parameters
	for parameters in sample=1000000 min_size=100000000 'max_size=1 depth=1' 'max_metadata=1 max_stacks=16'; do
		# shellcheck disable=SC2086 # several words
		modprobe "$DETECTOR" $parameters
		assert_eq "$(statistic state)" on "the state with $parameters"
		rmmod "$DETECTOR"
	done
}
