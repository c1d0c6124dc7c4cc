# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# What large machines have: huge pages, nodes, many tasks, and stacks that several CPUs use.
#
# modules: tests/fixtures/accounting tests/fixtures/leaker tests/fixtures/survive/strain

. tests/fixtures/accounting/helpers.sh

THP=/sys/kernel/mm/transparent_hugepage/enabled

set_huge_pages() {
	echo "$1" >$THP
}

# Keeps a process with 16 huge pages. `tell PERL` has it run that, with their address in $at.
start_huge_user() {
	# shellcheck disable=SC2016 # perl expands these
	coproc USER { exec perl -e '$| = 1; $huge = 2 << 20;
		$at = (syscall(9, 0, 17 * $huge, 3, 0x22, -1, 0) + $huge - 1) & ~($huge - 1);
		sub advise { syscall(28, $at + $_[0], $_[1], $_[2]) == 0 or die "madvise: $!" }
		advise(0, 16 * $huge, 14);
		while (<STDIN>) { eval; print "done$@\n" }'; }
	# shellcheck disable=SC2016
	tell 'advise(0, 16 * $huge, 23)'
}

tell() {
	local answer
	echo "$1" >&"${USER[1]}"
	read -r answer <&"${USER[0]}"
	assert_eq "$answer" 'done' "$1"
}

# Pages wait in per-CPU batches until something drains those.
assert_huge_bytes() {
	echo 1 >/proc/sys/vm/compact_memory
	assert_eq "$(bytes_through do_huge_pmd_anonymous_page pages pte_alloc)" "$1" "bytes $2"
}

# shellcheck disable=SC2016 # perl expands these
# append: numa=fake=2
test_huge_pages_stay_exact_when_they_move_split_and_go_in_pieces() {
	local move='@nodes = map { pack "Q", $_ } 1, 2; syscall(256, 0, 64, $nodes[$_], $nodes[1 - $_]) for 0, 1'
	defer set_huge_pages "$(sed 's/.*\[\(.*\)\].*/\1/' $THP)"
	set_huge_pages madvise
	load_detector
	start_huge_user
	# Or khugepaged may copy the pieces into huge pages of its own.
	set_huge_pages never
	assert_huge_bytes $((32 << 20)) 'at first'
	tell "$move"
	assert_at_least "$(awk '$1 == "thp_migration_success" { print $2 }' /proc/vmstat)" 16 'huge pages moved'
	assert_huge_bytes $((32 << 20)) 'after moving'

	# Giving up a part frees nothing, until advice about the rest has the page split.
	tell 'open F, "<", "/dev/urandom"; syscall(0, fileno(F), $at, 2 * $huge)'
	tell 'advise(4096 * 100, 4096 * 70, 4); advise(0, 4096, 20); advise($huge, 4096, 20)'
	assert_huge_bytes $(((32 << 20) - 70 * 4096)) 'after a hole was made'
	tell "$move"
	assert_huge_bytes $(((32 << 20) - 70 * 4096)) 'after the pieces moved'
	tell 'advise(0, 16 * $huge, 4)'
	assert_huge_bytes 0 'at the end'
	assert_lacks "$(</proc/allocinfo)" accurate:no
}

# result_of STEP COUNT ARGUMENT
result_of() {
	step "$@"
	echo "$(</sys/module/strain/parameters/result)"
}

# has_blocks NODE COUNT: the detector has at least so many there. Only a block's first page is marked.
has_blocks() {
	(($(result_of count_private_pages_on 1 "$1") >= $2))
}

# One CPU allocates on each node in turn, so one of them is remote. A block holds 512 records.
# append: numa=fake=2
test_records_are_on_the_node_of_their_objects() {
	local node here there count=$((1 << 18)) blocks=512
	taskset -pc 0 $BASHPID >/dev/null
	load_detector
	use_fixture strain
	for node in 0 1; do
		there=$(result_of count_private_pages_on 1 $((1 - node)))
		here=$(result_of count_private_pages_on 1 $node)
		assert_eq $(($(result_of hold_small_on_node $count $node) - here)) $count "objects on node $node"
		# The first records come out of the node's reserve, of which the worker may leave a quarter empty.
		eventually 60 has_blocks $node $((here + blocks - 64))
		there=$(($(result_of count_private_pages_on 1 $((1 - node))) - there))
		assert_between $there $((-blocks)) $((blocks / 3)) 'new blocks on the other node'
	done
	step release
}

# peak_of_holding COUNT CPU...: each CPU in turn frees what the one before held, and holds new objects.
peak_of_holding() {
	local cpu
	for cpu in "${@:2}"; do
		taskset -pc "$cpu" $BASHPID >/dev/null
		step release
		step hold "$1" 64
	done
	step release
	query usage | awk '
		/"type": ?"stack"/ && /hold_new/ { match($0, /"id": ?([0-9]+)/, id); wanted[id[1]] }
		/"type": ?"usage"/ { match($0, /"stack": ?([0-9]+)/, id); match($0, /"peak": ?([0-9]+)/, peak)
			if (id[1] in wanted && peak[1] + 0 > most) most = peak[1] + 0 }
		END { print most }'
}

test_peak_of_a_busy_stack_is_exact_on_one_cpu_and_close_on_two() {
	load_detector
	use_fixture strain
	assert_eq "$(peak_of_holding 30000 0 0)" $((30000 * 64)) 'the peak on one CPU'
	assert_between "$(peak_of_holding 50000 0 1 0 1)" $((50000 * 64 - (544 << 10))) $((50000 * 64 + (544 << 10))) \
		'the peak on two'
}

assert_all_is_hooked() {
	local name
	modprobe acct_ways
	fixture ways take
	read_rows acct_ways
	assert_row take_bulk $((EACH * 200)) $EACH
	assert_row take_vmalloc $((EACH * 12288)) $EACH
	assert_row take_bulk_pages $((EACH * 4096)) $EACH
	fixture ways release
	use_fixture leaker
	assert_finds_planted_leak
	for name in dropped_no_memory dropped_stack_table missed_frees; do
		assert_eq "$(statistic $name)" 0 $name
	done
}

# Nothing may have asked for shadow stacks since boot.
# boot: own
# memory: 512M
test_hooks_can_do_without_shadow_stacks_and_stats_counts_them_if_not() {
	local before tasks
	load_detector shadow_stacks=off check_unwinder=1
	assert_all_is_hooked
	assert_unwinders_agree
	assert_eq "$(statistic shadow_stack_bytes)" 0 'bytes of shadow stacks'
	rmmod "$DETECTOR"

	load_detector
	tasks=(/proc/[0-9]*/task/*)
	# Where fprobes have a pool of their own, they never need any.
	if grep -qw fprobe_fgraph_entry /proc/kallsyms; then
		assert_between $(($(statistic shadow_stack_bytes) / 4096)) $((${#tasks[@]} - 10)) $((${#tasks[@]} + 10)) 'shadow stacks'
	fi
	before=$(grep -E '^(metadata|module|shadow_stack|total)_bytes' "$KMEMLEAK.d/stats" | xargs)
	assert_eq "$(awk '{ print $2 + $4 + $6 - $8 }' <<<"$before")" 0 "the parts less the total, in $before"
}

# suite: long
# memory: 2G
# timeout: 1800
# boot: own
test_thousands_of_tasks_get_no_shadow_stacks() {
	echo 100000 >/proc/sys/kernel/threads-max
	perl -e 'for (1 .. 4100) { defined($pid = fork) or die; $pid or sleep } open F, ">", $ARGV[0]; sleep' "$TMP/ready" &
	eventually 1200 test -e "$TMP/ready"
	load_detector
	assert_eq "$(statistic shadow_stack_bytes)" 0 'bytes of shadow stacks'
	assert_all_is_hooked
}
