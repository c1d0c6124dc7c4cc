# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# Assertions. They use the shell's builtins, as programs start slowly under emulation.

DEFERRED=()
# A pipe that nothing writes to.
exec {NEVER_READY}<> <(:)

# fail MESSAGE: ends the test, and says from where.
fail() {
	local frame
	echo "$*" >&2
	for ((frame = 1; frame < ${#FUNCNAME[@]} - 2; frame++)); do
		echo "  from ${BASH_SOURCE[frame]}:${BASH_LINENO[frame - 1]}" >&2
	done
	exit 1
}

# note TEXT: shown even if the test passes.
note() {
	echo "$*" >>"$NOTES"
}

# defer COMMAND...: runs when the test ends, however it ends; the last deferred runs first.
defer() {
	DEFERRED+=("${*@Q}")
}

# assert_eq ACTUAL EXPECTED [WHAT]
assert_eq() {
	[[ $1 == "$2" ]] || fail "${3:-value}: expected '$2', got '$1'"
}

# assert_between ACTUAL LOW HIGH [WHAT]: inclusive.
assert_between() {
	if [[ ! $1 =~ ^-?[0-9]+$ ]] || (($1 < $2 || $1 > $3)); then
		fail "${4:-value}: expected $2 to $3, got '$1'"
	fi
}

# assert_at_least ACTUAL LOW [WHAT]
assert_at_least() {
	if [[ ! $1 =~ ^-?[0-9]+$ ]] || (($1 < $2)); then
		fail "${3:-value}: expected at least $2, got '$1'"
	fi
}

# assert_contains TEXT PART
assert_contains() {
	[[ $1 == *"$2"* ]] || fail "expected '$2' in:"$'\n'"${1:0:4000}"
}

# assert_lacks TEXT PART
assert_lacks() {
	[[ $1 != *"$2"* ]] || fail "did not expect '$2' in:"$'\n'"${1:0:4000}"
}

# assert_matches TEXT REGEX
assert_matches() {
	[[ $1 =~ $2 ]] || fail "expected a match for /$2/ in:"$'\n'"${1:0:4000}"
}

# assert_fails MESSAGE COMMAND...: COMMAND fails, and its output contains MESSAGE.
assert_fails() {
	local output
	if output=$("${@:2}" 2>&1); then
		fail "expected a failure from: ${*:2}"
	fi
	assert_contains "$output" "$1"
}

# pause SECONDS: sleep(1), without starting a program.
pause() {
	read -r -t "$1" -u "$NEVER_READY" || true
}

# eventually SECONDS COMMAND...: COMMAND succeeds within that time.
eventually() {
	local deadline=$((SECONDS + $1))
	until "${@:2}"; do
		((SECONDS < deadline)) || fail "still failing after $1 s: ${*:2}"
		pause 0.25
	done
}
