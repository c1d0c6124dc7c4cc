# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# kmemleakctl report and why, on a live kernel.
#
# modules: tests/fixtures/accounting
# tools: yes
# packages: jq libxml2-utils
# boot: report

. tests/fixtures/accounting/helpers.sh

start() {
	load_detector
	modprobe acct_shapes
}

test_report_separates_causes_from_what_they_hold() {
	start
	fixture shapes variable
	ctl 0 report
	assert_eq "$OUT" 'No leaks.'
	fixture shapes plain plain plain tree tree cycle
	ctl 1 report -o "$TMP/leaks.json"
	assert_json '[.leaks[] | select(.role == "direct") | [.site.symbol, .count, .bytes, .holds.bytes, .cycle]]' \
		'[["make_parent",2,64,2048,false],["make_parent",1,32,1024,true],["leak_plain",3,192,0,false]]' "$TMP/leaks.json"
	assert_json .summary.indirect '{"bytes":3072,"count":6}' "$TMP/leaks.json"
	assert_matches "$OUT" "at [^ ]*acct_shapes.c:$(line_of 'line: inlined' acct_shapes.c) in inlined_helper \[acct_shapes\]"
	assert_matches "$OUT" "leak_plain\+0x[^ ]+ \[acct_shapes\] +[^ ]*acct_shapes.c:$(line_of 'line: plain' acct_shapes.c)"$'\n'
}

test_text_json_and_kernel_give_the_same_fingerprints() {
	local summary='[.leaks[] | [.fingerprint, .role, .bytes]] | sort' live
	start
	fixture shapes plain other tree
	scan 2
	ctl 1 report --no-scan --no-debug-info -o "$TMP/live.json"
	live=$(jq -c "$summary" "$TMP/live.json")
	assert_json '.summary.new.count' 5 "$TMP/live.json"
	ctl 1 report "$KMEMLEAK" -f json
	assert_json "$summary" "$live"
	ctl 1 report "$TMP/live.json" -f json
	assert_json "$summary" "$live"
}

test_baseline_holds_when_the_module_moves() {
	local address
	start
	address=$(</sys/module/acct_shapes/sections/.text)
	fixture shapes plain
	ctl 1 report --no-debug-info -o "$TMP/known.json"
	rmmod acct_shapes "$DETECTOR"
	modprobe -a acct_ways acct_load
	start
	[[ $(</sys/module/acct_shapes/sections/.text) != "$address" ]] || fail 'the module did not move'
	fixture shapes plain plain
	ctl 0 report --baseline "$TMP/known.json"
	assert_contains "$OUT" 'In the baseline: 128 bytes in 2 objects. Nothing new.'
	fixture shapes other
	ctl 1 report --baseline "$TMP/known.json"
	assert_contains "$OUT" 'New: 192 bytes in 1 object.'
}

test_suppressions_cover_what_is_held_and_are_counted() {
	start
	fixture shapes tree cached other
	printf '%s\n' function:make_parent 'cache:acct_n*' module:ext4 >"$TMP/rules"
	ctl 1 report -s "$TMP/rules" -f json
	assert_json '[.leaks[].site.symbol]' '["leak_other"]'
	assert_json '[.suppressions[] | [.matched.count, .holds.count]]' '[[1,2],[1,0],[0,0]]'
	echo module:acct-shapes >"$TMP/rules"
	ctl 0 report -s "$TMP/rules"
	assert_matches "$OUT" ' 5 +0 +1336  module:acct_shapes'
}

test_task_names_cannot_forge_a_record_or_break_a_format() {
	local name file names=('", pid 1, "' $'\n  backtrace:\n' $'\e[2J\e]0;x\a' '<script>&]]>' 'a;b} 1\x41' $'\xff\xc2\x9bé')
	start
	for name in "${names[@]}"; do
		(printf %s "$name" >/proc/self/comm && fixture shapes other)
	done
	scan 2
	assert_leaks 6
	assert_eq "$(report | grep -c '^  backtrace')" 6 backtraces
	report >"$TMP/debugfs"
	ctl 1 report -v --no-scan -o "$TMP/r.json" -o "$TMP/r.xml" -o "$TMP/r.svg" -o "$TMP/r.prom" -o "$TMP/r.folded" -o "$TMP/r.txt"
	for file in "$TMP"/r.* "$TMP/debugfs"; do
		assert_eq "$(grep -acP '[\x00-\x09\x0b-\x1f\x7f-\x9f]' "$file")" 0 "control characters in $file"
	done
	assert_eq "$(xmllint --xpath 'concat(count(//failure), " ", count(//*[local-name() = "script"]))' "$TMP/r.xml" "$TMP/r.svg")" $'1 0\n0 0'
	assert_eq "$(grep -c '^  object ' "$TMP/r.txt")" 6 'objects in the text'

	local expected='["\", pid 1, \"","\n  backtrace:\n","\u001b[2J\u001b]0;x\u0007","<script>&]]>","a;b} 1\\x41"]'
	assert_json '[.leaks[].objects[].comm][:5]' "$expected" "$TMP/r.json"
	ctl 1 report "$TMP/debugfs" -f json
	assert_json '[.leaks[].objects[].comm][:5]' "$expected"
}

test_why_names_the_root() {
	# Loaded first, the fixture has an object that the detector does not track.
	modprobe acct_shapes
	load_detector
	fixture shapes variable
	ctl 0 why "$(printf '%#x' $(($(noted) + 100)))"
	assert_matches "$OUT" "^$(noted) .*the variable chain_head \[acct_shapes\].* in make_parent .*offset 8 of 0x.*-> $(noted) "
	fixture shapes stack
	ctl 0 why "$(noted)"
	assert_contains "$OUT" 'the stack of task "acct_sleeper"'
	fixture shapes elder
	ctl 0 why "$(noted)" -f json
	assert_json '[.leaked, (.links[] | .holder, .cache, .offset)]' '[false,"cache","acct_node",8]'
}

test_why_lists_the_leaks_that_point_to_a_leak() {
	start
	fixture shapes tree
	ctl 0 why "$(noted)"
	assert_matches "$OUT" 'These leaked objects point to it:.  offset 0 of 0x[0-9a-f]+ \(512 bytes.* in make_child \[acct_shapes\]$'
	fixture shapes other
	ctl 0 why "$(noted)"
	assert_contains "$OUT" 'It is leaked, and no other leak points to it.'
	ctl 2 why 0x1000
	assert_contains "$ERR" 'no tracked object contains 0x1000'
}

in_tree_reports() {
	echo scan >/sys/kernel/debug/kmemleak
	grep -q leak_plain /sys/kernel/debug/kmemleak
}

# kernel: ref
# append: kmemleak=on slab_debug=P
test_report_reads_the_in_tree_detector() {
	modprobe acct_shapes
	fixture shapes plain plain plain plain plain plain plain plain
	pause 5
	eventually 60 in_tree_reports
	ctl 1 report /sys/kernel/debug/kmemleak
	assert_matches "$OUT" "at [^ ]*acct_shapes.c:$(line_of 'line: inlined' acct_shapes.c) in inlined_helper"
	ctl 2 report
	assert_contains "$ERR" 'modprobe kmemleak_rs'
}
