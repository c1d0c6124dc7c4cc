# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# The verdict on an unloaded module, in the log and from kmemleakctl module.
#
# modules: tests/fixtures/accounting
# tools: yes
# packages: jq
# boot: report

. tests/fixtures/accounting/helpers.sh

test_verdict_splits_unreachable_from_referenced() {
	load_detector
	modprobe acct_shapes
	plugged fixture shapes tree page mapping referenced variable later
	ctl 2 module acct_shapes
	assert_contains "$ERR" 'rmmod acct_shapes'
	rmmod acct_shapes
	eventually 30 logged 'module acct_shapes left behind'
	assert_eq "$(kernel_log | grep 'left behind')" \
		'kmemleak: module acct_shapes left behind 3 unreachable objects (1056 bytes) and 3 still referenced (13312 bytes); see kmemleakctl module acct_shapes'

	# Another module now takes the addresses.
	modprobe acct_load
	ctl 1 module acct-shapes -o "$TMP/left.json"
	assert_json '[.leaks[] | select(.role == "direct") | [.site.symbol, .holds.count]]' '[["make_parent",2]]' "$TMP/left.json"
	assert_json '[.referenced[] | [.site.symbol, .objects[0].kind, .bytes]]' \
		'[["leak_page","pages",8192],["leak_mapping","ioremap",4096],["leave_referenced","slab",1024]]' "$TMP/left.json"
	assert_matches "$OUT" 'acct_shapes.c:[0-9]+ in leak_page'
}

test_clean_modules_say_nothing_and_phram_does() {
	local module clean=(dummy brd loop null_blk vfat acct_ways)
	load_detector
	modprobe -a "${clean[@]}" phram
	fixture ways take
	ip link add test0 type dummy
	dd if=/dev/zero of=/dev/ram0 bs=64k count=4 status=none
	rmmod "${clean[@]}"
	plugged perl -e 'open F, ">/sys/module/phram/parameters/phram"; syswrite F, "p0,x,1"'
	rmmod phram

	for module in "${clean[@]}"; do
		ctl 0 module "$module"
		assert_eq "$OUT$ERR" '' "the verdict on $module"
	done
	ctl 1 module phram
	assert_matches "$OUT" '^Direct leak of 8 bytes in 1 object.*phram_setup'
	eventually 30 logged 'module phram left behind 1 unreachable'
	assert_eq "$(kernel_log | grep -c 'left behind')" 1 verdicts
	ctl 2 module never_loaded
	assert_contains "$ERR" 'has not seen never_loaded'
}
