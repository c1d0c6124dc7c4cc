# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# kmemleak.d/exemptions, and the rules that it starts with.
#
# modules: tests/fixtures/leaker
# boot: leaks

exempt() {
	echo "$*" >"$KMEMLEAK.d/exemptions"
}

test_exemption_covers_its_calls_and_what_they_hold_until_it_is_removed() {
	load_detector
	use_fixture leaker
	plant leak 2
	plant leak_deep
	exempt 'leaker_descend<leaker_leak' 'leaker_leak<vfs_write'
	scan 2
	assert_reported leak

	exempt 'leaker_leak<leaker_desc*'
	assert_contains "$(<"$KMEMLEAK.d/exemptions")" $'\nleaker_leak<leaker_desc*'
	scan
	assert_leaks 2
	assert_leaks 0 leaker_descend

	exempt leaker_leak
	plant adopt
	scan 3
	assert_reported

	exempt -leaker_leak '-leaker_leak<leaker_desc*'
	scan 2
	assert_reported leak child
}

test_backtrace_of_one_frame_is_exempt_if_a_rule_names_it() {
	load_detector depth=1
	use_fixture leaker
	exempt 'kmemdup<leaker_leak'
	plant leak 2
	plant leak_family
	scan 2
	assert_leaks 2 leaker_leak_family
	assert_leaks 2
}

test_bad_exemption_is_refused_and_changes_nothing() {
	local rule before
	load_detector
	before=$(<"$KMEMLEAK.d/exemptions")
	for rule in '*' 'a<' 'good a+0x10' 'a<b<c<d<e<f<g'; do
		assert_fails 'Invalid argument' exempt "$rule"
	done
	assert_fails 'No such file' exempt -absent
	assert_eq "$(<"$KMEMLEAK.d/exemptions")" "$before" exemptions
	assert_contains "$(kernel_log)" 'exemptions: refused "a+0x10": expected up to six'
}

# packages: nfs-kernel-server
# boot: own
test_names_that_nfs_caches_are_exempt() {
	load_detector
	ip link set lo up
	modprobe -a nfsd nfsv4
	mkdir "$TMP"/{served,mounted}
	mount -t tmpfs none "$TMP/served"
	defer umount -l "$TMP/served"
	touch "$TMP"/served/name{1..50}
	mount -t tmpfs none /var/lib/nfs
	touch /var/lib/nfs/{etab,rmtab}
	mount -t nfsd none /proc/fs/nfsd
	exportfs -o fsid=0,no_subtree_check,no_root_squash "127.0.0.1:$TMP/served"
	rpc.mountd --no-nfs-version 3
	rpc.nfsd --no-nfs-version 3 --host 127.0.0.1 1
	mount -t nfs4 127.0.0.1:/ "$TMP/mounted"
	defer umount "$TMP/mounted"
	assert_eq "$(find "$TMP/mounted" -name 'name*' | wc -l)" 50 "names"
	assert_finds_planted_leak

	exempt '-kmemdup_nul<nfs_readdir_*'
	scan 2
	assert_at_least "$(records kmemdup_nul | wc -l)" 25 "names that look lost without the rule"
}
