# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# shellcheck disable=SC2034 # for the tests
#
# Drives the detector from inside a guest.

DETECTOR=kmemleak
[[ $TEST_KERNEL != ref ]] || DETECTOR=kmemleak_rs
KMEMLEAK=/sys/kernel/debug/$DETECTOR
PARAMETERS=/sys/module/$DETECTOR/parameters

# load_detector [PARAMETER=VALUE]...: with min_age_ms=0 unless given, and no automatic scans.
load_detector() {
	modprobe "$DETECTOR" min_age_ms=0 "$@"
	send scan=off
}

# send COMMAND
send() {
	echo "$1" >"$KMEMLEAK"
}

# scan [TIMES]: in a shell without children, since the signal from one would end a scan.
scan() (
	for ((left = ${1:-1}; left > 0; left--)); do
		send scan
	done
)

# set_parameter NAME VALUE
set_parameter() {
	echo "$2" >"$PARAMETERS/$1"
}

report() {
	cat "$KMEMLEAK"
}

# records [REGEX]: the report with each record on one line, or only the records that match.
records() {
	PATTERN=${1:-} awk '
		function flush() { if (record != "" && record ~ ENVIRON["PATTERN"]) print record }
		/^unreferenced object/ { flush(); record = $0; next }
		{ sub(/^ +/, ""); record = record " | " $0 }
		END { flush() }' "$KMEMLEAK"
}

# assert_leaks COUNT [REGEX]: the report has that many records, or that many that match.
assert_leaks() {
	local found
	records "${2:-}" >"$TMP/records"
	mapfile -t found <"$TMP/records"
	if ((${#found[@]} != $1)); then
		printf '%s\n' "${found[@]:0:30}" >&2
		fail "expected $1 records${2:+ matching /$2/}, got ${#found[@]}"
	fi
}

# statistic NAME: its value in kmemleak.d/stats.
statistic() {
	local name value
	while read -r name value; do
		[[ $name != "$1" ]] || { echo "$value" && return; }
	done <<<"$(<"$KMEMLEAK.d/stats")"
	fail "no statistic '$1'"
}

# The metadata that max_metadata has a say in, and what is fixed. The frame table grows with RAM in use.
bytes_beside_the_frame_table() {
	awk '$1 == "metadata_bytes" { all = $2 } $1 == "frame_table_bytes" { print all - $2 }' "$KMEMLEAK.d/stats"
}

# assert_unwinders_agree: under check_unwinder=1.
assert_unwinders_agree() {
	local mismatches
	mismatches=$(statistic unwinder_mismatches)
	if ((mismatches)); then
		eventually 30 logged "and the kernel's:"
		kernel_log | grep -A33 -m3 'the unwinders differ' >&2
	fi
	assert_eq "$mismatches" 0 "backtraces that differ from the kernel's"
	assert_at_least "$(statistic unwinder_checked)" 1000 "backtraces compared"
	assert_at_least "$(statistic unwinder_hits)" 100 "backtraces from the cache"
	assert_at_least "$(statistic unwinder_recalled)" 100 "backtraces that were remembered"
}

# query REQUEST: the answer from kmemleak.d/query.
query() {
	{ echo "$*" >&3 && cat <&3; } 3<>"$KMEMLEAK.d/query"
}

# plugged COMMAND...: runs it as `kmemleakctl check` would, while the free slots that something
# points to are out of use. Without that, only most of its leaks are promised to be found.
# Fixtures also keep off the slots that were freed since; see tests/fixtures/ledger/cold.h.
plugged() {
	local plugs COLD='cold '
	exec {plugs}<>"$KMEMLEAK.d/query"
	echo plug >&"$plugs"
	"$@"
	exec {plugs}>&-
}

# explain ADDRESS: what holds the object, to go with a failure.
explain() {
	echo "Why $1 is not reported:"
	query why "$1" | sed 's/,"frames":.*/}/' || true
}

# assert_report_is ADDRESSES: the report has these, one a line, in this order.
assert_report_is() {
	local reported address
	reported=$(sed -n 's/^unreferenced object.* \(0x[0-9a-f]*\) (size.*/\1/p' "$KMEMLEAK")
	for address in $1; do
		[[ $reported == *"$address"* ]] || explain "$address" >&2
	done
	assert_eq "$reported" "$1" "the report"
}

# The kernel's messages since the test began, or since forget_kernel_log.
kernel_log() {
	dmesg --notime
}

# The runner still looks for warnings in what is forgotten.
forget_kernel_log() {
	dmesg --read-clear >>"$KERNEL_LOG"
}

# logged TEXT: whether kernel_log contains it.
logged() {
	[[ $(kernel_log) == *"$1"* ]]
}
