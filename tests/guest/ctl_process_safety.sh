# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# kmemleakctl never harms a process that it watches, and does not trust it.
#
# programs: tests/fixtures/process
# tools: yes
# packages: jq musl-tools libjemalloc-dev libgoogle-perftools-dev
# boot: process

. tests/lib/process.sh

kill_ctl() {
	kill -KILL "$CTL" 2>/dev/null || true
	wait "$CTL" 2>/dev/null || true
}

# catch COMMAND...: returns as soon as it succeeds, or when kmemleakctl has ended. Without sleeping, as the moment is short.
catch() {
	until "$@"; do
		[[ -e /proc/$CTL ]] || {
			note "kmemleakctl ended before: $*"
			return 0
		}
	done
}

is_probed() {
	! ask pristine
}

is_stopped() {
	[[ $(<"/proc/$1/status") == *$'\nState:\t'[tT]* ]]
}

test_sigkill_at_any_moment_leaves_the_target_running_and_unprobed() {
	start_target leaky busy

	start_ctl report -p "$TARGET" --watch 1000
	catch is_probed
	kill_ctl
	assert_unharmed

	watch_target
	is_probed || fail 'the target cannot see the probes, so it cannot tell that they are gone'
	kill_ctl
	assert_unharmed

	# The ballast makes the pause long enough to hit.
	watch_target
	tell ballast=64
	kill -INT "$CTL"
	catch is_stopped "$TARGET"
	kill_ctl
	assert_unharmed

	tell calm
	stop_target
	start_target leaky
	assert_finds_plain_leaks
}

test_sigkill_of_check_leaves_the_command_running() {
	start_target kmemleakctl check --user -- leaky busy
	CTL=$STARTED
	is_probed || fail 'the command has no probes'
	kill_ctl
	assert_unharmed
	tell calm
	assert_finds_plain_leaks
}

test_target_that_ends_in_mid_watch_is_an_error() {
	start_target leaky
	assert_finds_plain_leaks
	watch_target
	echo exit=7 >&"$TO_TARGET"
	wait_ctl 2
	assert_contains "$ERR" exited
	local status=0
	wait "$STARTED" || status=$?
	assert_eq $status 7 'the status that its parent sees'
}

test_target_that_is_killed_in_mid_scan_gives_no_false_leak() {
	start_target leaky
	watch_target --no-debug-info
	tell hold ballast=64 plain keep
	kill -INT "$CTL"
	catch is_stopped "$TARGET"
	stop_target
	# The scan may have won the race.
	wait_ctl '[12]'
	if [[ $ERR == *exited* ]]; then assert_no_false_leak; else assert_verdict 90; fi
}

test_stopped_target_stays_stopped_until_it_is_continued() {
	start_target leaky
	watch_target --no-debug-info
	tell plain keep
	kill -STOP "$TARGET"
	eventually 30 is_stopped "$TARGET"
	end_watch 1
	assert_verdict 90
	eventually 30 is_stopped "$TARGET"
	kill -CONT "$TARGET"
	assert_unharmed
}

test_scan_that_cannot_keep_to_max_pause_lets_go_and_invents_nothing() {
	start_target leaky
	assert_finds_plain_leaks
	watch_target --no-debug-info --max-pause 0.001
	tell hold ballast=64
	end_watch 2
	assert_contains "$ERR" pause
	assert_no_false_leak
	assert_unharmed
	tell uninterrupted
}

is_writing() {
	[[ $(<"/proc/$TARGET/syscall") == '1 '*' 0x100000 '* ]]
}

# Leaves the target blocked in the middle of a write, whose rest waits at $PIPE.
block_in_a_write() {
	watch_target --no-debug-info
	tell plain keep
	echo "write=$TMP/pipe" >&"$TO_TARGET"
	exec {PIPE}<"$TMP/pipe"
	eventually 30 is_writing
}

test_pause_waits_for_a_write_that_it_would_cut_short_or_says_so() {
	mkfifo "$TMP/pipe"
	start_target leaky
	block_in_a_write
	end_watch 1
	assert_verdict 90
	assert_contains "$ERR" "thread $TARGET stayed blocked in a transfer"
	! answered write || fail 'the write was whole, so the warning is needless'
	exec {PIPE}<&-

	: >"$LEAKY_TRUTH"
	block_in_a_write
	kill -INT "$CTL"
	pause 1
	assert_eq "$(wc -c <&"$PIPE")" $((1 << 20)) 'bytes written'
	answered write
	wait_ctl 1
	assert_verdict 90
}

test_scan_does_not_fault_in_untouched_memory() {
	start_target leaky
	watch_target --no-debug-info
	tell sparse untouched plain keep
	end_watch 1
	assert_verdict 90
	tell untouched
}

# The same pointers in a file's page do hold their blocks.
test_scan_does_not_read_a_device() {
	modprobe brd rd_nr=1 rd_size=64
	defer modprobe -r brd
	truncate -s 4096 "$TMP/file"
	start_target leaky
	watch_target --no-debug-info
	tell "device=$TMP/file"
	: >"$LEAKY_TRUTH"
	tell device=/dev/ram0 keep
	end_watch 1
	assert_verdict 90
	stop_target
}

test_target_with_a_seccomp_filter_survives_its_probes() {
	local status=0
	start_target leaky seccomp
	assert_finds_plain_leaks
	assert_unharmed
	echo syscall=400 >&"$TO_TARGET"
	wait "$STARTED" || status=$?
	assert_eq "$(kill -l $status)" SYS 'the signal for a call that the filter forbids'
}

test_lost_events_give_no_false_leak() {
	start_target leaky
	KMEMLEAKCTL_BUFFER_KIB=256 watch_target --no-debug-info
	tell keep
	kill -STOP "$CTL"
	eventually 30 is_stopped "$CTL"
	# The buffer is full by the time of these frees, so their blocks seem to be lost.
	tell churn=5000 release
	kill -CONT "$CTL"
	end_watch '[02]'
	assert_contains "$ERR" lost
	assert_no_false_leak
	assert_unharmed
	assert_finds_plain_leaks
}

test_hostile_names_cannot_break_a_format() {
	local file program=$TMP/$'\e[2J <script>&]]>\n;a} 1\xff'
	cp $PROGRAMS/leaky "$program"
	start_target "$program" rename
	# As after an upgrade of its package.
	rm "$program"
	assert_finds_plain_leaks -v -o "$TMP/r.xml" -o "$TMP/r.svg" -o "$TMP/r.prom" -o "$TMP/r.folded"
	for file in "$TMP"/r.* "$TMP"/{out,err}; do
		assert_eq "$(LC_ALL=C grep -acP '[\x00-\x08\x0b-\x1f\x7f]' "$file")" 0 "control characters in $file"
		assert_eq "$(grep -ac '^;a}' "$file")" 0 "forged lines in $file"
	done
	assert_lacks "$(<"$TMP/r.xml")$(<"$TMP/r.svg")" '<script>'
}

# The loader reads neither the section headers nor the unwinding tables, so the library still works.
test_damaged_library_costs_only_names_and_frames() {
	cp $PROGRAMS/libleaky.so "$TMP/damaged.so"
	perl -e 'open(F, "+<", $ARGV[0]) or die; binmode F; read(F, $elf, 1 << 20);
		($table, $count) = unpack("x32 Q x16 S", $elf);
		for (0 .. $count - 1) {
			($type, $offset, $size) = unpack("L x4 Q x16 Q", substr($elf, $table + 56 * $_));
			substr($elf, $offset + 8, $size + 56) = "\xf7" x ($size + 56) if $type == 0x6474e550;
		}
		substr($elf, 40, 8) = pack("Q", -64);
		seek(F, 0, 0); print F $elf' "$TMP/damaged.so"
	start_target leaky
	watch_target --no-debug-info
	tell "load=$TMP/damaged.so" call={hold,leak}_in_library plain keep
	end_watch 1
	assert_verdict 90 blame
	assert_unharmed
}

# assert_refused MESSAGE
assert_refused() {
	ctl 2 report -p "$TARGET" --watch 0.1
	assert_contains "$ERR" "$1"
	ctl 2 top -p "$TARGET" 0.1 1
	assert_contains "$ERR" "$1"
}

test_refusals_give_their_reason() {
	local status=0
	start_target leaky-go
	assert_refused Go
	assert_unharmed
	stop_target
	assert_refused 'no process'

	start_target leaky-stripped
	assert_refused 'no allocator'
	assert_unharmed
	stop_target

	TARGET=$(pgrep -x kthreadd)
	assert_refused 'kernel thread'
	assert_eq "$OUT" '' 'its output'

	# Not even the user's own process.
	local nobody=(setpriv --reuid 65534 --regid 65534 --clear-groups)
	chmod a+w "$LEAKY_TRUTH"
	start_target "${nobody[@]}" leaky
	"${nobody[@]}" kmemleakctl report -p "$TARGET" --watch 0.1 2>"$TMP/err" || status=$?
	assert_eq $status 2 status
	assert_contains "$(<"$TMP/err")" root
	assert_finds_plain_leaks
}

# without_kcmp COMMAND...: a seccomp filter makes call 312 fail with ENOSYS.
without_kcmp() {
	perl -e '$steps = pack("(S C C L)*", 0x20, 0, 0, 0, 0x15, 0, 1, 312, 6, 0, 0, 0x50026, 6, 0, 0, 0x7fff0000);
		$filter = pack("S x6 P", 4, $steps);
		syscall(157, 22, 2, $filter) == 0 or die "seccomp: $!";
		exec @ARGV' -- "$@"
}

test_command_is_not_run_where_vfork_cannot_be_told_from_fork() {
	local status=0
	without_kcmp kmemleakctl check --user -- touch "$TMP/ran" 2>"$TMP/err" || status=$?
	assert_eq $status 2 status
	assert_contains "$(<"$TMP/err")" CONFIG_KCMP
	[[ ! -e $TMP/ran ]] || fail 'the command was run'
}

# Debian's shfmt is written in Go, and waits for its input.
# suite: long
# packages: jq musl-tools libjemalloc-dev libgoogle-perftools-dev shfmt
test_real_go_program_is_refused_and_goes_on() {
	local input go
	mkfifo "$TMP/script"
	shfmt <"$TMP/script" >"$TMP/formatted" &
	go=$! TARGET=$!
	exec {input}>"$TMP/script"
	eventually 30 test "/proc/$go/exe" -ef /usr/bin/shfmt
	assert_refused Go
	echo 'echo   fine' >&"$input"
	exec {input}>&-
	wait "$go"
	assert_eq "$(<"$TMP/formatted")" 'echo fine'
	start_target leaky
	assert_finds_plain_leaks
}
