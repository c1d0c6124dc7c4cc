# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# kmemleakctl check, and what each error tells the user to do.
#
# modules: tests/fixtures/accounting tests/fixtures/leaker
# tools: yes
# packages: jq
# boot: check

. tests/fixtures/accounting/helpers.sh

# kernel: stock ref
test_check_loads_the_detector_and_blames_only_the_command() {
	modprobe acct_shapes
	ctl 1 check -- sh -c "echo noise; echo cold other >$SHAPES/run"
	assert_matches "$OUT" '^noise.Direct leak of 192 bytes in 1 object.* in leak_other .*from 1 cause\.$'
	ctl 0 check -- true
	assert_eq "$OUT" 'No leaks.'
	# Starting a command leaves stale pointers to slots of this size, so one leak alone may be missed.
	ctl 1 check -f json -- sh -c "echo noise; for _ in \$(seq 20); do echo plain >$SHAPES/run; done"
	assert_json '[.outcome, .leaks[].site.symbol]' '["leaks","leak_plain"]'
}

test_name_of_a_merged_cache_is_marked_as_shared() {
	load_detector
	use_fixture leaker
	ctl 1 check -o "$TMP/report.json" -- sh -c "echo leak_from_caches >/sys/kernel/debug/leaker/run"
	assert_contains "$OUT" 'bytes, leaker_first [shared], task'
	assert_contains "$OUT" 'bytes, leaker_alone, task'
	assert_json '[.leaks[].objects[] | [.cache, .cache_shared]] | sort' \
		'[["leaker_alone",null],["leaker_first",true]]' "$TMP/report.json"
	assert_contains "$(kmemleakctl report "$TMP/report.json" || true)" 'leaker_first [shared]'
}

test_check_waits_for_deferred_frees() {
	load_detector
	modprobe acct_shapes
	ctl 1 check -f json -- sh -c "for shape in other variable later; do echo cold \$shape >$SHAPES/run; done"
	assert_json '[.leaks[].site.symbol]' '["leak_other"]'
}

# cycle SHAPE...: the command that loads acct_shapes, makes those, and unloads it.
cycle() {
	echo "modprobe acct_shapes; for shape in $*; do echo cold \$shape >$SHAPES/run; done; rmmod acct_shapes"
}

# kernel: stock debug
test_check_fails_for_what_a_module_left_behind_at_any_unloading() {
	load_detector
	ctl 1 check -o "$TMP/left.json" -- sh -c "$(cycle page referenced); $(cycle mapping); modprobe acct_shapes"
	assert_json '[.leaks, [.referenced[] | [.site.symbol, .objects[0].kind, .bytes]]]' \
		'[[],[["leak_page","pages",8192],["leak_mapping","ioremap",4096],["leave_referenced","slab",1024]]]' "$TMP/left.json"
	assert_matches "$OUT" 'An unloaded module left memory behind\. Still referenced: 13312 bytes in 3 objects\.$'

	rmmod acct_shapes
	ctl 0 check --baseline "$TMP/left.json" -- sh -c "$(cycle page)"
	ctl 1 check -f json -- sh -c "$(cycle other page)"
	assert_json '[.leaks[].site.symbol, .referenced[].site.symbol, .summary.new.count]' '["leak_other","leak_page",2]'
}

test_check_says_that_it_sees_no_pages_while_accounting_is_off() {
	load_detector
	echo 0 >/proc/sys/vm/mem_profiling
	ctl 1 check -f json -- sh -c "$(cycle page referenced)"
	assert_json '[.referenced[].site.symbol]' '["leave_referenced"]'
	assert_contains "$ERR" 'accounting is off'
}

test_mapping_that_went_unseen_is_not_left_behind() {
	local status=0
	load_detector
	kmemleakctl check -f json -- sh -c "$(cycle unmapped)" >"$TMP/out" || status=$?
	assert_json '.summary.new.count' 0
	# Some kernels count the hook that they skipped, and then it cannot tell.
	assert_eq $status $(($(statistic missed_frees) ? 2 : 0)) status
	ctl 0 module acct_shapes
	assert_contains "$(query objects)" '"symbol":"unmap_unseen"'
	ctl 1 check -f json -- sh -c "$(cycle mapping)"
	assert_json '[.referenced[].site.symbol]' '["leak_mapping"]'
}

test_check_passes_what_a_loaded_module_holds_or_the_kernel_will_free() {
	load_detector
	sh -c "$(cycle page)"
	ctl 0 check -- sh -c "$(cycle variable later timer); modprobe acct_shapes; echo variable >$SHAPES/run"
	assert_eq "$OUT" 'No leaks.'
}

test_failed_command_is_status_2_and_its_leaks_are_shown() {
	modprobe acct_shapes
	ctl 2 check -o "$TMP/r.xml" -- sh -c "echo cold other >$SHAPES/run; exit 3"
	assert_contains "$OUT" leak_other
	assert_contains "$ERR" 'sh failed (exit status: 3)'
	assert_contains "$(<"$TMP/r.xml")" 'failures="1" errors="1"'
	ctl 2 check -- ./no-such-test
	assert_contains "$ERR" 'cannot run ./no-such-test'
}

test_blind_detector_cannot_pass() {
	load_detector
	ctl 0 check -- true
	ctl 2 check -- sh -c "echo 1000000 >$PARAMETERS/min_size"
	assert_contains "$ERR" 'missed a canary leak, which it did not track'
	ctl 2 check -- touch "$TMP/ran"
	assert_contains "$ERR" 'min_size=1000000'
	[[ ! -e $TMP/ran ]] || fail 'the command ran with nobody watching'
	set_parameter min_size 0
	ctl 2 check -- sh -c "echo off >$KMEMLEAK"
	assert_contains "$ERR" 'the detector is off'
}

test_check_says_what_hid_the_canary_and_blames_no_lost_event() {
	load_detector
	use_fixture leaker
	step snoop 1 1
	defer step snoop 1 0
	ctl 2 check -- true
	assert_matches "$ERR" 'missed a canary leak, as its address is in the variable snooped[^ ]* \[leaker\]'
	assert_lacks "$OUT$ERR" 'events'
	assert_lacks "$OUT$ERR" 'Some'
}

test_checks_at_the_same_time_ignore_each_others_canaries() {
	local job jobs=()
	load_detector
	modprobe acct_shapes
	for job in 1 2 3; do
		kmemleakctl check -- sleep 1 &
		jobs+=($!)
	done
	for job in "${jobs[@]}"; do
		wait "$job"
	done
	fixture shapes other
	ctl 1 report -f json
	assert_json '.summary.new.count' 1
}

# shellcheck disable=SC2016 # the messages have backquotes
test_errors_say_what_to_do() {
	ctl 2 report
	assert_contains "$ERR" 'not loaded; run `modprobe kmemleak`'
	load_detector
	modprobe acct_shapes
	assert_fails 'run this with sudo' setpriv --reuid=65534 --clear-groups kmemleakctl allocinfo
	assert_fails 'mount -t debugfs none /sys/kernel/debug' unshare --mount sh -c 'umount -l /sys/kernel/debug; kmemleakctl top'
	fixture shapes other
	scan 2
	send off
	ctl 2 growth
	assert_contains "$ERR" 'rmmod kmemleak && modprobe kmemleak'
	ctl 2 report
	assert_contains "$ERR" 'the detector is off'
	assert_contains "$OUT" leak_other
}

# boot: own
test_lockdown_is_named() {
	load_detector
	ctl 0 allocinfo --by module
	mount -t securityfs none /sys/kernel/security
	echo integrity >/sys/kernel/security/lockdown
	ctl 2 allocinfo
	assert_contains "$ERR" 'kernel lockdown'
}
