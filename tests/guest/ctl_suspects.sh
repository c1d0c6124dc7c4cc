# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# Suspects: objects that were lost before the detector was loaded, and lost pages.
#
# modules: tests/fixtures/lost
# tools: yes
# packages: jq libxml2-utils
# boot: suspects

. tests/fixtures/accounting/helpers.sh

# assert_suspected FILTER LOW HIGH: the number in the groups that jq's filter picks.
assert_suspected() {
	assert_between "$(jq "[.suspected[] | select($1) | .count] | add // 0" "$TMP/out")" "$2" "$3" "suspects with $1"
}

test_older_leaks_are_grouped_and_described() {
	use_fixture lost
	step lose_note 100000
	step lose_widget 1000
	step lose_ring 100
	step lose_area 100
	load_detector
	step lose_note 20
	ctl 1 report --older -o "$TMP/r.json" -o "$TMP/r.xml" -o "$TMP/r.prom" -o "$TMP/r.folded"
	cp "$TMP/r.json" "$TMP/out"
	local notes='.cache == "kmalloc-64" and .likeness == "text"' widgets='.symbols[0].target.symbol == "lost_widget_ops"'
	assert_suspected "$notes" 98000 100005
	assert_json "[.suspected[] | select($notes) | .newer[0].site.symbol]" '["lose_note"]'
	assert_suspected "$widgets" 960 1000
	assert_json "(.suspected[] | select($widgets)) as \$cause | [.suspected[] | select(.held_by == \$cause.fingerprint) |
		[.cache, .count >= 940, .count - \$cause.holds.count < 10]]" '[["kmalloc-1k",true,true]]'
	assert_suspected '.cache == "kmalloc-512"' 320 405
	assert_suspected '.kind == "vmalloc" and .frames[0].symbol == "lose_area"' 90 100
	assert_json '.suspected | length' 5

	assert_matches "$OUT" "has the text \"status .*newer leaks from [^ ]*objects.c:[0-9]+ in "
	assert_contains "$OUT" 'at offset 16, points to lost_widget_ops [lost]'
	assert_eq "$(xmllint --xpath 'count(//failure[@type = "suspected"])' "$TMP/r.xml")" 5 'failures in JUnit'
	assert_eq "$(grep -c '^kmemleak_suspected_bytes' "$TMP/r.prom") $(grep -c '^(suspected);' "$TMP/r.folded")" '5 5'

	# They never enter the report.
	scan 2
	assert_between "$(records | wc -l)" 15 20 'records'
	ctl 1 report -f json
	assert_json 'has("suspected")' false
}

test_new_objects_that_are_kept_are_not_shown_as_newer_leaks() {
	use_fixture lost
	step lose_ring 100
	load_detector
	until [[ -e $TMP/stop ]]; do
		step keep_in_chain 1 512
		pause 0.02
	done &
	ctl 1 report --older --no-debug-info -f json
	: >"$TMP/stop"
	wait $!
	assert_json '[.suspected[] | [.cache, .newer]]' '[["kmalloc-512",null]]'
}

test_older_objects_that_are_kept_are_no_suspects() {
	use_fixture lost
	step keep_in_chain 20000
	step keep_in_area
	step keep_in_scatterlist
	load_detector
	ctl 0 report --older -f json
	assert_json '[.suspected, .census.unexamined]' '[[],0]'
	assert_between "$(jq .census.noise.count "$TMP/out")" 0 100 'objects below the floor'
}

test_suspects_can_be_saved_suppressed_and_known() {
	use_fixture lost
	step lose_widget 1000
	load_detector
	step lose_page 2000
	ctl 1 report --older --pages --no-debug-info -o "$TMP/r.json"
	assert_contains "$OUT" 'No proven leaks. Suspected: '
	ctl 1 report "$TMP/r.json" --no-debug-info -f json
	assert_json .suspected "$(jq -c .suspected "$TMP/r.json")"
	ctl 0 report --older --pages --no-debug-info --baseline "$TMP/r.json"
	assert_contains "$OUT" 'No new suspects.'
	echo module:lost >"$TMP/rules"
	ctl 0 report "$TMP/r.json" -s "$TMP/rules" -f json
	assert_json '[.suspected, .census.suppressed.count > 2000]' '[[],true]'
	ctl 2 report --older "$TMP/r.json"
}

test_census_keeps_within_max_metadata_and_says_what_it_left_out() {
	use_fixture lost
	step keep_in_chain 250000 192
	load_detector max_metadata=64
	ctl 2 report --older
	assert_matches "$ERR" 'cannot tell: the detector had no room to examine [0-9]+ bytes for suspects; raise max_metadata'
}

test_lost_pages_are_grouped_by_who_asked_for_them() {
	load_detector
	use_fixture lost
	step lose_page 10000
	step lose_from_pool 5000 0
	step lose_from_pool 5000 1
	step lose_fragment 1600
	step lose_user_pages 4 256
	ctl 1 report --pages -f json
	assert_suspected '.site.symbol == "lose_page"' 9800 10000
	assert_suspected '.site.symbol == "lose_from_pool"' 9800 10000
	assert_suspected '.site.symbol == "lose_fragment"' 80 101
	assert_suspected 'any(.frames[]; .symbol == "lose_user_pages")' 900 1024
	assert_json '[.suspected[] | select(any(.frames[]; .module == "lost") | not)]' '[]'
	assert_json .leaks '[]'
	read_rows lost
	assert_at_least "${ROWS[lose_from_pool]% *}" $((10000 * 4096)) 'bytes charged to the driver'
}

# kernel: stock debug
test_pages_that_are_known_in_any_way_are_no_suspects() {
	local way
	load_detector
	use_fixture lost
	for way in descriptor link address frame short_frame entry short_entry value mapping first_of_split; do
		step "keep_by_$way" 200
	done
	step keep_in_tree 200
	step keep_in_joined_list
	step lose_page 500 2
	ctl 1 report --pages --no-debug-info -f json
	assert_json '[.suspected[].site.symbol]' '["lose_page"]'
}

test_check_fails_on_the_pages_that_its_command_lost() {
	load_detector
	use_fixture lost
	step lose_from_pool 100 0
	ctl 0 check --pages -- sh -c "echo keep_by_frame 100 >/sys/kernel/debug/lost/run"
	ctl 1 check --pages -f json -- sh -c "echo lose_page 2000 >/sys/kernel/debug/lost/run"
	assert_json '[.suspected[].site.symbol]' '["lose_page"]'
	sysctl -q vm.mem_profiling=0
	ctl 2 check --pages -- true
	assert_contains "$ERR" 'pages are not tracked while accounting is off'
}
