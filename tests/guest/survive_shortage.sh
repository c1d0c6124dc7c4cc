# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# Short of memory or of room, the detector stays on, counts, says so once and recovers.
#
# kernel: debug
# modules: tests/fixtures/leaker tests/fixtures/survive/strain
# suite: long soak-debug soak-stock
# timeout: 900
# memory: 320M
# boot: survive

. tests/lib/survive.sh

NO_MEMORY='out of memory for records'

# stops_growing STATISTIC: new objects are all recorded again.
stops_growing() {
	local before
	before=$(statistic "$1")
	strain hold 200
	(($(statistic "$1") == before))
}

test_oom_killer_runs_during_scans() {
	local turn status
	begin
	strain hold 2000
	set_for_test /proc/sys/vm/overcommit_memory 1
	# A scan may fail for lack of memory.
	until [[ -e $TMP/stop ]]; do scan || pause 0.1; done &
	SCANNER=$!
	for ((turn = $(scaled 1 5); turn > 0; turn--)); do
		status=0
		choom -n 1000 -- dd if=/dev/zero of=/dev/null bs=2G count=1 || status=$?
		assert_eq $status 137 "the status of the process that took all memory"
	done
	stop_scanning
	assert_contains "$(kernel_log)" 'Out of memory: Killed process'
	note "$(statistic scans) scans, $(statistic scans_failed) failed, $(statistic dropped_no_memory) dropped"
	eventually 30 stops_growing dropped_no_memory
	assert_unharmed
}

# suite: default soak-debug soak-stock
test_atomic_burst_that_empties_the_reserve_is_counted_and_recovered_from() {
	local turn
	load_detector verbose=1 pool_size=8
	assert_eq "$(measure burst 1 2000)" 2000 "objects allocated"
	assert_eq "$(statistic dropped_no_memory)" 0 "objects dropped while the kernel had memory"
	for ((turn = $(scaled 1 5); turn > 0; turn--)); do
		assert_eq "$(measure burst_without_memory 1 4000)" 4000 "objects allocated"
	done
	assert_at_least "$(statistic dropped_no_memory)" 1 "objects dropped"
	assert_logged_once "$NO_MEMORY"
	eventually 30 stops_growing dropped_no_memory
	assert_unharmed
}

test_max_metadata_caps_the_records_until_it_is_raised() {
	local before
	begin
	set_parameter max_metadata 64
	before=$(bytes_beside_the_frame_table)
	strain hold "$(scaled 10000 100000)"
	assert_at_least "$(statistic dropped_no_memory)" 5000 "objects dropped"
	assert_between "$(bytes_beside_the_frame_table)" 0 $((before + 64 * 1024)) "bytes of metadata"
	assert_logged_once "$NO_MEMORY"
	scan 2
	set_parameter max_metadata 0
	eventually 30 stops_growing dropped_no_memory
	assert_unharmed
}

test_full_stack_table_is_counted_and_has_room_again_once_objects_are_freed() {
	local turn
	strain start_churn
	load_detector verbose=1 max_stacks=4096
	for ((turn = $(scaled 1 5); turn > 0; turn--)); do
		strain hold_from_many_stacks 1 4096
		assert_at_least "$(statistic dropped_stack_table)" 1 "objects dropped"
		assert_between "$(statistic stacks)" 3072 4096 stacks
		scan "$(scaled 0 2)"
		strain release
		eventually 60 has_room_for_stacks
	done
	assert_logged_once 'the stack table is full'
	assert_unharmed
}

# Idle stacks keep their peaks, so they are recycled only while three quarters of the table is used.
has_room_for_stacks() {
	(($(statistic stacks) < 3072))
}
