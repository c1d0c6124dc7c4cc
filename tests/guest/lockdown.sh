# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# What docs/install.md says of lockdown, which cannot be turned off again.
#
# boot: own

test_lockdown_closes_debugfs_and_leaves_the_log_and_allocinfo() {
	modprobe kmemleak min_age_ms=0
	modprobe kmemleak-test
	mount -t securityfs security /sys/kernel/security
	# Opened in time, this starts the automatic scans without their first minute's wait.
	exec 4>"$KMEMLEAK"
	echo integrity >/sys/kernel/security/lockdown

	assert_fails "Operation not permitted" cat "$KMEMLEAK"
	assert_fails "Operation not permitted" query leaks
	assert_contains "$(</proc/allocinfo)" "[kmemleak_test]"

	set_parameter verbose Y
	echo scan=1 >&4
	exec 4>&-
	eventually 120 logged "unreferenced object"
	rmmod kmemleak-test
	eventually 60 logged "module kmemleak_test left behind"
	assert_fails "Operation not permitted" modprobe kmemleak-test
	assert_contains "$(kernel_log)" "unsigned module loading is restricted"
}
