# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# Programs written for Linux's own kmemleak, and Linux's tests of it.
#
# modules: tests/fixtures/leaker
# source: 7.3
# boot: clients

SELFTESTS=/usr/src/linux/tools/testing/selftests

start() {
	load_detector
	use_fixture leaker
	step hold 2
}

test_ksft_kmemleak_confirm_passes() {
	modprobe kmemleak
	bash $SELFTESTS/mm/ksft_kmemleak_confirm.sh | tee "$TMP/output"
	assert_contains "$(<"$TMP/output")" "pass:1 fail:0 xfail:0 xpass:0 skip:0"
	assert_between "$(sed -n 's/.*=1 reported \([0-9]*\) orphan.*/\1/p' "$TMP/output")" 14 56 "frames of the sample"
	assert_leaks 0
}

# It also passes if nothing is detected, so the log is checked too.
test_ksft_kmemleak_dedup_passes() {
	modprobe kmemleak
	plant_by bash $SELFTESTS/mm/ksft_kmemleak_dedup.sh | tee "$TMP/output"
	assert_matches "$(<"$TMP/output")" '^PASS: .* dedup fired'
	assert_eq "$(kernel_log | awk '/new suspected/ { total += $2 } END { print total }')" \
		$((14 + 10 + $(nproc --all))) "leaks logged"
}

# A report gives an address 8 digits or more, and the sample gives it 16.
as_reported() {
	xargs printf '0x%08x\n'
}

# modules: tests/fixtures/leaker tests/fixtures/upstream_sample
test_linux_sample_gives_14_leaks_and_its_held_objects_after_rmmod() {
	local size cpus
	cpus=$(nproc --all)
	modprobe kmemleak
	plant_by modprobe upstream_sample
	pause 6
	scan 2
	assert_report_is "$(kernel_log | sed -n '/kzalloc\|(129)/d; s/^kmemleak: .*) = //p' | as_reported)"
	for size in 32 1024 2048; do
		assert_leaks 2 "object 0x[0-9a-f]+ \\(size $size\\)"
	done
	assert_leaks 7 '\(size 4096\)'
	assert_leaks 1 '\(percpu\) 0x[0-9a-f]+ \(size 64\)'
	assert_leaks 14

	rmmod upstream_sample
	scan 2
	assert_report_is "$(kernel_log | sed -n 's/^kmemleak: .*) = //p' | as_reported)"
	assert_leaks 10 '\(size 512\)'
	assert_leaks "$cpus" '\(size 192\)'
	assert_leaks $((24 + cpus)) 'kmemleak_test_init\+[^|]* \[upstream_sample\]'
	assert_leaks $((24 + cpus))
}

# One descriptor, no newlines, and a first read with no seek.
syzkaller_check() {
	perl -e 'sysopen(F, $ARGV[0], 2) or die;
		sub send_command { syswrite(F, $_[0]) == length $_[0] or die "$_[0]: $!" }
		send_command("scan"); sleep $ARGV[1]; send_command("scan");
		defined($size = sysread(F, $text, 128 << 10)) or die "read: $!";
		if ($size) {
			send_command("scan"); sysseek(F, 0, 0) or die "seek: $!";
			sysread(F, $text, 128 << 10); print $text;
		}
		send_command("clear")' "$KMEMLEAK" "$1"
}

test_syzkaller_sees_a_leak_once_and_can_title_it() {
	start
	set_parameter min_age_ms 4000
	plant leak 2
	syzkaller_check 4 >"$TMP/report"
	assert_eq "$(grep -c '^unreferenced object' "$TMP/report")" 2 records
	assert_eq "$(awk '/\+0x/ && !/alloc/ { sub(/\+.*/, "", $1); print $1; exit }' "$TMP/report")" leaker_leak title
	assert_eq "$(syzkaller_check 0)" "" "the next check"
}

xfstests_check() {
	scan
	report >/dev/null
	scan
	report
	send clear
}

test_xfstests_blames_only_the_test_that_leaked() {
	start
	assert_eq "$(xfstests_check)" "" "after a clean test"
	plant leak
	assert_contains "$(xfstests_check)" "unreferenced object $(addresses leak) "
	assert_eq "$(xfstests_check)" "" "after the next clean test"
}

# It scans once after each test, so a leak shows one test late, as with Linux's own.
test_blktests_sees_the_leak_and_no_alarming_log_line() {
	start
	set_parameter verbose 1
	send clear
	plant leak
	scan
	assert_reported
	send clear
	scan
	assert_reported leak
	assert_fails 'Invalid argument' send nonsense
	send off
	assert_contains "$(kernel_log)" "new suspected"
	assert_lacks "$(kernel_log)" WARNING:
	assert_lacks "$(kernel_log)" BUG:
}

test_igt_reads_one_byte_and_any_size_at_any_offset() {
	start
	plant leak 20
	scan 2
	assert_reported leak
	report >"$TMP/whole"
	perl -e 'undef $/; open(W, $ARGV[1]) or die; $whole = <W>;
		open(F, $ARGV[0]) or die; sysread(F, $text, 1) == 1 && $text eq "u" or die "first byte"; close(F);
		open(F, $ARGV[0]) or die;
		for $size (7, 255, 4096, 1 << 20) {
			sysseek(F, 0, 0) or die; $text = "";
			1 while sysread(F, $text, $size, length $text);
			$text eq $whole or die "reads of $size bytes differ";
		}
		for $offset (5000, 1, length($whole) - 3, 4096, length($whole) + 10) {
			sysseek(F, $offset, 0) or die; defined(sysread(F, $text, 50)) or die;
			$text eq substr($whole, $offset, 50) or die "offset $offset differs";
		}' "$KMEMLEAK" "$TMP/whole"
}

test_netdev_ci_decodes_frames_to_lines_even_after_the_module_is_unloaded() {
	local modules line
	modules=/lib/modules/$(uname -r)
	line=$(grep -n kzalloc tests/fixtures/leaker/tenant.h)
	# The script starts several programs for each frame.
	load_detector depth=3
	plugged modprobe first_tenant
	rmmod first_tenant
	scan
	scan && report >"$TMP/report"
	assert_eq "$(grep -c 'unreferenced object 0x' "$TMP/report")" 1 records
	/usr/src/linux/scripts/decode_stacktrace.sh "$modules/build/vmlinux" auto "$modules/extra" \
		<"$TMP/report" >"$TMP/decoded"
	assert_matches "$(<"$TMP/decoded")" "first_tenant_leak \\([^)]*tenant.h:${line%%:*}[ )].*first_tenant"
}

test_selftests_see_zero_bytes_when_clean_and_size_zero_always() {
	start
	scan 2
	assert_eq "$(wc -c <"$KMEMLEAK")" 0 "bytes read"
	plant leak
	scan 2
	# This opens with O_CREAT | O_TRUNC.
	: >"$KMEMLEAK"
	assert_eq "$(stat -c %s "$KMEMLEAK")" 0 st_size
	assert_reported leak
}
