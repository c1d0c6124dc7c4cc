# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# Loading, unloading and turning off while everything else goes on. See docs/robustness.md.
#
# kernel: debug
# modules: tests/fixtures/leaker tests/fixtures/survive/strain
# suite: long soak-debug soak-stock
# timeout: 900
# memory: 320M
# boot: survive

. tests/lib/survive.sh

# KiB in vmalloc areas and in kmalloc objects. Shrinking a cache empties KASAN's quarantine of it.
# The churn is stopped first, since it would fill the quarantine again meanwhile.
kernel_kib() {
	local cache
	strain stop_churn
	echo 2 >/proc/sys/vm/drop_caches
	for cache in /sys/kernel/slab/kmalloc-{[0-9]*[0-9],?k}; do
		echo 1 >"$cache/shrink"
	done
	awk '/^kmalloc-[0-9]/ { bytes += $2 * $4 } /^VmallocUsed:/ { bytes += $2 * 1024 }
		END { print int(bytes / 1024) }' /proc/slabinfo /proc/meminfo
}

# KiB of those that describe chunks of per-CPU memory: a MiB for each. Their allocator keeps one
# chunk that has emptied, so its objects are counted instead.
percpu_chunks_kib() {
	awk '$3 ~ /^pcpu_create_chunk/ && $4 ~ /^pages=/ { pages += substr($4, 7) } END { print pages * 4 }' /proc/vmallocinfo
}

# Sets PERCPU. It makes no subshell, which would have per-CPU objects of its own.
count_percpu() {
	strain count_percpu
	read -r PERCPU </sys/module/strain/parameters/result
	PERCPU=$((PERCPU))
}

unload_at_once() {
	rmmod "$DETECTOR"
}

# The thread scans as soon as it starts again.
unload_in_mid_scan() {
	send scan=on
	pause "0.$((RANDOM % 3))$((RANDOM % 10))"
	rmmod "$DETECTOR"
}

# A file in debugfs keeps the module loaded. One in /proc does not, and is closed under its reader.
unload_with_files_open() {
	local report query allocinfo
	exec {report}<"$KMEMLEAK" {query}<>"$KMEMLEAK.d/query" {allocinfo}</proc/allocinfo
	echo canary >&"$query"
	read -r -u "$allocinfo"
	assert_fails 'in use' rmmod "$DETECTOR"
	exec {report}<&- {query}<&-
	while read -r _ </proc/allocinfo; do :; done 2>/dev/null &
	rmmod "$DETECTOR"
	wait $!
	assert_fails 'Input/output error' cat <&"$allocinfo"
	exec {allocinfo}<&-
}

unload_when_off() {
	send scan=on
	send off
	rmmod "$DETECTOR"
}

# cycle COUNT
cycle() {
	local turn ways=(unload_in_mid_scan unload_with_files_open unload_when_off unload_at_once)
	for ((turn = 0; turn < $1; turn++)); do
		load_detector verbose=1
		"${ways[turn % ${#ways[@]}]}"
	done
}

# timeout: 3600
# suite: default soak-debug soak-stock
test_loading_and_unloading_under_load_gives_all_memory_back() {
	local before grown chunks_before chunks cycles
	cycles=$(scaled 4 200)
	begin
	assert_at_least "$(measure count_private_pages)" 256 "the detector's pages"
	rmmod "$DETECTOR"
	before=$(kernel_kib)
	chunks_before=$(percpu_chunks_kib)
	strain watch_percpu
	strain start_churn
	cycle "$cycles"
	assert_no_private_pages
	grown=$(($(kernel_kib) - before))
	chunks=$(($(percpu_chunks_kib) - chunks_before))
	count_percpu
	note "$cycles cycles: kmalloc and vmalloc grew by $grown KiB, $chunks of them for per-CPU chunks; per-CPU objects by $PERCPU"
	# Per-CPU caches of objects and of stacks count as used.
	((grown - chunks < 1024)) || fail "the kernel's memory grew by $((grown - chunks)) KiB"
	((chunks < 2048)) || fail "more than one per-CPU chunk is left: $chunks KiB"
	((PERCPU <= 0)) || fail "$PERCPU per-CPU objects are left"

	load_detector verbose=1
	count_percpu
	assert_at_least "$PERCPU" 1 "per-CPU objects with the detector's"
	strain start_churn
	assert_unharmed
}

keep_leaking() {
	use_fixture leaker
	while :; do
		step leak 3
		pause 4
		step free_leaks
	done
}

# suite: default soak-debug soak-stock
test_readers_writers_and_signals_race_without_harm() {
	local leaker role successes
	begin
	keep_leaking &
	leaker=$!
	"$PROGRAMS/race" "$DETECTOR" "$(scaled 8 120)" >"$TMP/successes"
	kill $leaker
	while read -r role successes; do
		assert_at_least "$successes" "$(scaled 0 3)" "what the $role did"
	done <"$TMP/successes"
	note "operations: $(xargs <"$TMP/successes")"

	send scan=off
	set_parameter depth 16
	set_parameter sample 1
	use_fixture leaker
	step free_leaks
	assert_unharmed
}

test_off_and_unloading_race_with_readers_and_writers() {
	local race turn
	strain start_churn
	use_fixture leaker
	"$PROGRAMS/race" "$DETECTOR" 900 &
	race=$!
	for ((turn = $(scaled 1 15); turn > 0; turn--)); do
		load_detector verbose=1
		step leak 3
		pause $((1 + RANDOM % 4))
		send off
		assert_eq "$(statistic state)" off
		assert_fails 'Operation not permitted' send scan
		eventually 120 rmmod "$DETECTOR" 2>/dev/null
	done
	kill $race
	wait $race
	assert_no_private_pages
	step free_leaks
	load_detector verbose=1
	assert_unharmed
}
