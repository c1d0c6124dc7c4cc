# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# Each of the detector's allocations fails in turn. Only the debug kernel can inject failures.
#
# kernel: debug
# modules: tests/fixtures/leaker tests/fixtures/survive/strain
# suite: long soak-debug
# timeout: 900
# memory: 320M
# boot: survive

. tests/lib/survive.sh

allow_failures() {
	local setting
	for setting in {failslab,fail_page_alloc}/{ignore-gfp-wait=N,verbose=0} \
		fail_page_alloc/{ignore-gfp-highmem=N,min-order=0}; do
		set_for_test "/sys/kernel/debug/${setting%=*}" "${setting#*=}"
	done
}

# bounds_of FUNCTION: its address, and that of the next symbol.
bounds_of() {
	grep -m1 -A1 " [tT] $1\$" /proc/kallsyms | awk '{ printf "0x%s ", $1 } END { print "" }'
}

# fail_only_ours FIRST LAST: only allocations made from a module's code can fail, and not in the
# functions from FIRST to LAST.
#
# The kernel's module loader and function tracer do not survive the failure of their own: they
# warn, and the tracer refuses every return probe from then on.
fail_only_ours() {
	local start end kernel_end setting
	read -r start _ <<<"$(bounds_of "$1")"
	read -r _ end <<<"$(bounds_of "$2")"
	[[ $start && $start < $end ]] || fail "/proc/kallsyms does not have $1 and then $2"
	kernel_end=0x$(awk '$3 == "_etext" { print $1; exit }' /proc/kallsyms)
	for setting in {failslab,fail_page_alloc}/{require-start="$kernel_end",reject-start="$start",reject-end="$end"}; do
		set_for_test "/sys/kernel/debug/${setting%=*}" "${setting#*=}"
	done
}

# fail_each MOST OPERATION...: adds to FAILURES the attempts that gave an error.
fail_each() {
	local counts allocations attempts failures
	counts=$("$PROGRAMS/fail-each" "$@")
	read -r allocations attempts failures <<<"$counts"
	note "$2 ${3##*/} ${4:-}: $attempts of $allocations allocations failed in turn, $failures errors"
	FAILURES=$((${FAILURES:-0} + failures))
}

# timeout: 7200
test_failed_allocation_while_loading_or_unloading_leaves_nothing_behind() {
	local module
	module=$(modinfo -n "$DETECTOR")
	use_fixture strain
	allow_failures
	# A hook still fails, at the allocation that the tracer makes just before these functions.
	# A load that gets the graph tracer's first slot unregisters a hook too.
	fail_only_ours register_fprobe_ips unregister_fprobe_nolock
	fail_each "$(scaled 6 10000)" load "$module" pool_size=8
	fail_only_ours unregister_fprobe unregister_fprobe
	fail_each "$(scaled 2 10000)" unload "$module" pool_size=8
	assert_at_least "$FAILURES" 1 "loads that failed"
	assert_no_private_pages
	assert_eq "$(</sys/kernel/tracing/enabled_functions)" "" "functions hooked"
	[[ ! -e $KMEMLEAK && ! -e $KMEMLEAK.d && ! -e /proc/allocinfo ]] || fail "a file is left"
	load_detector verbose=1
	assert_unharmed
}

# timeout: 7200
test_failed_allocation_in_a_scan_or_a_file_gives_enomem_and_nothing_worse() {
	local most request file
	most=$(scaled 3 10000)
	load_detector verbose=1
	use_fixture leaker
	step hold
	plant leak
	allow_failures
	fail_each "$most" write "$KMEMLEAK" scan
	for request in leaks canary $(scaled '' 'usage objects audit check plug') "$(scaled mark "why $(addresses live)")"; do
		fail_each "$most" write "$KMEMLEAK.d/query" "$request"
	done
	for file in "$KMEMLEAK" /proc/allocinfo $(scaled '' "$KMEMLEAK.d/stats $KMEMLEAK.d/wrappers"); do
		fail_each "$most" read "$file"
	done
	assert_at_least "$FAILURES" 3 "operations that failed"
	assert_unharmed
}

test_scans_that_get_no_memory_are_counted_and_logged_once() {
	local kind
	begin
	allow_failures
	for kind in failslab fail_page_alloc; do
		set_for_test /sys/kernel/debug/$kind/task-filter Y
		set_for_test /sys/kernel/debug/$kind/times -1
		set_for_test /sys/kernel/debug/$kind/probability 10
	done
	# shellcheck disable=SC2016 # Perl expands these
	perl -e 'open(REPORT, ">", $ARGV[0]) && open(FAIL, ">", "/proc/self/make-it-fail") or die;
		syswrite(FAIL, 1); syswrite(REPORT, "scan") for 1 .. $ARGV[1]; syswrite(FAIL, 0)' \
		"$KMEMLEAK" "$(scaled 20 200)"
	assert_at_least "$(statistic scans_failed)" 2 "failed scans"
	assert_logged_once 'a scan ran out of memory'
	assert_unharmed
}
