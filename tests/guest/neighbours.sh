# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# What a scan costs the rest of the machine, and what other users can cost the detector.
#
# modules: tests/fixtures/leaker tests/fixtures/survive/strain

. tests/lib/survive.sh

# The interrupts that other processors have sent to the second.
interrupts() {
	local name count rest sum=0
	while read -r name _ count rest; do
		[[ $name != @(CAL|RES|TLB): ]] || sum=$((sum + count))
	done <<<"$(</proc/interrupts)"
	echo $sum
}

# assert_interrupts MOST WHAT COMMAND...
assert_interrupts() {
	local before count
	before=$(interrupts)
	"${@:3}" >/dev/null
	count=$(($(interrupts) - before))
	note "$count interrupts during $2"
	assert_between $count 0 "$1" "interrupts during $2"
}

audit_five_times() {
	for _ in {1..5}; do echo audit >"$KMEMLEAK.d/query"; done
}

spin_in_user_space() {
	# In some kernels, the scheduler's server of fair tasks interrupts a busy CPU twice a second.
	echo 0 >/sys/kernel/debug/sched/fair_server/cpu1/runtime
	taskset -c 1 perl -e '1 while 1' &
	use_fixture leaker
	load_detector verbose=1
	pause 3
}

# The limits leave room for what the kernel does by itself meanwhile. Its watchdog on the clock
# would send an interrupt every second.
# append: nohz_full=1 isolcpus=1 tsc=reliable
test_cpu_without_a_tick_is_left_in_user_space() {
	taskset -pc 0 $BASHPID >/dev/null
	spin_in_user_space
	plant leak
	assert_interrupts 4 "20 scans" scan 20
	assert_reported leak
	assert_interrupts 4 "5 audits" audit_five_times
}

# append: isolcpus=1 tsc=reliable preempt=full
test_isolated_cpu_is_interrupted_only_for_a_verdict() {
	spin_in_user_space
	assert_interrupts 4 "20 scans" scan 20
	plant leak
	assert_interrupts 8 "20 scans that find a leak" scan 20
	assert_reported leak
}

# append: isolcpus=1 tsc=reliable preempt=full
test_pointer_in_a_register_of_an_isolated_cpu_is_a_reference() {
	load_detector verbose=1
	strain hold_in_register 1 1
	scan 4
	assert_reported
	assert_contains "$(query why "$(addresses live)")" '"holder":"stack","comm":"strain"'
	assert_unharmed
}

# Starts a scan that gets next to no time, on the first processor.
start_slow_scan() {
	strain hold 1000000
	taskset -pc 1 $BASHPID >/dev/null
	taskset -c 0 perl -e '1 while 1' &
	HOG=$!
	mkfifo "$TMP/ready"
	# shellcheck disable=SC2016 # Perl expands these
	taskset -c 0 perl -e 'open(REPORT, ">", $ARGV[0]) or die; syswrite(STDOUT, "\n"); syswrite(REPORT, "scan") or die $!' \
		"$KMEMLEAK" >"$TMP/ready" &
	SCANNER=$!
	read -r _ <"$TMP/ready"
	pause 0.05
	chrt -i -p 0 $SCANNER
	if timeout 1 cat "$KMEMLEAK"; then fail "the report did not wait, so no scan is running"; fi
}

assert_still_scanning() {
	kill -0 "$SCANNER" || fail "$1 waited for the scan"
}

test_command_that_waits_for_a_scan_is_restarted_after_a_signal() {
	local writer
	load_detector
	start_slow_scan
	# shellcheck disable=SC2016 # Perl expands these
	perl -MPOSIX -e 'sigaction(SIGALRM, POSIX::SigAction->new(sub { syswrite(STDOUT, "signal\n") }, undef, SA_RESTART));
		open(REPORT, ">", $ARGV[0]) or die; alarm 1; syswrite(REPORT, "clear") or die $!' "$KMEMLEAK" >"$TMP/signals" &
	writer=$!
	eventually 30 test -s "$TMP/signals"
	assert_still_scanning "the signal"
	kill "$HOG"
	wait "$writer"
	wait "$SCANNER"
	strain release
	assert_finds_planted_leak
}

# A block of memory that can go offline. Boot reserves pages in the last of the movable ones, and
# KASLR may put the kernel in the other.
removable_block() {
	local zones
	for zones in /sys/devices/system/memory/memory*/valid_zones; do
		if [[ $(<"$zones") == Movable ]] && write_to "${zones%/*}/state" offline; then
			write_to "${zones%/*}/state" online_movable
			echo "${zones%/*}"
			return
		fi
	done
	fail "no block of memory can go offline"
}

# cpus: 3
# append: movablecore=256M nokaslr
# timeout: 600
test_accounts_and_hotplug_do_not_wait_for_a_scan() {
	local block
	load_detector verbose=1
	block=$(removable_block)
	start_slow_scan
	assert_at_least "$(statistic objects)" 1000000 objects
	assert_still_scanning stats
	assert_contains "$(</proc/allocinfo)" '[strain] func:hold_new'
	assert_still_scanning allocinfo
	assert_contains "$(query usage)" '"symbol":"hold_new"'
	assert_still_scanning usage
	write_to "$block/state" offline
	defer write_to "$block/state" online_movable
	assert_still_scanning "taking memory offline"
	set_for_test /sys/devices/system/cpu/cpu2/online 0
	assert_still_scanning "taking a processor offline"
	assert_eq "$(statistic scans)" 0 "scans completed"

	kill "$HOG"
	wait "$SCANNER"
	assert_eq "$(statistic scans)" 1 "scans completed"
	assert_unharmed
}

test_user_who_fills_the_table_of_names_stops_nothing() {
	local before
	load_detector verbose=1
	use_fixture leaker
	mkdir -m 777 /tmp/names
	defer rm -r /tmp/names
	# Each name is kept by the file that was made under it. 15 is PR_SET_NAME.
	# shellcheck disable=SC2016 # Perl expands these
	setpriv --reuid=65534 --regid=65534 --clear-groups perl -e '
		for (1 .. 17000) { syscall(157, 15, $name = "name$_") == 0 && open(FILE, ">", "/tmp/names/$_") or die $! }'
	(
		echo -n latecomer >/proc/self/comm
		plant leak
	)
	scan 2
	assert_reported leak
	assert_eq "$(statistic dropped_stack_table)" 0 "objects dropped"
	assert_at_least "$(statistic recorded_without_name)" 1000 "objects without a name"
	assert_leaks 1 'comm "(\(unknown\)|latecomer)", pid [1-9]'
	assert_logged_once 'the table of task names is full'
	assert_lacks "$(</proc/allocinfo)" accurate:no

	before=$(statistic collections)
	assert_at_least "$before" 1 collections
	pause 9
	assert_between $(($(statistic collections) - before)) 0 1 "collections in 9 s"
}

has_collected() {
	(($(statistic collections) > 0))
}

# On the debug kernel, lockdep sees scans, stats and the tidying worker take their locks.
# kernel: stock debug
test_crowded_stack_table_shortens_backtraces_and_drops_nothing() {
	load_detector verbose=1 max_stacks=8192
	strain hold_from_many_long_stacks 1 8192
	assert_finds_planted_leak
	assert_eq "$(statistic dropped_stack_table)" 0 "objects dropped"
	assert_at_least "$(statistic recorded_with_short_stack)" 1000 "objects with a short backtrace"
	assert_leaks 1 ' leaker_leak\+'
	assert_logged_once 'new backtraces are cut short'
	eventually 60 has_collected
}

# suite: long
# timeout: 900
test_module_that_comes_and_goes_without_end_does_not_push_out_another() {
	load_detector
	use_fixture strain
	modprobe first_tenant
	rmmod first_tenant
	# No verdict can be given meanwhile.
	start_slow_scan
	# 313 is finit_module(2), and 176 delete_module(2).
	# shellcheck disable=SC2016 # Perl expands these
	perl -e 'open(MODULE, "<", $ARGV[0]) or die; for (1 .. 270) {
		syscall(313, fileno(MODULE), $none = "", 0) == 0 && syscall(176, $name = "other_tenant", 0) == 0 or die $! }' \
		"$(modinfo -n other_tenant)"
	kill "$HOG"
	wait "$SCANNER"
	assert_contains "$(query module first_tenant)" '"type":"end"'
}
