# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# However large a leak is, it is reported within max_metadata, and its totals are right.
#
# modules: tests/fixtures/leaker tests/fixtures/survive/strain
# tools: yes
# packages: jq
# boot: bounds

. tests/lib/survive.sh
. tests/fixtures/accounting/helpers.sh

MIB=$((1 << 20))

# assert_nearly ACTUAL EXPECTED WHAT: stale pointers hide a few of so many leaks. None is invented.
assert_nearly() {
	assert_between "$1" $(($2 - $2 / 500)) "$2" "$3"
}

# counted FUNCTION: the objects that the report lists or counts for that function.
counted() {
	awk -v wanted=" $1+" '
		/^unreferenced object/ { is_wanted = 0 }
		index($0, wanted) { is_wanted = 1; count++ }
		is_wanted && $1 == "..." { count += $3 }
		END { print count + 0 }' "$KMEMLEAK"
}

# total FUNCTION KEY [ROLE]: from the JSON of the last ctl.
total() {
	jq --arg site "$1" --arg role "${3:-}" \
		"[.leaks[] | select(.site.symbol == \$site and (\$role == \"\" or .role == \$role)) | .$2] | add // 0" "$TMP/out"
}

free_kib() {
	local name kib rest
	while read -r name kib rest; do
		[[ $name != MemAvailable: ]] || echo "$kib"
	done </proc/meminfo
}

# Loads the detector with so many MiB, and notes what it holds that has no bearing on objects.
load_within() {
	LIMIT=$(($1 * MIB))
	load_detector max_metadata=$(($1 * 1024)) "${@:2}"
	scan
	FIXED=$(($(statistic metadata_peak_bytes) - $(statistic frame_table_bytes)))
}

assert_stayed_within_the_limit() {
	assert_between "$(statistic metadata_peak_bytes)" 0 $((FIXED + LIMIT + $(statistic frame_table_bytes))) "the most bytes held"
}

# suite: long
# timeout: 900
test_two_million_leaks_are_reported_within_64_mib() {
	local before least now
	load_detector max_metadata=65536
	strain flood 2000000 128
	use_fixture leaker
	plant leak 3
	before=$(free_kib) least=$before
	scan 2 && report >/dev/null && query audit >/dev/null &
	while kill -0 $! 2>/dev/null; do
		now=$(free_kib)
		((now >= least)) || least=$now
		pause 0.1
	done
	wait $!
	note "$(((before - least) / 1024)) MiB for scans and answers, by /proc/meminfo"
	# The records have taken half of the limit.
	assert_between $((before - least)) 0 $((32 * 1024)) "KiB that scans and answers took"
	assert_between "$(statistic metadata_peak_bytes)" 0 $((64 * MIB)) "the most bytes held"
	note "$(($(statistic metadata_peak_bytes) / MIB)) MiB at most in all; $(statistic leaks_unlisted) leaks unlisted"

	assert_nearly "$(counted strain_leak_flood)" 2000000 "leaks in the report"
	assert_nearly $(($(statistic leaks) - 3)) 2000000 "leaks in stats"
	assert_leaks 3 'comm "[a-z]+", pid [1-9].* leaker_leak\+'
	assert_leaks 0 'unknown'
	ctl 1 report
	assert_matches "$OUT" 'Direct leak of 25[56][0-9]{6} bytes in (199[0-9]{4}|2000000) objects'
	assert_contains "$OUT" 'only a sample'
	assert_eq "$(statistic dropped_no_memory)" 0 "objects dropped"
}

test_every_cause_appears_with_its_own_total_and_role() {
	load_within 12
	strain flood_of_two_sizes 60000
	strain flood_of_parents 50000
	strain fill_first_chunk
	strain flood_percpu 30000
	plugged strain flood 5 64
	ctl 1 report --format json
	assert_nearly "$(total strain_leak_flood_of_two_sizes count)" 60000 objects
	assert_nearly "$(total strain_leak_flood_of_two_sizes bytes)" $((30000 * (32 + 512))) bytes
	assert_nearly "$(total strain_leak_flood_of_parents count direct)" 50000 parents
	assert_nearly "$(total strain_leak_flood_child count indirect)" 50000 children
	assert_nearly "$(total strain_leak_flood_percpu count)" 30000 "per-CPU objects"
	assert_eq "$(total strain_leak_flood count)" 5 "objects of the small leak"
	assert_json '[.leaks[].site.symbol | select(startswith("strain_leak_flood") | not)]' '[]'
	assert_leaks 0

	cp "$TMP/out" "$TMP/saved.json"
	ctl 1 report "$TMP/saved.json" --format json
	assert_json .summary "$(jq -c .summary "$TMP/saved.json")"
	assert_at_least "$(query objects | awk -F'"unlisted":' '/"type":"object"/ { count += 1 + $2 } END { print count }')" \
		190005 "live objects"
	assert_stayed_within_the_limit
}

# kernel: stock debug
# tools: no
test_leaks_beyond_the_sample_follow_the_same_rules() {
	load_within 4 min_unref_scans=2
	strain flood 20000 64
	scan 2
	assert_leaks 0
	# An object that changes is in use.
	strain change_flood
	scan 2
	assert_leaks 0
	query audit >/dev/null
	assert_leaks 0
	scan
	assert_nearly "$(counted strain_leak_flood)" 20000 leaks
	assert_at_least "$(statistic leaks_unlisted)" 15000 "leaks beyond the sample"
	logged "$(statistic leaks) new suspected" || fail "the log has another count"

	# A later cause gets its share of a full sample, and an audit changes nothing.
	plugged strain flood_of_two_sizes 100
	scan 3
	report >"$TMP/before"
	query audit >/dev/null
	report | cmp - "$TMP/before"
	assert_between "$(records strain_leak_flood_of_two_sizes | wc -l)" 95 100 "records of the later leak"

	send clear
	assert_eq "$(statistic leaks) $(statistic leaks_unlisted)" "0 0" "leaks after clear"
	strain drain_flood
	strain flood 20000 64
	scan 3
	assert_nearly "$(counted strain_leak_flood)" 20000 "later leaks"
	strain drain_flood
	assert_leaks 0
	assert_stayed_within_the_limit
}

test_leak_that_outgrows_the_records_is_still_reported() {
	load_within 4
	strain flood 400000 32
	scan 2
	assert_at_least "$(statistic dropped_no_memory)" 100000 "objects dropped"
	assert_between "$(counted strain_leak_flood)" 100000 300000 leaks
	assert_stayed_within_the_limit
}

test_structure_too_wide_for_the_queue_is_marked_whole() {
	load_within 8 verbose=1
	strain hold_comb 100000
	assert_unharmed
	assert_eq "$(statistic scans_failed) $(statistic dropped_no_memory)" "0 0" "failed scans and dropped objects"
	# No chain is needed to tell that there is none.
	assert_contains "$(query why "$(addresses leak)")" '"leaked":true'
	assert_stayed_within_the_limit
}

test_suppressed_holder_of_a_sample_does_not_pass_for_a_clean_check() {
	local status=0
	load_within 4
	use_fixture strain
	# Only the table is large. Eleven of its children are leaks of their own.
	echo 'function: __kvmalloc*' >"$TMP/table"
	kmemleakctl check -s "$TMP/table" -- sh -c "echo flood_table >/sys/kernel/debug/strain/run" || status=$?
	assert_between $status 1 2 "the status of check"
	echo 'function: strain_leak_flood_table' >"$TMP/all"
	ctl 0 report -s "$TMP/all"
	assert_contains "$OUT" 'only a sample'
}
