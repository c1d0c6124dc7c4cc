# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# Memory that a scan must not read, or cannot. tests/scripts/memory_error.sh has a machine check.
#
# modules: tests/fixtures/leaker tests/fixtures/survive/strain tests/fixtures/accounting
# tools: yes

. tests/lib/survive.sh
. tests/fixtures/accounting/helpers.sh

# poison FRAME: as the kernel does when it is told of a memory error there.
poison() {
	printf '%#x\n' $(($1 << 12)) 2>/dev/null >/sys/devices/system/memory/hard_offline_page || true
	logged "Memory failure: $(printf %#x "$1")" || fail "the kernel took no notice"
}

# assert_no_verdict FRAME_REGEX
assert_no_verdict() {
	local before
	before=$(statistic scans)
	send scan 2>/dev/null || true
	send scan 2>/dev/null || true
	use_fixture strain
	assert_reported
	assert_fails 'Input/output error' send scan
	assert_eq "$(statistic scans) $(statistic scans_inconclusive)" "$before 3" "scans, and inconclusive ones"
	assert_at_least "$(statistic unreadable_roots)" 3 "roots that could not be read"
	assert_matches "$(statistic last_unreadable_pfn)" "^($1)\$"
	assert_logged_once 'scans give no verdict'
	assert_fails 'Input/output error' query why "$(addresses live)"
	ctl 2 report
	assert_contains "$ERR" 'cannot be read'
	ctl 2 check -- true
	assert_contains "$ERR" 'cannot be read'
	modprobe acct_shapes
	fixture shapes plain
	rmmod acct_shapes
	eventually 30 logged 'no verdict on module acct_shapes'
}

# leak_while_unmapped FRAME
leak_while_unmapped() {
	strain map_page 1 0
	(assert_no_verdict "$1") || { strain map_page 1 1 && false; }
	strain map_page 1 1
}

# boot: own
test_root_that_is_out_of_the_direct_map_stops_verdicts_until_it_is_back() {
	local frame
	load_detector verbose=1
	frame=$(measure hold_in_page)
	plugged leak_while_unmapped "$frame"
	scan 2
	assert_leaks 1 ' leak_plain\+'
	assert_leaks 1
}

# boot: own
test_poisoned_page_stops_verdicts_only_while_the_kernel_keeps_pointers_in_it() {
	local frame free
	load_detector verbose=1
	free=$(measure find_free_page)
	poison "$free"
	# MADV_HWPOISON, on a page of a process, which the kernel then kills.
	# shellcheck disable=SC2016 # Perl expands these
	perl -e '$page = syscall(9, 0, 4096, 3, 0x8022, -1, 0); syscall(28, $page, 4096, 100) ' || true
	logged 'LRU page: Recovered' || fail "no page of a process was poisoned"
	scan 2
	assert_eq "$(statistic unreadable_roots)" 0 "roots that could not be read"

	frame=$(measure hold_in_page)
	poison "$frame"
	# The retired free page now passes for one in use too, and a scan may come to either last.
	assert_no_verdict "$frame|$free"
}

# The image lies below 4 GiB and other allocations above, so its freed pages stay free.
# memory: 4G
# append: nokaslr
# cpus: 1
# boot: own
test_page_that_was_once_part_of_the_kernels_image_is_a_root() {
	assert_eq "$(measure take_page_from_image)" 1 "pages taken"
	load_detector verbose=1
	strain hold_in_page
	assert_lacks "$(query why "$(addresses live)")" '"holder":"symbol"'
	assert_unharmed
}

test_page_that_is_given_up_in_mid_scan_is_not_read() {
	load_detector verbose=1
	strain give_up_page_in_mid_scan
	scan
	assert_eq "$(</sys/module/strain/parameters/result)" 1 "1 for giving the page up, and 1 for each read of it"
	assert_unharmed
}

# No emulator gives encrypted memory, so the kernel is made to say that it has some.
# boot: own
test_encrypted_guest_is_accounted_and_never_scanned() {
	local request
	strain pretend_encrypted 1 "$(printf %u "0x$(awk '$3 == "cc_vendor" { print $1 }' /proc/kallsyms)")"
	load_detector
	strain stop_pretending
	strain give_up_page_in_mid_scan
	assert_logged_once "scans are refused: this guest's memory is encrypted"
	assert_eq "$(statistic scans_refused)" encrypted_guest

	use_fixture leaker
	step leak 7 200
	read_rows leaker
	assert_row leaker_leak $((7 * 256)) 7
	assert_matches "$(query usage)" '"cache":"kmalloc-(rnd-[0-9]+-)?256"'
	assert_fails 'not supported' send scan
	for request in audit "why $(addresses leak | head -n1)"; do
		assert_fails 'not supported' query "$request"
	done
	for request in report 'report --no-scan' "check -- touch $TMP/ran"; do
		# shellcheck disable=SC2086 # several words
		ctl 2 $request
		assert_contains "$ERR" "memory is encrypted"
	done
	[[ ! -e $TMP/ran ]] || fail "check ran its command"
	rmmod leaker
	ctl 2 module leaker
	assert_contains "$ERR" "memory is encrypted"
	send scan=1
	pause 2
	assert_eq "$(</sys/module/strain/parameters/result)" 0 "reads of a raw page"
}
