# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# What tests/guest/survive*.sh share. SURVIVE=full on the kernel's command line, which reaches
# the tests as a variable, selects their full form.

# shellcheck disable=SC2034 # for the tests
PROGRAMS=tests/fixtures/survive

# scaled QUICK FULL
scaled() {
	if [[ ${SURVIVE:-} == full ]]; then echo "$2"; else echo "$1"; fi
}

# strain STEP [COUNT [ARGUMENT]]: see tests/fixtures/survive/strain.
strain() {
	use_fixture strain
	step "$@"
}

# measure STEP [COUNT [ARGUMENT]]: the result of that step.
measure() {
	strain "$@"
	echo "$(</sys/module/strain/parameters/result)"
}

# Loads the detector into a kernel that is busy allocating.
begin() {
	strain start_churn
	load_detector verbose=1
}

# set_for_test FILE VALUE
set_for_test() {
	defer write_to "$1" "$(<"$1")"
	write_to "$1" "$2"
}

write_to() {
	echo "$2" >"$1"
}

# keep_scanning, then stop_scanning: scans follow one another in between.
keep_scanning() {
	rm -f "$TMP/stop"
	until [[ -e $TMP/stop ]]; do scan; done &
	SCANNER=$!
}

stop_scanning() {
	: >"$TMP/stop"
	wait "$SCANNER"
}

# The log has every report since `begin`, even one that has left the file again.
assert_no_false_report() {
	kernel_log | awk '
		function judge() { if (record != "" && record !~ / (leaker|strain)_leak[a-z_]*[+.]/ && wrong++ < 5) print record }
		/: unreferenced object/ { judge(); record = $0; next }
		/: (Object 0x|[0-9]+ new suspected)/ { judge(); record = "" }
		record != "" { record = record "\n" $0 }
		END { judge(); exit wrong > 0 }' >&2 || fail "false reports"
}

# assert_logged_once TEXT
assert_logged_once() {
	eventually 30 logged "$1"
	assert_eq "$(kernel_log | grep -cF "$1")" 1 "messages with '$1'"
}

# How every scenario ends. The runner then looks for the kernel's complaints.
assert_unharmed() {
	assert_eq "$(statistic state)" on
	assert_finds_planted_leak
	assert_no_false_report
}

# The fixture's leaks are all that is reported. Frees them.
assert_strain_leaks_found() {
	use_fixture strain
	scan 2
	assert_reported leak
	step free_leaks
}

assert_no_private_pages() {
	assert_eq "$(measure count_private_pages)" 0 "pages that the detector left behind"
}
