# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# shellcheck disable=SC2034 # for the tests
#
# Drives the programs of tests/fixtures/process, and compares a report with their truth.

PROGRAMS=/usr/local/bin
REPORT=$TMP/report.json
export LEAKY_TRUTH=$TMP/truth

# start_target COMMAND...: a fixture, or something that runs one. Sets TARGET, and STARTED to the command's own pid.
start_target() {
	local pipes=$TMP/pipes.$((++TARGETS))
	mkfifo "$pipes".{in,out}
	: >"$LEAKY_TRUTH"
	"$@" serve <"$pipes.in" >"$pipes.out" &
	STARTED=$!
	exec {TO_TARGET}>"$pipes.in" {FROM_TARGET}<"$pipes.out"
	answered "its start"
	TARGET=$ANSWERED_BY
}
TARGETS=0

answered() {
	local answer
	read -r -t 100 -u "$FROM_TARGET" answer ANSWERED_BY || fail "the target died or hung at $1"
	[[ $answer == ok ]]
}

# ask WORD: runs a command, and gives its answer as the status.
ask() {
	echo "$1" >&"$TO_TARGET"
	answered "'$1'"
}

tell() {
	local word
	for word; do
		ask "$word" || fail "the target says no to '$word'"
	done
}

# Its spinning threads would slow the next one.
stop_target() {
	kill -KILL "$TARGET"
	wait "$STARTED" 2>/dev/null || true
	exec {TO_TARGET}>&- {FROM_TARGET}<&-
}

# start_ctl ARGUMENT...: in the background, as CTL.
start_ctl() {
	: >"$TMP/out"
	: >"$TMP/err"
	rm -f "$REPORT"
	kmemleakctl "$@" >"$TMP/out" 2>"$TMP/err" &
	CTL=$!
}

# has_said out|err TEXT
has_said() {
	local running=1
	[[ -e /proc/$CTL ]] || running=''
	[[ $(<"$TMP/$1") != *"$2"* ]] || return 0
	[[ $running ]] || fail "kmemleakctl ended without saying '$2':"$'\n'"$(<"$TMP/err")"
	return 1
}

# wait_ctl STATUS: which may be a pattern, such as [12]. Sets OUT and ERR.
wait_ctl() {
	local status=0
	wait "$CTL" || status=$?
	OUT=$(<"$TMP/out") ERR=$(<"$TMP/err")
	# shellcheck disable=SC2053 # a pattern
	[[ $status == $1 ]] || fail "kmemleakctl: expected status $1, got $status"$'\n'"${OUT:0:4000}"$'\n'"$ERR"
}

# ctl STATUS ARGUMENT...
ctl() {
	start_ctl "${@:2}"
	wait_ctl "$1"
}

# On a busy host, an emulated pause can take any time.
watch_target() {
	local patience=(--max-pause 100)
	[[ $* != *--max-pause* ]] || patience=()
	start_ctl report -p "$TARGET" --watch 1000 -o "$REPORT" "${patience[@]}" "$@"
	eventually 100 has_said err watching
}

end_watch() {
	kill -INT "$CTL"
	wait_ctl "$1"
}

# assert_json FILTER EXPECTED [FILE]
assert_json() {
	assert_eq "$(jq -c "$1" "${3:-$REPORT}")" "$2" "$1"
}

# Prints the truth's number of leaks and how many of them the report has, and then a line for each fault:
# "false", "blame" or "none", which is a function with no leak found. A leak in the wrong role counts as missed.
score() {
	jq -r '.leaks[] | . as $group | .objects[] | "\($group.role) \(.address) \(.size) \(.kind) \($group.site.symbol)"' "$REPORT" |
		awk '
			{ sub(/^0x0*/, "", $2); block = $2 " " $3 " " $4 }
			FILENAME != "-" {
				owner[$2] = $5
				if ($1 != "live") { role[block] = $1; hits[$5] += 0; leaks++ }
				next
			}
			!(block in role) || seen[block]++ { faults = faults "\nfalse " $0 " (" owner[$2] ")"; next }
			!index($5, owner[$2]) && !blamed[owner[$2]]++ { faults = faults "\nblame " $5 " for " owner[$2] }
			$1 == role[block] { found++; hits[owner[$2]]++ }
			END {
				for (name in hits) if (!hits[name]) faults = faults "\nnone " name
				print leaks + 0, found + 0 faults
			}' "$LEAKY_TRUTH" -
}

# assert_verdict [PERCENT [FAULT_TO_ALLOW]]: sets FOUND and LEAKS.
assert_verdict() {
	local result lines line faults=''
	result=$(score)
	mapfile -t lines <<<"$result"
	read -r LEAKS FOUND <<<"${lines[0]}"
	for line in "${lines[@]:1}"; do
		[[ ${line%% *} == "${2:-}" ]] || faults+=$'\n'$line
	done
	[[ -z $faults ]] || fail "found $FOUND of $LEAKS leaks, with faults:${faults:0:4000}"
	assert_at_least "$LEAKS" 1 'leaks in the truth'
	assert_at_least "$FOUND" $(((LEAKS * ${1:-98} + 99) / 100)) "leaks found of $LEAKS"
}

# A run that fails need not write a report.
assert_no_false_leak() {
	local result
	[[ -s $REPORT ]] || return 0
	result=$(score)
	assert_lacks "$result" false
}

# assert_finds_plain_leaks [OPTION]...: a stale register or two may hide the last of the 20, hence 90%.
# shellcheck disable=SC2120 # most callers have no options
assert_finds_plain_leaks() {
	: >"$LEAKY_TRUTH"
	watch_target --no-debug-info "$@"
	tell plain keep
	end_watch 1
	assert_verdict 90
}

# Whether some thread is stopped or traced.
is_held() {
	local file
	for file in /proc/"$TARGET"/task/*/status; do
		[[ ! $(<"$file") =~ $'\n'(State:.[tT]|TracerPid:.[1-9]) ]] || return 0
	done
	return 1
}

is_free() {
	! is_held
}

# The kernel may still be closing a killed process's files.
assert_unharmed() {
	eventually 30 is_free
	eventually 30 ask pristine
	tell churn=10
}
