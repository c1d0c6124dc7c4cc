# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# Free slots that something points to are kept from a command's leaks.
#
# modules: tests/fixtures/leaker
# tools: yes
# packages: jq
# boot: check

. tests/fixtures/accounting/helpers.sh

# on_each_cpu STEP...: the command that takes that step on both.
on_each_cpu() {
	echo "for cpu in 0 1; do taskset -p -c \$cpu \$\$ >/dev/null; echo $* >/sys/kernel/debug/leaker/run; done"
}

# kernel: stock debug
test_check_finds_leaks_that_would_have_got_slots_with_stale_pointers() {
	local found
	load_detector
	use_fixture leaker
	sh -c "$(on_each_cpu free_and_remember 1 4096)"
	ctl 1 check -f json -- sh -c "$(on_each_cpu leak_in_bulk 8 4096)"
	assert_json '.summary.new.count' 16

	# KASAN keeps freed slots out of use by itself.
	[[ $TEST_KERNEL != debug ]] || return 0
	step free_leaks
	taskset -p -c 1 $BASHPID
	step free_and_remember 1 4096
	step leak_in_bulk 8 4096
	found=$(query audit min_size=4096 max_size=4096 | grep -c '"leaked":true' || true)
	assert_between "$found" 0 7 "leaks found without plugs"
}

test_plugs_are_no_leaks_and_are_in_no_account() {
	local file
	load_detector
	use_fixture leaker
	sh -c "$(on_each_cpu free_and_remember 1 4096)"
	exec {file}<>"$KMEMLEAK.d/query"
	echo plug >&"$file"
	echo plug >&"$file"
	assert_eq "$(cat <&"$file")" '{"type":"end","accurate":true}' "the answer"
	step forget_freed
	assert_lacks "$(query audit)" '"leaked":true'
	assert_lacks "$(</proc/allocinfo)" "[$DETECTOR]"
	assert_finds_planted_leak
}
