# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# The effect of each annotation. tests/fixtures/annotated/steps.c gives the objects their roles.
#
# modules: tests/fixtures/annotated
# boot: annotations

# judge STEP [ROLE]...: the step leaks just those objects. A plain leak beside them is found too.
judge() {
	load_detector
	use_fixture annotated
	plant control
	plant "$1"
	scan 2
	assert_reported control "${@:2}"
}

# long-kernel: debug
test_alloc_makes_objects_out_of_a_raw_page() {
	judge alloc lost child_of_lost
	assert_leaks 1 "$(addresses lost) \\(size 200\\).* declare[^|]*\\[annotated\\]"
	assert_leaks 0 "\\[$DETECTOR\\]"
}

test_alloc_makes_objects_out_of_a_withdrawn_slab_object() {
	judge alloc_in_slab lost child_of_lost
}

# The log would name an object that the report can no longer find.
assert_object_goes_with_its_arena() {
	step free_arena
	plant control
	scan 2
	assert_reported control
	assert_lacks "$(kernel_log)" "$(addresses in_arena)"
}

test_declared_object_goes_with_its_arena() {
	load_detector verbose=1
	use_fixture annotated
	step alloc_in_arena
	assert_object_goes_with_its_arena
}

test_declared_object_goes_with_an_arena_that_was_not_tracked() {
	load_detector verbose=1 max_size=4096
	use_fixture annotated
	step alloc_in_arena
	assert_object_goes_with_its_arena
}

test_min_count_sets_the_pointers_needed() {
	judge min_count child_of_ignored has_one_of_two
}

test_free_withdraws_an_object() {
	judge free
}

# long-kernel: debug
test_free_part_splits_an_object() {
	judge free_part front back
	assert_leaks 1 "$(addresses front) \\(size 64\\)"
	assert_leaks 1 "$(addresses back) \\(size 104\\)"
}

test_free_percpu_withdraws_an_area_and_alloc_percpu_declares_one() {
	judge percpu declared_again
	assert_leaks 1 '\(percpu\).* declare_percpu'
}

test_vmalloc_declares_a_mapping() {
	judge vmalloc lost
}

test_update_trace_replaces_the_backtrace() {
	judge update_trace taken_over
	assert_leaks 1 "$(addresses taken_over).* take_over"
}

test_not_leak_spares_an_object_and_its_children() {
	judge not_leak
}

test_transient_leak_delays_the_report_by_one_scan() {
	load_detector
	use_fixture annotated
	plant control
	plant lose_transient
	scan
	step transient_leak
	scan
	assert_reported control
	scan
	assert_reported control transient
}

test_ignore_spares_an_object_but_not_its_children() {
	judge ignore child
}

test_ignore_percpu_spares_an_area_but_not_its_children() {
	judge ignore_percpu child
}

test_scan_area_limits_where_pointers_count() {
	judge scan_area outside
}

test_scan_area_counts_megabytes_into_an_object() {
	judge scan_area_far outside
}

test_no_scan_hides_an_objects_pointers_but_not_the_object() {
	judge no_scan child_of_unscanned lost
}

test_erase_removes_a_pointer() {
	judge erase erased
}

test_recursive_forms_do_nothing_for_a_noleaktrace_cache() {
	judge recursive declared not_withdrawn
}

test_phys_forms_declare_split_and_ignore_a_range() {
	judge phys child_of_ignored
	send "dump=$(addresses front)"
	send "dump=$(addresses back)"
	assert_contains "$(kernel_log)" "Object (phys) $(addresses front) (size 64)"
	assert_contains "$(kernel_log)" "Object (phys) $(addresses back) (size 128)"
	assert_fails 'Invalid argument' send "dump=$(addresses gap)"
}

test_annotation_ends_when_its_object_is_freed() {
	judge reuse successor
}

# long-kernel: debug
test_annotations_work_in_an_interrupt() {
	judge from_interrupt
}

test_null_and_error_pointers_are_passed_over_in_silence() {
	judge null_and_error
	assert_eq "$(kernel_log | grep -cE "^$DETECTOR: .*0x")" 0 complaints
}

# kernel: stock debug
test_misuse_is_logged_and_changes_nothing() {
	local which
	load_detector
	use_fixture annotated
	for which in {0..7}; do
		forget_kernel_log
		plant misuse 1 "$which"
		logged "$DETECTOR: " || fail "misuse $which logged nothing"
	done
	scan 2
	assert_reported lost
}

test_misuse_logs_an_address_only_if_root_asks() {
	load_detector
	use_fixture annotated
	step misuse 1 0
	logged 'kmemleak_not_leak: unknown object' || fail "nothing was logged"
	assert_lacks "$(kernel_log)" 0xff
	set_parameter verbose 1
	step misuse 1 0
	assert_contains "$(kernel_log)" "unknown object at $(printf %#x $(($(addresses lost | tail -n1) + 8)))"
}

test_annotated_driver_works_before_the_detector_loads_and_after_it_unloads() {
	use_fixture annotated
	step not_leak
	[[ ! -e $KMEMLEAK ]] || fail "the driver pulled the detector in"
	judge no_scan child_of_unscanned lost
	rmmod "$DETECTOR"
	step ignore
}

# modules: tests/fixtures/annotated_rust
# kernel: ref
test_rust_wrappers_have_the_same_effects() {
	local log
	load_detector
	plugged modprobe annotated_rust
	scan 2
	log=$(kernel_log)
	assert_eq "$(records | cut -d' ' -f3 | sort)" "$(sed -n 's/^annotated_rust: leak //p' <<<"$log" | sort)"
	assert_leaks 6
	assert_leaks 1 '\(size 40\)'
	assert_leaks 1 "$(sed -n 's/^annotated_rust: taken_over //p' <<<"$log").* rust_take_over\\+"
}
