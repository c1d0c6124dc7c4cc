# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# An sk_buff or a bio that comes from a CPU's cache belongs to its new owner.
#
# modules: tests/fixtures/carrier
# packages: jq
# boot: finished

fill_caches() {
	use_fixture carrier
	taskset -p -c 1 $BASHPID
	step first_owner_of_bios 1 0
	step first_owner_of_bios 1 1
	step first_owner_of_skbs
}

# Four in each way, by a task of another name.
lose_spares() {
	(
		printf successor >/proc/self/comm
		step lose_bio 4 0
		step lose_bio 4 1
		step lose_received_skb 4 64
		step lose_received_skb 4 2000
		step lose_built_skb 4
		step lose_plain_skb 4
	)
	assert_at_least "$(addresses reused | wc -l)" 20 'objects that had another owner'
}

# Prints "ADDRESS TASK FUNCTION..." for each live object.
owners() {
	query objects | jq -rs '(map(select(.type == "stack") | { "\(.id)": [.frames[].symbol] }) | add) as $stacks |
		.[] | select(.type == "object") | [.address, .comm] + $stacks["\(.stack)"] | join(" ")'
}

assert_new_owner_is_blamed() {
	local step address owner
	local -A owners=() takers=([lose_bio]=bio_alloc_bioset [lose_received_skb]=napi_alloc_skb
		[lose_built_skb]=napi_build_skb [lose_plain_skb]=__alloc_skb)
	owners >"$TMP/owners"
	while read -r address owner; do owners[$address]=$owner; done <"$TMP/owners"
	while read -r step _ address; do
		assert_matches "${owners[$address]:-no record}" "^successor.* ${takers[$step]} (.* )?${step}[ .]"
	done <"$FIXTURE/ledger"
	scan 2
	assert_at_least "$(records 'comm "successor".* lose_' | wc -l)" 24 'leaks found'
	assert_leaks "$(records 'comm "successor".* lose_' | wc -l)"
}

test_spare_gets_the_backtrace_and_task_of_its_new_owner() {
	load_detector check_unwinder=1
	fill_caches
	lose_spares
	assert_new_owner_is_blamed
	assert_unwinders_agree
}

test_spare_that_is_older_than_the_detector_is_tracked_from_its_reuse() {
	fill_caches
	load_detector
	lose_spares
	assert_new_owner_is_blamed
}

test_spare_is_as_old_as_its_reuse() {
	local mark
	load_detector
	fill_caches
	mark=$(query mark | sed -n 's/.*"value":"\?\([0-9a-fx]*\).*/\1/p')
	lose_spares
	query objects "since=$mark" >"$TMP/objects"
	assert_eq "$(grep -cFf <(addresses reused) "$TMP/objects")" "$(addresses reused | wc -l)" 'spares that count as new'
	assert_lacks "$(<"$TMP/objects")" first_owner
}

test_caller_that_gets_no_spare_is_charged_for_none() {
	load_detector
	fill_caches
	step bypass_caches
	query objects >"$TMP/objects"
	assert_contains "$(<"$TMP/objects")" first_owner_of_skbs
	# The slab allocator may keep something for itself.
	assert_eq "$(grep bypass_caches "$TMP/objects" | jq -r '.frames[:2][].symbol' | grep -cxE '__alloc_skb|bio_alloc_bioset')" 0 'spares charged'
}

test_site_is_the_caller_of_the_generic_code() {
	load_detector
	fill_caches
	lose_spares
	scan 2
	assert_eq "$(query leaks | jq -r 'select(.type == "stack").site.symbol | split(".")[0]' | sort -u | xargs)" \
		'lose_bio lose_built_skb lose_plain_skb lose_received_skb'
}
