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

WATCHES=('objects stack=kmem_cache_alloc_noprof<alloc_pid offset=0' 'netdev lo'
	'objects stack=kmem_cache_alloc_noprof<alloc_pid offset=0 reads=1')

some_objects() {
	query samples 1 min_age_ms=1000 | grep '"type":"object","kind":"slab"' | cut -d '"' -f 12 | shuf -n 12 | xargs
}

# search NUMBER: one of the searches that go beyond a scan. None may find a lost page.
search() {
	case $(($1 % 3)) in
	0) query pages >"$TMP/answer" ;;
	1) query older >"$TMP/answer" ;;
	2) query holders "$(some_objects)" >"$TMP/answer" ;;
	esac
	assert_lacks "$(sed -n '/"suspects"/p' "$TMP/answer")" '"kind":"pages"'
}

# watched_round NUMBER: a round, under watchpoints and beside a search.
watched_round() {
	local file searcher
	exec {file}<>"$KMEMLEAK.d/refs"
	echo "${WATCHES[$1 % 3]}" >&"$file"
	# New routes take new references to their device.
	echo 1 >/proc/sys/net/ipv4/route/flush
	search $(($1 + $1 / 3)) &
	searcher=$!
	do_round >/dev/null
	wait $searcher
	echo stop >&"$file"
	assert_at_least "$(grep -c '"type":"write"' <&"$file")" 1 "writes seen by ${WATCHES[$1 % 3]}"
	exec {file}>&-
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
		watched_round ${#samples[@]}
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
