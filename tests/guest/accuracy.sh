# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# The ground-truth fixture, which cannot be unloaded. `make accuracy` gives the full table.
#
# long-kernel: debug
# modules: tests/fixtures/truth
# boot: own
# memory: 1G
# timeout: 600

# One example from each shape that went wrong.
show_causes() {
	local kind shape address
	sort -u -k1,2 "$TMP/details" | sed -n 1,20p | while read -r kind shape address; do
		echo "$kind in $shape:"
		if [[ $kind == missed ]]; then explain "$address"; else records "$address"; fi
	done
}

test_98_percent_of_leaks_are_found_by_the_second_scan_and_nothing_else() {
	local leaks found wrong
	: >"$TMP/details"
	tests/lib/score-truth "$DETECTOR" "$TMP/details" >"$TMP/score"
	awk '$2 != $3 || $5 { print $1 ": found " $3 " of " $2 ", false " $5 }' "$TMP/score"
	read -r leaks found wrong < <(awk '{ l += $2; f += $3; w += $5 } END { print l, f, w }' "$TMP/score")
	note "found $found of $leaks leaks, $wrong false"
	if [[ $TEST_VERBOSE ]] || ((wrong > 0 || found * 100 < leaks * 98)); then
		show_causes
	fi
	assert_at_least "$leaks" 5000 "leaks planted"
	assert_eq "$wrong" 0 "false reports"
	assert_at_least $((found * 100)) $((leaks * 98)) "100 times the leaks found"
}
