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
	plugged fixture shapes variable
	ctl 0 report
	assert_eq "$OUT" 'No leaks.'
	plugged fixture shapes plain plain plain tree tree cycle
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
	plugged fixture shapes plain other tree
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
	plugged fixture shapes plain
	ctl 1 report --no-debug-info -o "$TMP/known.json"
	rmmod acct_shapes "$DETECTOR"
	modprobe -a acct_ways acct_load
	start
	[[ $(</sys/module/acct_shapes/sections/.text) != "$address" ]] || fail 'the module did not move'
	plugged fixture shapes plain plain
	ctl 0 report --baseline "$TMP/known.json"
	assert_contains "$OUT" 'In the baseline: 128 bytes in 2 objects. Nothing new.'
	plugged fixture shapes other
	ctl 1 report --baseline "$TMP/known.json"
	assert_contains "$OUT" 'New: 192 bytes in 1 object.'
}

test_suppressions_cover_what_is_held_and_are_counted() {
	start
	plugged fixture shapes tree cached other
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
		(printf %s "$name" >/proc/self/comm && plugged fixture shapes other)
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

# modules: tests/fixtures/annotated
test_declared_object_is_blamed_on_whoever_declared_it() {
	local line
	line=$(awk '/kmemleak_alloc\(note\(role/ { print NR }' tests/fixtures/annotated/steps.c)
	load_detector
	use_fixture annotated
	plant alloc
	ctl 1 report
	assert_matches "$OUT" "allocated  at [^ ]*steps.c:$line in declare \[annotated\]"
	ctl 1 report --wrapper declare
	assert_matches "$OUT" "allocated  at [^ ]*steps.c:[0-9]+ in alloc_in \[annotated\], by declare"
}

test_report_that_outgrows_its_cgroup_is_an_error_and_not_killed() {
	local group=/sys/fs/cgroup/capped
	mountpoint -q /sys/fs/cgroup || { mount -t cgroup2 none /sys/fs/cgroup && defer umount /sys/fs/cgroup; }
	echo +memory >/sys/fs/cgroup/cgroup.subtree_control
	mkdir $group
	defer rmdir $group
	echo 16M >$group/memory.max
	# Its text fits, and its frames do not.
	perl -e 'printf "unreferenced object 0x%x (size 8):\n  backtrace:\n%s", $_ * 8, "    f$_+0x1/0x2\n" x 16 for 1..10000' >"$TMP/large"
	(
		echo $BASHPID >$group/cgroup.procs
		ctl 1 report --no-debug-info tools/tests/data/current.txt
		ctl 2 report --no-debug-info "$TMP/large"
		assert_contains "$ERR" 'out of memory'
	)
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
