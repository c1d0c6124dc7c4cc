# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# Loading and unloading, kmemleak=on|off, the scan thread and access rights.
#
# modules: tests/fixtures/leaker

assert_off() {
	assert_eq "$(statistic state)" off
	assert_fails 'Operation not permitted' send scan
	assert_eq "$(</sys/kernel/tracing/enabled_functions)" "" "functions hooked"
	assert_eq "$(pgrep -cx "$DETECTOR")" 0 threads
}

test_module_parameter_turns_it_off_or_on() {
	modprobe "$DETECTOR" kmemleak=off
	assert_off
	rmmod "$DETECTOR"
	assert_fails 'Invalid argument' modprobe "$DETECTOR" kmemleak=maybe
	load_detector kmemleak=on
	assert_finds_planted_leak
}

# kernel: stock ref
test_initramfs_script_loads_it_under_the_name_that_it_has() {
	sh packaging/initramfs/init-top
	assert_eq "$(statistic state)" on
	set_parameter min_age_ms 0
	assert_finds_planted_leak
}

# append: kmemleak=off
test_boot_parameter_turns_it_off_and_the_module_parameter_wins() {
	modprobe "$DETECTOR"
	assert_off
	rmmod "$DETECTOR"
	load_detector kmemleak=on
	assert_finds_planted_leak
}

# Seconds since boot at which the kernel logged TEXT for the Nth time.
logged_at() {
	dmesg | sed -n "s/^\[ *\([0-9]*\)\..*$1.*/\1/p" | sed -n "$2p"
}

# The kernel's timers may run an eighth late.
# cpus: icount
# timeout: 1500
test_thread_scans_after_60_seconds_and_then_every_600() {
	local started
	use_fixture leaker
	modprobe "$DETECTOR"
	step hold
	plant leak 2
	scan
	pause 70
	plant leak 3
	scan
	pause 690
	assert_reported leak
	started=$(logged_at 'Automatic memory scanning thread started' 1)
	assert_between $(($(logged_at ': 2 new suspected' 1) - started)) 59 69 "the first scan"
	assert_between $(($(logged_at ': 3 new suspected' 1) - started)) 659 745 "the second scan"
	assert_eq "$(statistic scans)" 4
}

# Pages on the per-CPU lists are free too.
free_kib() {
	awk '/^  pages free|^ +count:/ { pages += $NF } END { print pages * 4 }' /proc/zoneinfo
}

# kernel: stock debug
test_rmmod_removes_every_hook_file_and_thread_and_frees_its_memory() {
	local before held
	use_fixture leaker
	load_detector
	rmmod "$DETECTOR"
	before=$(free_kib)

	load_detector pool_size=65536
	send scan=on
	assert_finds_planted_leak
	[[ $(</sys/kernel/tracing/enabled_functions) ]] || fail "nothing is hooked"
	held=$(($(statistic metadata_bytes) / 1024))
	rmmod "$DETECTOR"

	assert_eq "$(</sys/kernel/tracing/enabled_functions)" "" "functions hooked"
	assert_eq "$(pgrep -c "^$DETECTOR")" 0 threads
	[[ ! -e $KMEMLEAK && ! -e $KMEMLEAK.d && ! -e /proc/allocinfo ]] || fail "a file is left"
	assert_at_least "$held" 65536 "KiB of metadata"
	assert_at_least "$(free_kib)" $((before - held / 8)) "free KiB"
	# A tracepoint probe that was left behind would crash here.
	step free_leaks
	step leak_percpu
}

test_open_file_keeps_the_module_loaded_or_outlives_it_safely() {
	local file
	load_detector
	assert_finds_planted_leak
	exec {file}<"$KMEMLEAK"
	if rmmod "$DETECTOR"; then
		assert_fails 'Input/output error' cat <&"$file"
	else
		assert_contains "$(cat <&"$file")" "$(addresses leak)"
	fi
}

test_only_root_can_read_or_write() {
	load_detector
	assert_finds_planted_leak
	# The mode of debugfs itself would hide the files' own.
	defer chmod 700 /sys/kernel/debug
	chmod 755 /sys/kernel/debug
	# shellcheck disable=SC2016 # the inner shell expands these
	setpriv --reuid=65534 --regid=65534 --clear-groups bash -c '
		for file; do
			if true <"$file" || true >>"$file"; then echo "$file"; fi
		done' - "$KMEMLEAK" "$KMEMLEAK".d/* /proc/allocinfo >"$TMP/opened" 2>"$TMP/errors"
	assert_eq "$(<"$TMP/opened")" "" "files that opened"
	assert_contains "$(<"$TMP/errors")" "$KMEMLEAK: Permission denied"
	assert_eq "$(find "$PARAMETERS" -type f -perm /022)" "" "writable parameters"
}

test_symbols_are_short_enough_for_tools_that_read_kallsyms() {
	load_detector
	assert_between "$(grep -F "[$DETECTOR]" /proc/kallsyms | cut -d' ' -f3 | cut -f1 | wc -L)" 20 255 "the longest name"
}
