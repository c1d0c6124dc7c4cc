# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# No false report in or after real work. Objects of any age are judged, which is harsher than the default.
#
# memory: 2G
# packages: e2fsprogs xfsprogs btrfs-progs nftables bpftool stress-ng
# modules: tests/fixtures/leaker
# tools: yes
# boot: own
# timeout: 900

. tests/lib/workloads.sh

# A record that comes and goes between two reads still shows in the log.
assert_nothing_reported() {
	kernel_log | grep -A30 -m10 'unreferenced object' >&2 && fail "false reports $1"
	assert_leaks 0
}

assert_no_suspects() {
	kmemleakctl -q report --older --pages --no-debug-info -v >"$TMP/suspects" ||
		fail "suspects $1:"$'\n'"$(head -n 200 "$TMP/suspects")"
	note "$1: $(grep -o 'MiB): .*' "$TMP/suspects" | tr -d . | cut -d ' ' -f 2-) below the noise floor"
}

# repeat_work SECONDS NAME...: at least one round.
repeat_work() {
	local deadline=$((SECONDS + $1))
	workloads work "${@:2}"
	while ((SECONDS < deadline)); do
		workloads work "${@:2}"
	done
}

# scan_until_done PID: the process succeeds, and at least three scans start while it runs.
scan_until_done() {
	local scans=0
	while kill -0 "$1" 2>/dev/null; do
		scan
		scans=$((scans + 1))
		((scans != 3)) || assert_no_suspects "during the work"
		pause 1
	done
	wait "$1"
	assert_at_least $scans 3 "scans during the work"
	assert_nothing_reported "during the work"
}

finish() {
	scan 2
	assert_nothing_reported "after the work"
	assert_no_suspects "after the work"
	echo 3 >/proc/sys/vm/drop_caches
	workloads stop "$@"
	scan 3
	assert_nothing_reported "after taking everything down"
	assert_finds_planted_leak
	note "$(statistic scans) scans"
}

# loaded_before SECONDS NAME...
loaded_before() {
	load_detector verbose=1 check_unwinder=1
	{
		workloads start "${@:2}"
		repeat_work "$@"
	} &
	scan_until_done $!
	finish "${@:2}"
	assert_unwinders_agree
}

# loaded_in_the_middle SECONDS NAME...
loaded_in_the_middle() {
	workloads start "${@:2}"
	repeat_work "$@" &
	pause 1
	load_detector verbose=1
	scan_until_done $!
	finish "${@:2}"
}

# These two share a boot, since the file systems' modules are slow to load.
# boot: workloads
test_no_false_report_when_loaded_in_the_middle_of_the_work() {
	loaded_in_the_middle 0 "${WORKLOADS[@]}"
}

# boot: workloads
test_no_false_report_when_loaded_before_the_work() {
	loaded_before 0 "${WORKLOADS[@]}"
}

# suite: long
test_no_false_report_in_5_minutes_of_work() {
	loaded_before 300 "${WORKLOADS[@]}"
}

# suite: long
test_no_false_report_when_loaded_while_all_workloads_run_at_once() {
	local name workers=()
	workloads start "${WORKLOADS[@]}"
	{
		for name in "${WORKLOADS[@]}"; do
			repeat_work 180 "$name" &
			workers+=($!)
		done
		for name in "${workers[@]}"; do wait "$name"; done
	} &
	pause 30
	load_detector verbose=1
	scan_until_done $!
	finish "${WORKLOADS[@]}"
}

# suite: long
# append: init_on_alloc=0
test_no_false_report_when_new_objects_are_not_zeroed() {
	loaded_in_the_middle 60 "${WORKLOADS[@]}"
}

many_stressors_work() {
	stress --sequential 1 --timeout 2 --with "$(printf %s, access aio af-alg chattr chmod clone dentry dir \
		dnotify dup epoll eventfd fallocate fanotify fcntl fifo file-ioctl flock fork futex handle inotify io-uring \
		key lease link lockf lockofd madvise memfd mknod mlock mmap mq mremap msg netlink-proc open pidfd \
		pipe poll pthread pty rename seal seccomp sem-sysv sendfile shm shm-sysv sigfd sigq sockpair splice \
		symlink tee timer timerfd unshare userfaultfd vfork vm-splice)xattr"
}

# suite: long
test_no_false_report_under_many_stressors() {
	loaded_before 0 many_stressors
}
