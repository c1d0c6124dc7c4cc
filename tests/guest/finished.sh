# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# An object that waits to be reused or freed is no leak, and hides none.
#
# modules: tests/fixtures/carrier
# boot: finished

# leave_addresses_in_spares step|plant
leave_addresses_in_spares() {
	taskset -p -c 1 $BASHPID
	"$1" behind_spare_skbs
	"$1" behind_spare_bios
	"$1" behind_reserved_bios
}

test_spare_skbs_and_bios_hide_nothing_and_a_reused_bio_holds() {
	load_detector
	use_fixture carrier
	leave_addresses_in_spares plant
	step in_reused_bio
	scan 2
	assert_reported leak
}

test_spares_that_are_older_than_the_detector_hide_nothing() {
	use_fixture carrier
	leave_addresses_in_spares step
	rmmod carrier
	load_detector
	use_fixture carrier
	leave_addresses_in_spares plant
	scan 2
	assert_reported leak
}

test_bio_that_is_reused_in_mid_scan_holds() {
	load_detector
	use_fixture carrier
	taskset -p -c 1 $BASHPID
	plant in_bio_reused_in_mid_scan
	assert_contains "$(query "why $(addresses live)")" '"leaked":false'
	scan 2
	assert_reported leak
}

test_idle_request_does_not_hold_the_last_bio_that_it_carried() {
	load_detector
	use_fixture carrier
	plant behind_idle_requests
	scan 2
	assert_reported leak
}

has_leaks() {
	(($(addresses leak | wc -l) == $1))
}

end_namespaces() {
	# unshare(CLONE_NEWNET). They end together.
	perl -e 'for (1 .. 20) { syscall(272, 0x40000000) == 0 or die $!; open($open[$_], "<", "/proc/self/ns/net") or die }'
	eventually 60 has_leaks 20
}

test_network_namespaces_that_have_ended_hide_nothing() {
	load_detector
	use_fixture carrier
	step watch_namespaces 1 1
	plugged end_namespaces
	# This waits for the rest of their ending.
	step watch_namespaces 1 0
	query audit >/dev/null
	scan 2
	assert_reported leak
}
