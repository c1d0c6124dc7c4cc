# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# The parameters that can change at run time, kmemleak.d/stats, and stopping a scan.
#
# modules: tests/fixtures/leaker

start() {
	load_detector "$@"
	use_fixture leaker
	step hold 2
}

test_defaults_are_as_documented_and_bad_values_are_refused() {
	local setting
	modprobe "$DETECTOR"
	for setting in verbose=N min_unref_scans=1 min_age_ms=5000 depth=16 sample=1 min_size=0 check_unwinder=N; do
		assert_fails 'Invalid argument' set_parameter "${setting%=*}" bad
		assert_eq "$(<"$PARAMETERS/${setting%=*}")" "${setting#*=}" "${setting%=*}"
	done
	for setting in depth=0 depth=17 sample=0 min_age_ms=-1 max_size=-1; do
		assert_fails 'write error' set_parameter "${setting%=*}" "${setting#*=}"
	done
	set_parameter min_age_ms 0
	assert_finds_planted_leak
}

test_young_objects_wait_for_min_age_ms() {
	start min_age_ms=600000
	plant leak
	scan 3
	assert_reported
	pause 0.5
	set_parameter min_age_ms 500
	scan
	assert_reported leak
}

test_min_unref_scans_counts_scans_in_a_row() {
	load_detector
	use_fixture leaker
	set_parameter min_unref_scans 3
	plant leak
	scan 3
	assert_reported
	step recover_leaks
	scan
	step drop_held
	step hold
	scan 3
	assert_reported
	scan
	assert_reported leak
}

test_verbose_logs_each_backtrace_once_in_a_scan() {
	local log
	start
	plant leak_percpu
	scan 2
	assert_lacks "$(kernel_log)" "unreferenced object"
	forget_kernel_log

	set_parameter verbose 1
	plant leak 5
	step leak_vmalloc
	scan 3
	assert_reported leak percpu
	log=$(kernel_log)
	assert_eq "$(grep -c "^$DETECTOR: unreferenced object 0x" <<<"$log")" 2 "records logged"
	assert_eq "$(grep -c "^$DETECTOR:     leaker_leak[_a-z]*+0x" <<<"$log")" 2 "call sites logged"
	assert_contains "$log" "$DETECTOR:   ... and 4 more object(s) with the same backtrace"
	assert_matches "$log" "$DETECTOR: 6 new suspected memory leaks [^"$'\n'"]*\$"
}

test_depth_limits_the_frames_and_1_is_the_call_site() {
	local depth
	start
	for depth in 16 5 1; do
		set_parameter depth $depth
		plant leak_deep
	done
	scan 2
	assert_reported leak
	assert_eq "$(records | awk '{ printf "%d ", gsub(/\+0x/, "") }')" "16 5 1 " "frames in each record"
	assert_leaks 1 'crc [0-9a-f]+\): \| leaker_leak[^|]*\[leaker\]$'
}

test_shallow_backtraces_cause_no_false_report_in_scans_or_audits() {
	local depth
	start
	for depth in 1 2; do
		set_parameter depth $depth
		assert_lacks "$(query audit)" '"type":"object"'
	done
	assert_finds_planted_leak
}

test_size_limits_are_inclusive_and_cause_no_false_report() {
	local size
	start
	set_parameter min_size 128
	set_parameter max_size 256
	step hold_chain 1 300
	for size in 96 128 192 256 512; do
		plant leak 1 $size
	done
	step leak_vmalloc
	plant leak_percpu 1 64
	scan 2
	assert_eq "$(records | sed 's/.*(size \([0-9]*\)).*/\1/' | xargs)" "128 192 256" "sizes reported"
	assert_leaks 3 ' leaker_leak\+'
}

# With 3000 trials at 1 in 10, 200 to 400 is six standard deviations each way.
test_sampling_is_unbiased_and_causes_no_false_report() {
	start
	set_parameter sample 10
	step hold_chain
	# Parents and children alternate, which a fixed stride would tell apart.
	step leak_family 3000 512
	scan 2
	records >"$TMP/all"
	addresses leak >"$TMP/parents"
	assert_between "$(grep -cFf "$TMP/parents" "$TMP/all")" 200 400 "parents reported of 3000"
	assert_leaks "$(wc -l <"$TMP/all")" ' leaker_leak_family\+'
}

test_stats_follow_objects_leaks_and_scans() {
	local objects metadata name
	start
	objects=$(statistic objects) metadata=$(statistic metadata_bytes)
	assert_eq "$(statistic last_scan_ns)" 0
	step hold_chain 1 10000
	plant leak 4
	assert_between $(($(statistic objects) - objects)) 9000 11000 "new objects"
	assert_at_least "$(statistic metadata_bytes)" "$metadata"
	scan 2
	assert_eq "$(statistic state) $(statistic leaks) $(statistic scans) $(statistic scans_failed)" "on 4 2 0"
	assert_at_least "$(statistic last_scan_objects)" 10000
	assert_at_least "$(statistic last_scan_bytes)" $((10000 * 200))
	assert_at_least "$(statistic last_scan_ns)" 100000
	assert_at_least "$(statistic unwinder_hits)" 9000
	assert_between "$(statistic unwinder_hit_rate | cut -d. -f1)" 50 100
	for name in dropped_no_memory dropped_stack_table dropped_nmi dropped_by_tracer missed_frees; do
		assert_eq "$(statistic $name)" 0 $name
	done
	objects=$(statistic objects)
	rmmod leaker
	assert_between $((objects - $(statistic objects))) 9000 11000 "objects freed"
}

# long-kernel: debug
test_signal_ends_a_scan_without_a_verdict_and_the_write_succeeds() {
	start
	step hold 16 $((4 << 20))
	plant leak
	# setitimer(2), every 5 ms. A scan of that much memory takes longer on any machine.
	perl -e '$SIG{ALRM} = sub {}; open(F, ">", $ARGV[0]) or die;
		syscall(38, 0, $timer = pack("q4", 0, 5000, 0, 5000), 0) == 0 or die;
		for (1 .. 3) { syswrite(F, "scan") == 4 or die "write: $!" }
		syscall(38, 0, $timer = pack("q4", 0, 0, 0, 0), 0)' "$KMEMLEAK"
	assert_eq "$(statistic scans)" 0 "scans completed"
	assert_reported
	scan 2
	assert_reported leak
}
