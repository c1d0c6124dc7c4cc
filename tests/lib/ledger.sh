# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# Drives the fixtures that keep a ledger; see tests/fixtures/ledger/ledger.h.

# use_fixture NAME
use_fixture() {
	FIXTURE=/sys/kernel/debug/$1
	[[ -d $FIXTURE ]] || modprobe "$1"
}

# step NAME [COUNT [ARGUMENT]]
step() {
	echo "${COLD:-}$*" >"$FIXTURE/run"
}

# plant NAME [COUNT [ARGUMENT]]: a step whose leaks must all be found.
plant() {
	[[ $1 != *percpu* ]] || step fill_first_chunk
	plugged step "$@"
}

# plant_by COMMAND...: as `plant`, for a command that loads a module which leaks.
plant_by() {
	use_fixture leaker
	step fill_first_chunk
	plugged "$@"
}

# addresses ROLE...
addresses() {
	local lines line fields
	mapfile -t lines <"$FIXTURE/ledger"
	for line in "${lines[@]}"; do
		fields=${line#* }
		[[ " $* " != *" ${fields% *} "* ]] || echo "${fields#* }"
	done
}

# assert_reported [ROLE]...
assert_reported() {
	local lines line role address wrong=() missed=()
	local -A roles=() expected=() seen=()
	mapfile -t lines <"$FIXTURE/ledger"
	for line in "${lines[@]}"; do
		line=${line#* }
		role=${line% *} address=${line#* }
		roles[$address]=$role seen[$role]=1
		[[ " $* " != *" $role "* ]] || expected[$address]=$role
	done
	for role; do
		[[ -v seen[$role] ]] || fail "the ledger has no object with the role '$role'"
	done

	mapfile -t lines <"$KMEMLEAK"
	for line in "${lines[@]}"; do
		[[ $line == unreferenced* ]] || continue
		address=${line% (size*} address=${address##* }
		if [[ -v expected[$address] ]]; then
			unset "expected[$address]"
		else
			wrong+=("$address (${roles[$address]:-not in the ledger})")
			((${#wrong[@]} > 5)) || records "$address" >&2
		fi
	done
	for address in "${!expected[@]}"; do
		missed+=("$address (${expected[$address]})")
		((${#missed[@]} > 3)) || explain "$address" >&2
	done
	((${#wrong[@]} + ${#missed[@]} == 0)) ||
		fail "${#wrong[@]} wrongly reported: ${wrong[*]:0:20}"$'\n'"${#missed[@]} missed: ${missed[*]:0:20}"
}

# Shows that an empty report came from a detector that works.
assert_finds_planted_leak() {
	use_fixture leaker
	step hold 5
	plant leak
	scan 2
	assert_reported leak
}
