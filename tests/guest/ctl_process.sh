# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# What kmemleakctl finds in processes: report -p, check --user, top and growth.
#
# programs: tests/fixtures/process
# tools: yes
# packages: jq musl-tools libjemalloc-dev libgoogle-perftools-dev
# boot: process

. tests/lib/debuginfod.sh
. tests/lib/process.sh

# judge PROGRAM [WORD]...: every leak and every live shape, with threads that are busy during the scan.
judge() {
	start_target "$1" early
	watch_target --no-debug-info
	tell hold "${@:2}" leak busy
	end_watch 1
	tell calm uninterrupted
	assert_verdict
	note "$1: $FOUND of $LEAKS leaks, in a pause of $(jq .process.pause_ms "$REPORT") ms"
	assert_json '[.leaks[] | select(.site.symbol == "leak_at_depth") | [.frames[].symbol // "" | select(test("^(level_|main$)"))] | join(" ")] | unique' \
		"[\"$(echo level_{12..1}) main\"]"
	assert_unharmed
	stop_target
}

test_glibc() {
	judge leaky "load=$PROGRAMS/libleaky.so" call={hold,leak}_in_library pvalloc
	assert_matches "$ERR" 'paused .*for [0-9.]+ ms'
	assert_json '[.process.pid, (.process.pause_ms | type), .outcome]' "[$TARGET,\"number\",\"leaks\"]"
	assert_json '[.leaks[] | select(.site.symbol == "leak_in_library") | .frames[:2][] | [.symbol, .module]]' \
		'[["malloc","libc.so.6"],["leak_in_library","libleaky.so"]]'
	assert_json '[.leaks[] | select(.role == "direct" and .cycle) | .site.symbol]' '["leak_cycle"]'
}

test_glibc_static() {
	judge leaky-static pvalloc
}

test_musl() {
	judge leaky-musl "load=$PROGRAMS/libleaky-musl.so" call={hold,leak}_in_library
}

test_musl_static() {
	judge leaky-musl-static
}

test_jemalloc() {
	judge leaky-jemalloc
}

test_jemalloc_static() {
	judge leaky-jemalloc-static
}

test_tcmalloc() {
	judge leaky-tcmalloc
}

test_tcmalloc_static() {
	judge leaky-tcmalloc-static
}

# judge_objects PROGRAM: the leaks come after the exceptions, which must leave the probes working.
judge_objects() {
	start_target "$1"
	watch_target --no-debug-info
	tell hold throw leak
	end_watch 1
	tell throw
	assert_verdict
	note "$1: $FOUND of $LEAKS leaks"
}

test_cxx() {
	judge_objects leaky-cxx
	assert_contains "$OUT" 'shop::leak_new'
	assert_json 'any(.leaks[]; .site.symbol == "_ZN4shop8leak_newEv")' true
}

test_cxx_on_jemalloc() {
	judge_objects leaky-cxx-jemalloc
}

test_cxx_on_tcmalloc() {
	judge_objects leaky-cxx-tcmalloc
}

test_empty_arrays_are_leaks_unless_they_are_held() {
	start_target leaky-cxx-jemalloc
	watch_target --no-debug-info
	tell hold empty
	end_watch 1
	assert_verdict 90
}

test_rust() {
	judge_objects leaky-rust
	assert_contains "$OUT" 'leaky::leak_rc_cycle'
}

test_lost_mappings_are_leaks_and_still_hold_blocks() {
	start_target leaky
	watch_target --no-debug-info
	tell mappings keep
	end_watch 1
	assert_verdict 90
}

test_frames_below_a_coroutine_in_an_array_of_main_hold_blocks() {
	start_target leaky
	watch_target --no-debug-info
	tell nest plain keep
	end_watch 1
	assert_verdict 90
}

test_older_leaks_are_not_reported_and_new_ones_have_their_line() {
	local line
	line=$(awk '/line: plain/ { print NR }' tests/fixtures/process/leaks.c)
	start_target leaky other
	ctl 0 -q report -p "$TARGET" --watch 0.2 --max-pause 100 --no-debug-info
	assert_contains "$OUT" 'No leaks'
	assert_lacks "$ERR" watching
	assert_contains "$ERR" 'no allocation was seen'
	: >"$LEAKY_TRUTH"
	watch_target
	tell plain keep
	end_watch 1
	assert_verdict 90
	assert_matches "$OUT" "at [^ ]*leaks.c:$line in leak_plain"
	assert_json '.leaks[0].frames[1].source[0] | [.function, .line]' "[\"leak_plain\",$line]"
}

# suite: long
# packages: jq musl-tools libjemalloc-dev libgoogle-perftools-dev debuginfod
test_lines_of_a_program_without_debug_info_come_from_debuginfod() {
	local line id
	line=leaks.c:$(awk '/line: plain/ { print NR }' tests/fixtures/process/leaks.c)
	id=$(readelf -n $PROGRAMS/leaky | awk '/Build ID/ { print $3 }')
	mkdir "$TMP/served"
	objcopy --only-keep-debug $PROGRAMS/leaky "$TMP/served/leaky.debug"
	objcopy --strip-debug $PROGRAMS/leaky "$TMP/service"
	start_target "$TMP/service"
	watch_target
	tell plain keep
	end_watch 1
	assert_lacks "$OUT" "$line"

	serve_debug_info "$TMP/served" "$id"
	watch_target
	tell plain keep
	end_watch 1
	assert_contains "$OUT" "$line in leak_plain"
}

test_saved_report_is_a_baseline_for_another_process() {
	local summary='[.leaks[] | [.fingerprint, .role, .bytes, .site.symbol]]'
	start_target leaky
	assert_finds_plain_leaks
	cp "$REPORT" "$TMP/known.json"
	ctl 1 report "$TMP/known.json" -f json
	assert_json "$summary" "$(jq -c "$summary" "$TMP/known.json")" "$TMP/out"
	stop_target

	start_target leaky
	watch_target --no-debug-info --baseline "$TMP/known.json"
	tell plain plain keep
	end_watch 0
	assert_contains "$OUT" 'Nothing new.'
	watch_target --no-debug-info --baseline "$TMP/known.json"
	tell plain other
	end_watch 1
	assert_json '[.leaks[] | [.site.symbol, .known]] | sort' '[["leak_other",false],["leak_plain",true]]'
}

test_suppressions_match_functions_and_files() {
	printf '%s\n' 'function:leak_pl*' module:libleaky.so module:libabsent.so >"$TMP/rules"
	start_target leaky "load=$PROGRAMS/libleaky.so"
	watch_target --no-debug-info -s "$TMP/rules"
	tell plain call=leak_in_library other keep
	end_watch 1
	assert_json '[.leaks[].site.symbol]' '["leak_other"]'
	assert_json '[.suppressions[].matched.count > 0]' '[true,true,false]'
}

test_report_follows_exec_but_not_children() {
	start_target leaky
	watch_target --no-debug-info
	tell other fork exec=leaky-musl
	# Those blocks went with the old program. The new one is not held while it gets its probes.
	eventually 100 has_said err 'has run another program'
	: >"$LEAKY_TRUTH"
	tell fork plain keep
	end_watch 1
	assert_verdict 90
}

# Its program and its libc exist only in its own mounts, and outside another program has the same path.
test_container() {
	mkdir "$TMP/root"
	cp $PROGRAMS/leaky-musl-static "$TMP/root/service"
	# shellcheck disable=SC2016 # the inner shell expands these
	start_target unshare --mount --pid --fork sh -ec '
		mount -t tmpfs none "$1"
		cp "$2" "$1/service"
		cp /usr/lib/x86_64-linux-gnu/libc.so.6 "$1"
		LD_LIBRARY_PATH=$1 exec "$1/service" "$3"' sh "$TMP/root" $PROGRAMS/leaky
	assert_eq "$TARGET" 1 'its pid inside'
	TARGET=$(pgrep -P "$STARTED")
	watch_target --no-debug-info
	tell hold leak
	end_watch 1
	assert_verdict
	assert_json '[.leaks[].site.module] | unique' '["service"]'
}

test_check_judges_a_program_at_its_exit() {
	ctl 1 check --user --no-debug-info -o "$REPORT" -- leaky hold "load=$PROGRAMS/libleaky.so" call={hold,leak}_in_library leak busy
	assert_verdict
	note "$FOUND of $LEAKS leaks"
	ctl 0 check --user --no-debug-info -- leaky-static keep churn=100
}

test_check_shows_the_leaks_of_a_command_that_fails() {
	ctl 2 check --user --no-debug-info -f json -- leaky say=greetings plain keep exit=3
	assert_contains "$ERR" greetings
	cp "$TMP/out" "$REPORT"
	assert_json .outcome '"error"'
	assert_verdict 90
}

# count_at FUNCTION: the leaks that are blamed on it.
count_at() {
	jq --arg name "$1" '[.leaks[] | select(.site.symbol == $name) | .count] | add // 0' "$REPORT"
}

test_check_follows_descendants_and_counts_inherited_leaks_once() {
	ctl 1 check --user --no-debug-info -o "$REPORT" -- sh -c 'leaky plain keep fork && leaky-musl-static other keep'
	assert_between "$(count_at leak_plain)" 18 20 "the parent's leaks"
	assert_between "$(count_at leak_in_child)" 18 20 "the child's leaks"
	assert_between "$(count_at leak_other)" 18 20 "the second program's leaks"
	assert_eq "$(count_at hold_plain)" 0 'live blocks'
}

test_check_follows_an_exec_by_any_thread() {
	# Not start_ctl, which gives the command no input.
	touch "$TMP"/{out,err}
	printf '%s\n' plain keep | kmemleakctl check --user --no-debug-info -o "$REPORT" -- leaky thread exec=leaky-musl >"$TMP/out" &
	CTL=$!
	eventually 100 has_said out Leaked
	wait_ctl 1
	assert_verdict 90
}

test_check_takes_a_program_that_was_written_over_for_a_new_one() {
	# shellcheck disable=SC2016 # the inner shell expands these
	ctl 1 check --user --no-debug-info -o "$REPORT" -- sh -ec '
		cp "$1/leaky-static" "$2"; "$2" plain keep
		cp "$1/leaky-musl-static" "$2"; "$2" other keep' sh $PROGRAMS "$TMP/program"
	assert_between "$(count_at leak_plain)" 18 20 "the first program's leaks"
	assert_between "$(count_at leak_other)" 18 20 "the second program's leaks"
}

test_check_gives_no_verdict_on_what_is_left_running() {
	mkfifo "$TMP/began"
	echo module:dash >"$TMP/rules"
	# shellcheck disable=SC2016 # the inner shell expands these
	local check=(check --user --no-debug-info -s "$TMP/rules" -o "$REPORT" --
		sh -c '(echo >"$0"; exec sleep 1000) & read -r _ <"$0"; leaky "$@"' "$TMP/began")
	ctl 2 "${check[@]}" keep
	assert_contains "$ERR" 'running, and so not judged'
	: >"$LEAKY_TRUTH"
	ctl 1 "${check[@]}" plain keep
	assert_contains "$ERR" 'running, and so not judged'
	assert_verdict 90
}

# A thread can be preempted in its probe, by one that then runs the same probe.
test_threads_that_share_a_processor_lose_no_event() {
	start_target taskset 1 leaky
	watch_target --no-debug-info
	tell busy churn=20000 calm plain keep
	end_watch 1
	assert_verdict 90
	assert_lacks "$ERR" warning
}

# top_stack FUNCTION: "BYTES COUNT" for the stack through it in top's latest output.
top_stack() {
	awk -v frame="\t$1[+]" '
		/ stacks with outstanding allocations:$/ { result = "" }
		/ from stack$/ { heading = $1 " " $4 }
		$0 ~ frame { result = heading }
		END { print result }' "$TMP/out"
}

top_shows() {
	[[ $(top_stack "$1") == "$2" ]]
}

start_top() {
	start_ctl top -p "$TARGET" --no-debug-info -o 0 "$@"
	eventually 100 has_said out "Attaching to pid $TARGET, Ctrl+C to quit."
}

# top_of 'WORD...' OPTION...: only the last report, as the interval never passes.
top_of() {
	ctl 0 top -c "leaky $1" --no-debug-info "${@:2}" 1000
}

test_top_counts_what_is_outstanding_since_it_attached() {
	start_target leaky other
	start_top 0.5
	tell keep
	eventually 60 top_shows hold_plain '6080 20'
	tell release churn=100 plain
	eventually 60 top_shows leak_plain '1920 20'
	kill "$CTL"
	wait "$CTL" || true
	assert_eq "$(top_stack leak_plain)/$(top_stack hold_plain)/$(top_stack churn_at)/$(top_stack leak_other)" '1920 20///'
	assert_unharmed
	ctl 0 top -p "$TARGET" --no-debug-info -T 3 0.1 2
	assert_eq "$(grep -cE '^\[[0-9:]{8}\] Top 3 stacks with outstanding allocations:$' "$TMP/out")" 2 reports
}

test_top_runs_a_command_and_takes_the_options_of_bcc() {
	top_of 'plain other keep' -o 0 -a -z 100 -Z 300
	assert_eq "$(top_stack leak_plain)/$(top_stack leak_other)/$(top_stack hold_plain)" '/4000 20/'
	assert_eq "$(awk '$1 == "addr" { sub(/^(0x)?0*/, "0x", $3); print $3, $6 }' "$TMP/out" | sort)" \
		"$(awk '$5 == "leak_other" { print $2, $3 }' "$LEAKY_TRUTH" | sort)" 'listed blocks'
	top_of 'plain plain keep' -o 600000 --combined-only --sort count -T 1
	assert_eq "$(top_stack leak_plain)/$(top_stack hold_plain)" '3840 40/'
	top_of 'keep release plain' -o 600000 -t -z 304 -Z 304
	assert_eq "$(grep -c 'alloc exited, size = 304, ' "$TMP/out") $(grep -c 'free entered, .* size = 304$' "$TMP/out")" '20 20' events
	assert_lacks "$OUT" 'from stack'
	# Of 400, one in four. These bounds are five deviations wide.
	top_of "$(printf 'plain %.0s' {1..19})plain" -o 0 -s 4
	local sampled
	sampled=$(top_stack leak_plain)
	assert_between "${sampled#* }" 56 144 'sampled allocations'
}

test_top_probes_an_allocator_by_its_object_and_prefix() {
	start_target leaky "load=$PROGRAMS/libleaky.so"
	start_top -O $PROGRAMS/libleaky.so --symbols-prefix pool_ 0.5
	tell plain call=use_pool
	eventually 60 top_shows use_pool '336 7'
	assert_lacks "$(<"$TMP/out")" leak_plain
}

test_growth_picks_the_list_and_not_the_cache() {
	start_target leaky grow
	ctl 0 growth -p "$TARGET" --no-debug-info -o "$REPORT" 0.4 13
	assert_matches "$OUT" 'Growing by [0-9]+ bytes/s.*hold_in_growing_list'
	assert_json '[.format, .growing[].site.symbol]' '["kmemleakctl-growth","hold_in_growing_list"]'
	assert_unharmed
}
