# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# Pages are counted however they were allocated and wherever they move, or else the totals say so.
#
# modules: tests/fixtures/accounting

. tests/fixtures/accounting/helpers.sh

vmstat() {
	awk -v name="$1" '$1 == name { print $2 }' /proc/vmstat
}

# append: numa=fake=2
test_migrated_pages_stay_with_their_owner() {
	local before moved
	load_detector
	dd if=/dev/zero of="$TMP/file" bs=1M count=8 status=none
	before=$(bytes_through shmem_write_begin pages) moved=$(vmstat pgmigrate_success)
	assert_between "$before" $((8 << 20)) $((9 << 20)) 'bytes of the file'
	# Maps the file, and calls migrate_pages(2) from node 0 to node 1 and back.
	perl -e 'open F, "<", $ARGV[0]; syscall(9, 0, 8 << 20, 1, 0x8001, fileno(F), 0);
		@nodes = map { pack "Q", $_ } 1, 2; syscall(256, 0, 64, $nodes[$_], $nodes[1 - $_]) for 0, 1' "$TMP/file"
	assert_at_least $(($(vmstat pgmigrate_success) - moved)) 2048 'pages migrated'
	assert_eq "$(bytes_through shmem_write_begin pages)" "$before" 'bytes after migration'
	rm "$TMP/file"
	# The last few pages wait in per-CPU batches until something drains those.
	echo 1 >/proc/sys/vm/compact_memory
	assert_eq "$(bytes_through shmem_write_begin pages)" $((before - (8 << 20))) 'bytes after removal'
}

# Another process's memory lies between zram's pages, and goes.
fill_zram() {
	perl -e 'use Fcntl; sysopen(Z, "/dev/zram0", O_WRONLY | O_SYNC) && open(R, "<", "/dev/urandom") or die;
		for (1 .. 400) {
			read(R, $noise, 2000); syswrite(Z, ($noise . "\0" x 2096) x 16) or die;
			push @other, "x" x 100000;
		}
		close(Z) or die'
}

assert_zram_is_counted() {
	local held
	read -r _ _ held _ </sys/block/zram0/mm_stat
	assert_at_least "$held" $((10 << 20)) 'bytes that zram holds'
	assert_eq "$(bytes_through zs_malloc pages)" "$held" "bytes of zram $1"
}

# KASLR could put the kernel in the blocks that are to go offline.
# append: movablecore=384M nokaslr
test_pages_that_a_driver_moves_stay_with_their_owner() {
	local moved block
	load_detector
	modprobe zram
	defer rmmod zram
	echo 64M >/sys/block/zram0/disksize
	fill_zram
	assert_zram_is_counted 'as written'

	moved=$(vmstat pgmigrate_success)
	echo 1 >/proc/sys/vm/compact_memory
	moved=$(($(vmstat pgmigrate_success) - moved))
	note "$moved pages compacted"
	assert_at_least $moved 1000 'pages compacted'
	assert_zram_is_counted 'after compaction'

	moved=$(vmstat pgmigrate_success)
	for block in /sys/devices/system/memory/memory*; do
		if [[ $(<"$block/valid_zones") == Movable ]] && echo offline >"$block/state"; then
			echo online >"$block/state"
		fi
	done
	moved=$(($(vmstat pgmigrate_success) - moved))
	note "$moved pages moved out"
	assert_at_least $moved 2500 'pages moved out'
	assert_zram_is_counted 'after its memory went offline'
	assert_lacks "$(</proc/allocinfo)" accurate:no
	echo 1 >/sys/block/zram0/reset
	assert_eq "$(bytes_through zs_malloc pages)" 0 'bytes of an empty zram'
}

# Without CMA it takes a gigabyte that neither the kernel's image nor its data is in. There are two, if the image is in neither.
# memory: 6G
# append: hugetlb_cma=1G nokaslr
# qemu: -cpu max
test_gigantic_pages_are_counted() {
	local count=/sys/kernel/mm/hugepages/hugepages-1048576kB/nr_hugepages
	load_detector
	echo 1 >$count
	assert_eq "$(<$count)" 1 'gigantic pages'
	assert_eq "$(bytes_through 'alloc_contig[a-z_]*' pages)" $((1 << 30)) 'their bytes'
	assert_matches "$(sort -rn /proc/allocinfo | head -n1)" '^ *1073741824 +1 .*func:[a-z_]*(huge|gigantic)'
	echo 0 >$count
	assert_eq "$(bytes_through 'alloc_contig[a-z_]*' pages)" 0 'bytes after they are freed'
}

# tools: yes
# boot: check
test_allocation_that_cannot_be_counted_makes_the_totals_say_so() {
	load_detector
	modprobe acct_shapes
	assert_lacks "$(</proc/allocinfo)" accurate:no
	ctl 0 check -- sh -c "echo uncountable >$SHAPES/run"
	assert_contains "$ERR" 'uncounted rose by 1'
	assert_eq "$(statistic uncounted)" 1 'allocations that were not counted'
	assert_contains "$(</proc/allocinfo)" accurate:no
}
