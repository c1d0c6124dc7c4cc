# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# Mixed work for 30 minutes, or for SOAK_MINUTES if the kernel's command line has that.
#
# modules: tests/fixtures/leaker tests/fixtures/survive/strain
# packages: e2fsprogs xfsprogs btrfs-progs nftables bpftool stress-ng
# memory: 2G
# suite: soak-debug soak-stock
# timeout: 7200
# boot: own

. tests/lib/survive.sh
. tests/lib/workloads.sh

# The debug kernel has the drivers for no others.
[[ $TEST_KERNEL == stock ]] || WORKLOADS=(tmpfs sockets forks)

# A round leaves nothing behind, so the kernel holds much the same after each.
do_round() {
	local TMP=$TMP/round
	mkdir "$TMP"
	workloads start "${WORKLOADS[@]}"
	workloads work "${WORKLOADS[@]}"
	workloads stop "${WORKLOADS[@]}"
	rm -r "$TMP"
	modprobe leaker
	rmmod leaker
	echo 3 >/proc/sys/vm/drop_caches
}

# least NUMBER...
least() {
	printf '%s\n' "$@" | sort -n | sed -n 1p
}

test_metadata_stays_flat_through_mixed_work() {
	local deadline=$((SECONDS + ${SOAK_MINUTES:-30} * 60)) samples=() third middle last
	begin
	send scan=5
	while ((SECONDS < deadline || ${#samples[@]} < 3)); do
		do_round >/dev/null
		query usage >/dev/null
		cat /proc/allocinfo >/dev/null
		samples+=($(($(statistic metadata_bytes) / 1024)))
		echo "$SECONDS s: ${samples[-1]} KiB, $(statistic objects) objects, $(statistic stacks) stacks," \
			"$(awk '$1 == "Slab:" { print $2 }' /proc/meminfo) KiB of slabs"
		assert_no_false_report
		forget_kernel_log
	done
	send scan=off

	# The first third warms the tables up. The least of a third leaves out a running scan's lists.
	third=$((${#samples[@]} / 3))
	middle=$(least "${samples[@]:third:third}") last=$(least "${samples[@]: -third}")
	note "${#samples[@]} rounds, $(statistic scans) scans; KiB of metadata: $middle in the middle third, $last in the last"
	assert_between "$last" 1 $((middle * 110 / 100)) "KiB of metadata in the last third"
	assert_eq "$(statistic dropped_no_memory) $(statistic dropped_stack_table) $(statistic missed_frees)" "0 0 0" losses
	assert_unharmed
}
