# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# Live bytes and counts are exact, and are charged to the right caller.
#
# modules: tests/fixtures/accounting

. tests/fixtures/accounting/helpers.sh

# What one allocation of each way in ways.h takes: its bytes, and its count if that is not 1.
declare -A TAKES=(
	[kmalloc]=128 [kzalloc]=32 [kcalloc]=1024 [node]=8 [krealloc]=256
	[large]=32768 [large_bulk]=16384 [kfree_bulk]=64 [kfree_rcu]=256 [headless_rcu]=32 [call_rcu]=256
	[interrupt]=512 [cache]=200 [cache_kfree]=200 [cache_rcu]=200 [typesafe]=120 [bulk]=200
	[kvmalloc]=512 [kvmalloc_big]=6291456 [vmalloc]=12288 [vmalloc_interrupt]=4096 [vmalloc_rcu]=8192
	[percpu]=$((64 * $(nproc --all))) [kstrdup]=16 [kmemdup]=96 [kasprintf]=32 [devm]=512 [mempool]=256 [charged]=64
	[page]=4096 [compound]=16384 [folio]=8192 [zeroed_page]=4096 [pinned]=16384 [bulk_pages]=4096
	[split]='16384 4' [exact]='20480 5'
	[failed_kmalloc]='0 0' [failed_vmalloc]='0 0' [failed_pages]='0 0' [empty]='0 0'
)

start() {
	load_detector
	modprobe acct_ways
}

# Prints the functions of acct_ways whose rows are not those of its allocations.
wrong_rows() {
	local way bytes count
	local -A expected=([take_every_order]="$((4096 * (2 ** EACH - 1))) $EACH" [own_wrapper]="$((64 * EACH)) $EACH")
	for way in "${!TAKES[@]}"; do
		read -r bytes count <<<"${TAKES[$way]}"
		expected[take_$way]="$((bytes * EACH)) $((${count:-1} * EACH))"
	done
	read_rows acct_ways
	for way in "${!expected[@]}"; do
		[[ ${ROWS[$way]:-0 0} == "${expected[$way]}" ]] || echo "$way: ${ROWS[$way]:-no row}, not ${expected[$way]}"
	done
}

# RCU and vfree() finish in their own time.
assert_all_released() {
	local function left deadline=$((SECONDS + 20))
	while :; do
		read_rows acct_ways
		left=
		for function in "${!ROWS[@]}"; do
			[[ $function == ways_init || $function == init_module || ${ROWS[$function]} == '0 0' ]] ||
				left+="$function: ${ROWS[$function]}; "
		done
		[[ $left ]] || return 0
		((SECONDS < deadline)) || fail "not back to zero: $left"
		pause 0.5
	done
}

test_each_allocator_is_exact_and_each_free_returns_to_zero() {
	local round
	start
	for round in 1 2; do
		fixture ways take
		assert_eq "$(wrong_rows)" '' "wrong rows in round $round"
		fixture ways release
		assert_all_released
	done
}

test_wrappers_can_be_added_and_removed() {
	start
	fixture ways take
	assert_contains "$(<"$KMEMLEAK.d/wrappers")" kstrdup
	echo 'own_wrap*' >"$KMEMLEAK.d/wrappers"
	read_rows acct_ways
	assert_row take_wrapped $((64 * EACH)) $EACH
	assert_row own_wrapper 0 0
	echo '-own_wrap*' >"$KMEMLEAK.d/wrappers"
	read_rows acct_ways
	assert_row take_wrapped 0 0
	assert_row own_wrapper $((64 * EACH)) $EACH
}

test_container_charges_its_caller() {
	start
	fixture ways take
	read_rows acct_ways
	assert_row take_charged $((64 * EACH)) $EACH
	assert_row container_insert 0 0
}

test_memory_under_other_allocators_is_not_counted_again_as_pages() {
	start
	fixture ways take
	assert_eq "$(bytes_through take_page pages)" $((4096 * EACH)) 'plain pages'
	assert_eq "$(bytes_through take_large large)" $((32768 * EACH)) 'large kmalloc'
	assert_eq "$(bytes_through 'take_large|take_cache|allocate_slab|new_slab' pages)" 0 'pages under slab'
	# Page tables are memory of their own: one for each 2 MiB, and a few above them.
	assert_between "$(bytes_through take_kvmalloc_big pages)" 0 $((4096 * (4 * EACH + 4))) 'pages under vmalloc'
}

# tools: yes
# packages: jq
test_peaks_outlast_the_memory() {
	local by
	start
	fixture ways take release take release
	assert_all_released
	for by in site stack; do
		ctl 0 allocinfo --by $by --module acct_ways --no-debug-info -f json
		assert_matches "$(jq -c '.rows[] | select(.site.symbol == "take_large") | [.bytes, .peak / 32768]' "$TMP/out")" '^.0,11.$'
	done
	# A module's peak is sure to include the sums that a reader has seen.
	fixture ways take
	cat /proc/allocinfo >/dev/null
	fixture ways release
	assert_all_released
	ctl 0 allocinfo --by module --module acct_ways -f json
	# The two biggest ways hold 74 MiB and the others under 2, and one 6 MiB area may count twice.
	assert_json '.rows | map([.name, .bytes < 1e5, .peak > 75 * 1048576, .peak < 82 * 1048576])' '[["acct_ways",true,true,true]]'
}
