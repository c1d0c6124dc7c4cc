# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# Bad input to every file, and what a user other than root can learn.
#
# kernel: debug
# modules: tests/fixtures/leaker tests/fixtures/survive/strain
# suite: long soak-debug soak-stock
# timeout: 900
# memory: 320M
# boot: survive

. tests/lib/survive.sh

# suite: default soak-debug soak-stock
test_random_bytes_huge_writes_and_wild_buffers_do_no_harm() {
	local rounds refused file
	local -A settings=()
	rounds=$(scaled 4 200)
	begin
	refused=$("$PROGRAMS/bad-input" 1 "$rounds" "$KMEMLEAK" "$KMEMLEAK".d/* /proc/allocinfo)
	assert_at_least "$refused" $((rounds * 30)) "calls refused"
	send scan=off

	# Some random bytes are valid settings.
	for file in "$PARAMETERS"/* /proc/sys/vm/mem_profiling; do
		settings[$file]=$(<"$file")
	done
	"$PROGRAMS/bad-input" 2 "$rounds" "${!settings[@]}"
	for file in "${!settings[@]}"; do
		[[ $(<"$file") == "${settings[$file]}" ]] || write_to "$file" "${settings[$file]}"
	done
	assert_unharmed
}

# ask_about ADDRESS: either there is an answer, or there is no such object.
ask_about() {
	send "dump=$1" || true
	{ echo "why $1" >&3; } 3<>"$KMEMLEAK.d/query" || true
} 2>>"$TMP/errors"

test_dump_and_why_never_fault_or_read_a_device() {
	local device live address turn
	begin
	strain map_device
	device=$(addresses device) live=$(addresses live)
	for address in "$device" $((device + 8)) 0xfed00000 0 -1 -4096 $((1 << 63)) $((1 << 47)) 0xffffffffff5fd000 \
		0xfffffe0000000000 0xffffffff81000000 "$live"; do
		printf -v address %#x "$address"
		ask_about "$address"
	done
	# At every distance from the direct map and from the vmalloc area.
	for ((turn = $(scaled 10 1000); turn > 0; turn--)); do
		printf -v address %#x $(((turn % 2 ? live : device) ^ 1 << (20 + RANDOM % 44) ^ RANDOM))
		ask_about "$address"
	done
	assert_contains "$(kernel_log)" "Object $live"
	assert_eq "$(grep -cvE 'Invalid argument|No such file' "$TMP/errors")" 0 "other errors"
	assert_unharmed
	assert_eq "$(measure was_device_read)" 0 "whether the device was read"
	strain read_device
	assert_eq "$(measure was_device_read)" 1 "whether a read of the device shows"
}

as_nobody() {
	setpriv --reuid=65534 --regid=65534 --clear-groups "$@"
}

# The log may be open to all, so without `verbose` and `dump=` it has no addresses either.
test_other_users_can_change_nothing_and_see_no_address() {
	local files
	load_detector
	assert_unharmed
	defer chmod 700 /sys/kernel/debug
	chmod 755 /sys/kernel/debug
	mapfile -t files < <(find "$KMEMLEAK" "$KMEMLEAK.d" /proc/allocinfo "/sys/module/$DETECTOR" -type f)
	assert_at_least ${#files[@]} 20 files
	assert_eq "$(as_nobody find "${files[@]}" /proc/sys/vm/mem_profiling -writable)" "" "writable files"
	assert_eq "$(as_nobody find "$KMEMLEAK" "$KMEMLEAK".d/* /proc/allocinfo "$PARAMETERS"/* -readable 2>/dev/null)" "" \
		"readable files"
	{
		as_nobody cat "${files[@]}" /proc/modules 2>/dev/null || true
		kernel_log
	} >"$TMP/visible"
	grep -aq 'new suspected memory leaks' "$TMP/visible"
	assert_eq "$(grep -aE 'ff[0-9a-f]{14}' "$TMP/visible")" "" "addresses"
}
