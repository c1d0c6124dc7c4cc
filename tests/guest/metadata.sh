# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# The memory of records that have gone is used again.
#
# modules: tests/fixtures/survive/strain

# hold_on CPU COUNT: each 128 of these objects fill a page, whose records take 2 KiB.
hold_on() {
	taskset -pc "$1" $BASHPID >/dev/null
	step hold "$2" 32
}

test_one_cpu_does_not_keep_free_records_from_another() {
	local before
	load_detector pool_size=8
	use_fixture strain
	hold_on 0 300000
	step thin_out
	# Time for the worker to gather the holes, about 2 MiB. Then CPU 0 is the first to want one.
	pause 3
	hold_on 0 10000
	before=$(bytes_beside_the_frame_table)
	hold_on 1 100000
	assert_between "$(bytes_beside_the_frame_table)" 0 $((before + 400 * 1024)) "bytes of metadata"
	assert_at_least "$(statistic objects)" 200000 "objects recorded"
	assert_eq "$(statistic dropped_no_memory)" 0 "objects dropped"
}
