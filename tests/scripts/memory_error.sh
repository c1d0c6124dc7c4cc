# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# A latent memory error, which a scan is the first to meet. QEMU raises the machine check, and a
# debugger on its stub picks the moment: the load of a word of that page.
#
# boot: vm

export KMEMLEAK_NO_TOOLS=1 KMEMLEAK_NO_KVM=1

test_machine_check_in_a_scan_costs_that_page_and_not_the_machine() {
	local address frame input output
	# QEMU and gdb each have a root of their own, with the host's /proc in it.
	local shared=/proc/$BASHPID/root$TMP
	scripts/toolchain --package gdb true
	mkfifo "$TMP/input" "$TMP/output"
	scripts/vm ${TEST_SERIES:+--series "$TEST_SERIES"} --cpus 1 --memory 512M --timeout 240 \
		--module tests/fixtures/survive/strain --module tests/fixtures/leaker \
		--qemu -cpu --qemu max,vendor=GenuineIntel --qemu -gdb --qemu "unix:$shared/stub,server=on,wait=off" \
		-- tests/fixtures/survive/meet-error <"$TMP/input" >"$TMP/output" &
	exec {input}>"$TMP/input" {output}<"$TMP/output"
	read -r -u "$output" address frame

	# A watchpoint stops after its instruction, so this steps to the next load or string move.
	# The status is that of an uncorrected error in a data load, which needs action.
	cat >"$TMP/commands" <<-END
		target remote $shared/stub
		rwatch *(long *)$address
		shell echo >$shared/input
		continue
		delete
		while *(unsigned char *)(\$pc + 1) != 0x8b && *(unsigned char *)\$pc != 0xf3
			stepi
		end
		monitor mce 0 1 0xbd80000000100134 7 $((frame << 12)) 0x8c
		detach
	END
	scripts/toolchain gdb -batch -nx -x "$shared/commands"
	assert_eq "$(cat <&"$output" | xargs)" \
		"refused refused memory_errors 1 unreadable_roots 2 leaks 0 retired scanned scanned leaks of leaker_leak"
	wait $!
	exec {input}>&-
}
