# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# Each command of /sys/kernel/debug/kmemleak: its effect and its bad forms.
#
# modules: tests/fixtures/leaker

INVALID='Invalid argument'
OUT_OF_RANGE='Numerical result out of range'
FORBIDDEN='Operation not permitted'

start() {
	load_detector
	use_fixture leaker
	step hold 2
}

thread_runs() {
	pgrep -x "$DETECTOR" >/dev/null
}

thread_is_gone() {
	! thread_runs
}

# assert_refused ERROR COMMAND...
assert_refused() {
	local command
	for command in "${@:2}"; do
		assert_fails "$1" send "$command"
	done
}

test_reading_never_scans() {
	start
	plant leak
	report
	report
	assert_reported
	assert_eq "$(statistic scans)" 0
	scan 2
	assert_reported leak
}

test_commands_match_by_prefix_and_writes_return_their_length() {
	start
	plant leak
	perl -e 'open(F, ">", $ARGV[0]) or die;
		for ("scanfoo", "scan" . "x" x 5000) { syswrite(F, $_) == length or die "short write: $!" }' "$KMEMLEAK"
	assert_reported leak
	send clearly
	assert_reported
}

# long-kernel: debug
test_clear_hides_reported_leaks_and_what_they_point_to_but_not_later_ones() {
	start
	plant leak 2
	scan 2
	assert_reported leak
	send clear
	assert_reported
	plant adopt
	plant leak_percpu
	scan 2
	assert_reported percpu
}

test_clear_spares_leaks_that_are_not_yet_reported() {
	start
	plant leak
	scan
	send clear
	scan
	assert_reported leak
}

# kernel: stock debug
test_off_is_final_and_keeps_the_report_until_clear() {
	local before metadata
	start
	plant leak 3
	send scan=on
	scan 2
	before=$(report) metadata=$(statistic metadata_bytes)
	send off
	eventually 20 thread_is_gone
	assert_reported leak
	assert_eq "$(report)" "$before" "the report after off"
	assert_eq "$(statistic state)" off
	assert_contains "$(kernel_log)" "$DETECTOR: Kernel memory leak detector disabled"
	assert_eq "$(</sys/kernel/tracing/enabled_functions)" "" "functions still hooked"
	assert_refused "$FORBIDDEN" scan off on scan=on scan=off scan=5 stack=on stack=off dump=0x1 nonsense

	send clear
	assert_reported
	assert_between "$(statistic metadata_bytes)" 0 $((metadata / 20)) "metadata after clear"
	send clear
	assert_refused "$FORBIDDEN" scan
}

# long-kernel: debug
test_stack_off_stops_stacks_from_being_roots_and_stack_on_restores_it() {
	start
	step hold_on_stack
	plant leak
	scan 2
	assert_reported leak
	send stack=off
	scan 2
	assert_leaks 1 "$(addresses on_stack)"
	assert_leaks 0 leaker_hold\\+
	send stack=on
	scan
	assert_reported leak
}

# long-kernel: debug
test_scan_with_seconds_sets_the_period_and_scan_off_stops_the_thread() {
	local scans
	start
	plant leak 2
	send scan=1
	eventually 60 logged "$DETECTOR: 2 new suspected memory leaks (see $KMEMLEAK)"
	assert_reported leak
	send scan=off
	thread_is_gone
	scans=$(statistic scans)
	pause 2
	assert_eq "$(statistic scans)" "$scans" "scans with the thread stopped"
}

test_scan_on_starts_one_thread_and_scan_0_stops_it() {
	start
	thread_is_gone
	send scan=on
	send scan=on
	assert_eq "$(pgrep -cx "$DETECTOR")" 1 threads
	send scan=0
	thread_is_gone
	send scan=0x100
	thread_runs
	send scan=4294967295
	thread_runs
	send scan=off
	send scan=off
	thread_is_gone
	assert_finds_planted_leak
}

# long-kernel: debug
test_dump_logs_the_object_that_contains_an_address() {
	local object area nl=$'\n'
	start
	plant leak 1 128
	plant leak_percpu
	object=$(addresses leak) area=$(addresses percpu)
	forget_kernel_log
	send "$(printf 'dump=%#x' $((object + 127)))"
	assert_matches "$(kernel_log)" "^$DETECTOR: Object $object \\(size 128\\):
$DETECTOR:   comm \"[a-z]+\", pid $BASHPID, jiffies [0-9]+
$DETECTOR:   min_count = 1
$DETECTOR:   count = [0-9]+
$DETECTOR:   flags = 0x1
$DETECTOR:   checksum = [0-9]+
$DETECTOR:   backtrace:($nl [^$nl]+)*$nl leaker_leak\\+"

	send "$(printf 'dump=%u' "$area")"
	assert_contains "$(kernel_log)" "Object (percpu) $area (size 64):"

	# With no fork in between, which could take the same area.
	step free_leaks
	send "dump=$area" && fail "a freed object was dumped"
	assert_contains "$(kernel_log)" "$DETECTOR: Unknown object at $area"
}

test_bad_commands_give_the_errors_of_linux_and_change_nothing() {
	start
	plant leak
	scan 2
	assert_refused "$INVALID" '' ' scan' SCAN sca clea of on stack stack= stack=maybe \
		scan= scan=-1 scan=1x scan=1.5 'scan= 1' dump dump= dump=xyz dump=0 dump=0x1234 dump=0xffffffffffffffff
	assert_refused "$OUT_OF_RANGE" scan=4294967296 scan=99999999999999999999999
	# Linux gives EINVAL for every bad address.
	assert_refused "$INVALID" dump=0x10000000000000000
	thread_is_gone
	assert_eq "$(statistic scans)" 2
	assert_reported leak
}

test_refused_commands_are_logged_at_a_limited_rate() {
	start
	forget_kernel_log
	assert_refused "$INVALID" frobnicate
	assert_matches "$(kernel_log)" "^$DETECTOR: .*frobnicate"
	for _ in {1..500}; do
		send frobnicate 2>/dev/null || true
	done
	assert_between "$(kernel_log | grep -c frobnicate)" 1 150 "lines logged for 500"
	assert_finds_planted_leak
}

# Seeking in a sequential file reads it, and this one ends only when the events do.
test_trace_cannot_be_sought_in() {
	load_detector
	# shellcheck disable=SC2016 # Perl expands these
	assert_fails 'Illegal seek' perl -e 'open(TRACE, "<", $ARGV[0]) && sysseek(TRACE, 1 << 40, 0) or die "$!\n"' \
		"$KMEMLEAK.d/trace"
}
