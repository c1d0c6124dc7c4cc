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
		"passes passes_after_a_failure misses_a_leak_once"
	assert_eq "$(tail -n 1 "$TMP/output")" "3 passed, 7 failed"
}
