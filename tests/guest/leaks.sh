# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# What is reported and when, and what a record looks like.
#
# long-kernel: debug
# modules: tests/fixtures/leaker
# boot: leaks

# long-kernel:
test_each_bad_phram_write_gives_one_record() {
	load_detector
	modprobe phram
	defer rmmod phram
	# The write returns short, and a shell would repeat it. The last one is refused without a leak.
	# shellcheck disable=SC2016 # Perl expands these
	plugged perl -e 'for (("p0,x,1") x 7, "p0") { open(F, ">", $ARGV[0]) or die; syswrite(F, $_); close(F) }' \
		/sys/module/phram/parameters/phram
	scan 2
	assert_leaks 7 '\(size 8\).* 70 30 00 .* phram_setup\+[^|]* \[phram\]'
	assert_leaks 7
}

# sample_objects leaked|holding: the addresses that the sample logged.
sample_objects() {
	kernel_log | sed -n "s/^kmemleak_test: \($1\) \(0x[0-9a-f]*\).*/\2/p"
}

# kernel: stock debug ref
# long-kernel:
test_sample_leaks_by_the_second_scan_and_its_held_objects_after_rmmod() {
	modprobe "$DETECTOR"
	plant_by modprobe kmemleak-test
	pause 6
	scan 2
	assert_report_is "$(sample_objects leaked)"
	assert_leaks 14 '\[kmemleak_test\]'

	rmmod kmemleak-test
	scan 2
	assert_report_is "$(sample_objects 'leaked\|holding')"
	assert_leaks $((14 + 10 + $(nproc --all))) '\[kmemleak_test\]'
}

test_idle_guest_gives_an_empty_report() {
	load_detector
	pause 1
	scan 3
	assert_eq "$(wc -c <"$KMEMLEAK")" 0 "bytes in the report"
	assert_lacks "$(kernel_log)" "new suspected"
	assert_finds_planted_leak
}

test_leak_is_reported_by_the_second_scan_and_logged_once() {
	load_detector
	use_fixture leaker
	step hold 3
	plant leak 3
	scan
	assert_reported
	scan
	assert_reported leak
	scan
	assert_eq "$(kernel_log | grep suspected)" \
		"$DETECTOR: 3 new suspected memory leaks (see /sys/kernel/debug/$DETECTOR)"
}

test_request_for_a_thread_hides_nothing_once_it_is_served() {
	load_detector
	use_fixture leaker
	step hold
	plant leak_after_new_thread
	plant leak_beside_thread 8
	scan 2
	assert_reported leak
}

test_record_has_the_format_of_linux() {
	local nl=$'\n' frames=$'(    [^ \n]+\\+0x[0-9a-f]+/0x[0-9a-f]+( \\[[a-z_]+\\])?\n)+'
	load_detector
	use_fixture leaker
	step hold
	plant leak 1 64
	plant leak_percpu 1 16
	scan 2
	assert_reported leak percpu
	local pid=$BASHPID task expected
	task="  comm \"$(</proc/$pid/comm)\", pid $pid, jiffies [0-9]+$nl"
	local backtrace="  backtrace \\(crc [0-9a-f]+\\):$nl$frames"
	expected="^unreferenced object $(addresses leak) \\(size 64\\):$nl$task"
	expected+="  hex dump \\(first 32 bytes\\):$nl(    (4c ){16} L{16}$nl){2}$backtrace"
	expected+="unreferenced object \\(percpu\\) $(addresses percpu) \\(size 16\\):$nl$task"
	expected+="  hex dump \\(first 16 bytes on cpu [0-9]+\\):$nl    (00 ){16} \\.{16}$nl$backtrace\$"
	assert_matches "$(report)$nl" "$expected"
}

test_records_are_in_allocation_order_across_allocators_and_cpus() {
	local round
	load_detector
	use_fixture leaker
	for round in 0 1 2; do
		taskset -p -c $((round % $(nproc))) $BASHPID
		plant leak 2 1024
		step leak_vmalloc
		step hold
		plant leak 2 200
		plant leak_percpu
		plant leak 1 20000
	done
	scan 2
	assert_report_is "$(addresses leak percpu)"
}

test_record_goes_when_the_object_is_found_again_or_freed() {
	load_detector
	use_fixture leaker
	plant leak 3
	scan 2
	assert_reported leak
	step recover_leaks
	scan
	assert_reported
	step drop_held
	scan 2
	assert_reported leak
	step free_leaks
	assert_reported
}

test_object_that_keeps_changing_is_not_reported_nor_is_its_child() {
	load_detector
	use_fixture leaker
	plant leak_family
	for _ in 1 2 3; do
		step change_leaks
		scan
		assert_reported
	done
	scan 2
	assert_reported leak child
}

test_module_request_straight_after_rmmod_gives_what_it_left() {
	load_detector
	for _ in 1 2 3; do
		plugged modprobe first_tenant
		rmmod first_tenant
		assert_eq "$(query module first_tenant | grep -c '"type":"object".*"size":512')" 1 "objects left"
	done
	assert_lacks "$(kernel_log)" "Call Trace"
}

test_task_name_cannot_forge_a_record() {
	load_detector
	use_fixture leaker
	perl -e 'open(NAME, ">", "/proc/self/comm") && open(RUN, ">", $ARGV[0]) or die;
		syswrite(NAME, "a\"\nunreferenced"); syswrite(RUN, "leak")' "$FIXTURE/run"
	step hold
	scan 2
	assert_reported leak
	assert_contains "$(report)" 'comm "a\x22\x0aunreferenced", pid'
}
