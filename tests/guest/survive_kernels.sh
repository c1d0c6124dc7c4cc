# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# Kernels whose allocators and page tables are set up in other ways.
#
# kernel: debug
# modules: tests/fixtures/leaker tests/fixtures/survive/strain
# suite: long soak-debug soak-stock
# timeout: 900
# memory: 320M

. tests/lib/survive.sh

# Objects of every kind, old and new, held and lost.
assert_judges_rightly() {
	strain hold 500
	begin
	strain hold_on_node 50 0
	plugged strain leak_on_node 1 0
	scan "$(scaled 0 10)"
	assert_strain_leaks_found
	assert_unharmed
}

# with_kfence STEP [COUNT]: sampling this often all the time would fill KFENCE's pool.
with_kfence() {
	write_to /sys/module/kfence/parameters/sample_interval 4
	strain "$@"
	write_to /sys/module/kfence/parameters/sample_interval 100
}

# boot: survive
test_secret_memory_comes_and_goes_during_scans() {
	local secret
	begin
	"$PROGRAMS/secret" >"$TMP/secret" &
	secret=$!
	eventually 60 test -s "$TMP/secret"
	scan "$(scaled 1 20)"
	assert_unharmed
	kill $secret
}

# append: no5lvl slab_debug=FZP kfence.sample_interval=3000
test_objects_in_kfence_are_judged_and_followed() {
	with_kfence hold_through_kfence
	begin
	with_kfence hold_through_kfence "$(scaled 2 10)"
	with_kfence leak_in_kfence "$(scaled 2 10)"
	assert_strain_leaks_found
	assert_unharmed
}

# append: kfence.sample_interval=3000
test_free_in_kfence_that_no_hook_saw_is_not_reported() {
	use_fixture strain
	load_detector verbose=1
	# A new interval starts when the old one ends. A burst takes in each kind of the step's objects.
	write_to /sys/module/kfence/parameters/sample_interval 4
	pause 3.5
	write_to /sys/module/kfence/parameters/burst 16
	strain make_doomed
	write_to /sys/module/kfence/parameters/burst 0
	write_to /sys/module/kfence/parameters/sample_interval 3000
	strain free_in_bulk_unseen
	grep -A40 'cache=strain_unseen' /sys/kernel/debug/kfence/objects >"$TMP/objects"
	assert_contains "$(<"$TMP/objects")" free_in_bulk
	scan 3
	assert_no_false_report
	assert_unharmed
}

# Fails unless KFENCE took the vmap_area of one of the leaks so far.
leak_an_area() {
	write_to /sys/module/kfence/parameters/burst 16
	pause 0.2
	plugged strain leak_on_node 1 0
	write_to /sys/module/kfence/parameters/burst 0
	awk -v RS='-----+' '/cache=vmap_area/ && /strain_leak_on_node/ && !/freed by/ { found = 1 } END { exit !found }' \
		/sys/kernel/debug/kfence/objects
}

# append: kfence.sample_interval=3000
test_vmalloc_bookkeeping_in_kfence_hides_no_leak() {
	load_detector verbose=1
	use_fixture strain
	write_to /sys/module/kfence/parameters/sample_interval 100
	pause 3
	eventually 60 leak_an_area
	assert_strain_leaks_found
	assert_unharmed
}

# append: no5lvl slab_debug=FZP kfence.sample_interval=3000
test_red_zones_poison_and_4_level_paging_change_no_verdict() {
	assert_eq "$(</sys/kernel/slab/kmalloc-256/red_zone)" 1 "red zones"
	assert_lacks "$(</proc/cpuinfo)" la57
	assert_judges_rightly
}

# append: slab_debug=FZPU
# suite: soak-debug soak-stock
test_full_slab_debugging_changes_no_verdict() {
	assert_eq "$(</sys/kernel/slab/kmalloc-256/store_user)" 1 "owner tracking"
	assert_judges_rightly
}

# append: init_on_alloc=0
# suite: soak-debug soak-stock
test_memory_that_is_not_zeroed_changes_no_verdict() {
	assert_judges_rightly
}

# Under KVM, the host's processor must have it.
# qemu: -cpu max
# suite: soak-debug soak-stock
test_5_level_paging_changes_no_verdict() {
	assert_contains "$(</proc/cpuinfo)" la57
	assert_judges_rightly
}
