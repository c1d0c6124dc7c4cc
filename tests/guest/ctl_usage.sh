# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# kmemleakctl allocinfo, top and growth, and the faults of bcc's memleak that they must not have.
#
# modules: tests/fixtures/accounting
# tools: yes
# packages: jq

. tests/fixtures/accounting/helpers.sh

start() {
	load_detector
	modprobe -a acct_ways acct_load
}

# The headings of the stacks in top's last output that pass through a function.
top_stacks() {
	awk -v frame="\t$1[+]" '/ from stack$/ { heading = $1 " " $4 } $0 ~ frame { print heading }' "$TMP/out"
}

top_once() {
	ctl 0 top --all --no-debug-info -o 0 -T 100000 "$@" 0.01 1
}

test_allocinfo_gives_lines_and_groups() {
	start
	modprobe acct_shapes
	fixture ways take
	fixture shapes plain plain
	ctl 0 allocinfo --module acct_shapes --peak
	assert_matches "$OUT" " 128 +2 [^ ]*acct_shapes.c:$(line_of 'line: inlined' acct_shapes.c) \[acct_shapes\] func:inlined_helper in:leak_plain@[^ ]*acct_shapes.c:$(line_of 'line: plain' acct_shapes.c) peak:128"
	ctl 0 allocinfo --top 1
	assert_matches "$OUT" "ways.h:$(line_of '^WAY.kvmalloc_big' ways.h) \[acct_ways\] func:take_kvmalloc_big$"
	ctl 0 allocinfo --top 1 --no-debug-info --by stack
	assert_matches "$OUT" 'take_kvmalloc_big\+0x[0-9a-f]+:0 .* param_attr_store\+0x'
	ctl 0 allocinfo --by cache -f prometheus
	assert_contains "$OUT" "kmemleak_live_bytes{cache=\"acct_item\"} $((4 * EACH * 200))"
	ctl 0 allocinfo --by module --top 1
	assert_matches "$OUT" '[0-9] acct_ways$'
}

test_top_counts_what_is_allocated_after_it_starts() {
	local banner
	start
	modprobe acct_shapes
	fixture shapes other
	exec 3< <(kmemleakctl top --no-debug-info -T 1000 -o 100 1 2)
	read -r banner <&3
	assert_eq "$banner" 'Attaching to kernel allocators, Ctrl+C to quit.'
	fixture shapes plain plain plain
	cat <&3 >"$TMP/out"
	assert_eq "$(grep -cE '^\[[0-9:]{8}\] Top 1000 stacks with outstanding allocations:$' "$TMP/out")" 2 reports
	assert_eq "$(top_stacks leak_plain | tail -n 1)" '192 3'
	assert_eq "$(top_stacks leak_other)" ''
}

test_top_takes_the_options_of_bcc() {
	start
	fixture ways take
	top_once -z 32768 -Z 32768 -a --wa-missing-free
	assert_eq "$(top_stacks take_large)/$(top_stacks take_large_bulk)" "360448 $EACH/"
	assert_at_least "$(grep -cE $'^\taddr = ff[0-9a-f]{14} size = 32768$' "$TMP/out")" $EACH 'listed allocations'
	top_once --percpu
	assert_eq "$(top_stacks take_percpu)/$(top_stacks take_kmalloc)" "704 $EACH/"
	ctl 0 top --all --no-debug-info -o 600000 0.01 1
	assert_lacks "$OUT" 'from stack'
	ctl 0 top --all --no-debug-info -o 600000 --combined-only -T 1 0.01 1
	assert_eq "$(top_stacks take_kvmalloc_big)" "$((6291456 * EACH)) $EACH"
	top_once --sort count
	awk '/ from stack$/ { print $4 }' "$TMP/out" | sort -c -rn

	# Of about 500 allocations, one in four. These bounds are five deviations wide.
	top_once -s 4
	assert_between "$(top_stacks 'take_[a-z_]*' | awk '{ total += $2 } END { print total }')" 70 190 'sampled allocations'
}

# trace_large COMMAND: what acct_ways's command does with 32 KiB blocks, as "ADDRESS ALLOCS-FREES".
trace_large() {
	local pid=$BASHPID
	exec 3< <(kmemleakctl top -t -z 32768 -Z 32768 3 1)
	read -r <&3
	fixture ways "$1"
	awk -v task="-$pid:$" '
		$1 ~ task && $2 == "alloc" { net[$9]++ }
		$1 ~ task && $2 == "free" { net[substr($6, 1, 16)]-- }
		END { for (address in net) if (net[address]) print address, net[address] }' <&3 | sort
}

test_top_traces_each_event() {
	start
	trace_large take >"$TMP/taken"
	# The large kmallocs, the order-3 page, and the blocks that alloc_pages_exact cuts down.
	assert_eq "$(grep -c ' 1$' "$TMP/taken")" $((2 * EACH + 1)) 'blocks allocated once'
	assert_eq "$(wc -l <"$TMP/taken")" $((2 * EACH + 1)) 'blocks'
	trace_large release >"$TMP/released"
	# The last kind is freed a page at a time, which is below the bounds.
	assert_eq "$(wc -l <"$TMP/released")" $((EACH + 1)) 'blocks freed'
	assert_eq "$(sed 's/ -1$/ 1/' "$TMP/released" | comm -23 - "$TMP/taken")" '' 'freed, and not allocated'
}

nothing_outstanding_from() {
	top_once
	[[ -z $(top_stacks "$1") ]]
}

test_frees_in_interrupts_in_bulk_and_by_rcu_are_not_lost() {
	local ways='take_(interrupt|kfree_bulk|bulk|kfree_rcu|headless_rcu|cache_rcu)'
	start
	fixture ways take
	top_once
	assert_eq "$(top_stacks "$ways" | grep -c " $EACH$")" 6 'stacks before freeing'
	fixture ways release
	eventually 20 nothing_outstanding_from "$ways"
}

test_failed_allocations_do_not_count_and_large_ones_count_once() {
	start
	fixture ways take
	top_once
	assert_eq "$(top_stacks 'take_(failed_[a-z]*|empty)')" ''
	assert_eq "$(top_stacks take_large)" "$((32768 * EACH)) $EACH"
}

test_interrupt_stacks_do_not_multiply() {
	start
	fixture load tick
	# Give the timer many different things to interrupt, on either processor.
	until (($(</sys/module/acct_load/parameters/ticks) == 200)); do
		ls -lR /sys/class/tty /proc/self/ >/dev/null 2>&1 || true
	done
	ctl 0 allocinfo --by stack --module acct_load --no-debug-info -f json
	# The entry code calls the handler from one place for user mode, and one for kernel mode.
	assert_json '[.rows[] | select(.site.symbol == "take_in_timer")] | [length <= 3, (map(.count) | add)]' '[true,200]'
}

test_growth_picks_the_list_from_among_busy_caches() {
	start
	fixture load churn
	ctl 0 growth 0.6 13 -o "$TMP/growth.json"
	assert_matches "$OUT" 'Growing by [0-9]+ bytes/s.* in grow_list \[acct_load\]'
	assert_json '[.growing[] | select(.site.module == "acct_load") | .site.symbol]' '["grow_list"]' "$TMP/growth.json"
	# 50 nodes of 256 bytes a second.
	assert_between "$(jq '.growing[] | select(.site.symbol == "grow_list") | .bytes_per_second | round' "$TMP/growth.json")" 11500 14100 rate
	read_rows acct_load
	assert_at_least "${ROWS[warm_cache]% *}" 1048576 'bytes in the cache that levelled off'
}

test_growth_folds_a_kept_namespace_into_one_finding() {
	load_detector
	# unshare(CLONE_NEWNET), and a socket in each.
	perl -e '$0 = "proxy"; while (syscall(272, 0x40000000) == 0) { socket($all[@all], 1, 1, 0); select undef, undef, undef, .1 }' &
	ctl 0 growth 0.3 9 --no-debug-info -o "$TMP/growth.json"
	assert_matches "$OUT" 'at copy_net_ns.*by +"proxy" \(pid [0-9]+\).*not reclaimable'
	assert_json '.findings[0] | [.id == .stacks[0].fingerprint, .stacks[0].cache, .reclaimable, (.stacks | length > 100)]' \
		'[true,"net_namespace",false,true]' "$TMP/growth.json"
	assert_json '[.findings[1:][].stacks[].frames[] | select(.symbol == "copy_net_ns")] | length' 0 "$TMP/growth.json"
}
