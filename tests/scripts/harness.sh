# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# The harness itself: each way for a test to go wrong is counted as a failure.
#
# boot: build

test_failures_skips_warnings_and_hangs_are_all_counted() {
	TEST_FILES=tests/fixtures/harness/outcomes.sh tests/run ${TEST_SERIES:+--series "$TEST_SERIES"} outcomes \
		>"$TMP/output" && fail "tests/run succeeded"
	cat "$TMP/output"
	assert_eq "$(sed -n 's/^ok .*outcomes:\([a-z_]*\).*/\1/p' "$TMP/output" | xargs)" \
		"passes meets_the_trampolines_fault passes_after_a_failure"
	assert_eq "$(tail -n 1 "$TMP/output")" "3 passed, 8 failed"
}

# has_guest PARAMETER: one is running with this on its kernel's command line.
has_guest() {
	grep -qas "^qemu-system.* $1" /proc/[0-9]*/cmdline
}

lacks_guest() {
	! has_guest "$1"
}

test_a_signal_to_the_run_stops_its_guest() {
	local mark=MARK=$BASHPID
	TEST_FILES=tests/fixtures/harness/endless.sh tests/run ${TEST_SERIES:+--series "$TEST_SERIES"} \
		--append "$mark" endless > >(cat >"$TMP/output" && touch "$TMP/closed") &
	eventually 240 has_guest "$mark"
	kill $!
	eventually 30 lacks_guest "$mark"
	eventually 30 test -e "$TMP/closed"
	assert_eq "$(<"$TMP/output")" "" "what its jobs went on to report"
}
