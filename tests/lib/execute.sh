# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# shellcheck disable=SC2154 # the options are those that tests/run parsed
#
# Runs the planned boots, and counts their results in $scratch/{passed,failed}.

. "$PROJECT/tests/lib/splats.sh"

passed() {
	echo "$1" >>"$scratch/passed"
	echo "ok      $1${2:+ ($2)}"
}

failed() {
	echo "$1" >>"$scratch/failed"
	echo "FAILED  $1${2:+ ($2)}"
}

run_cargo_tests() {
	local status=0 line before
	before=$(wc -l <"$scratch/failed")
	say "Running the host tests"
	stoppable scripts/toolchain cargo test --workspace --locked --no-fail-fast >"$scratch/cargo" 2>&1 || status=$?
	while IFS= read -r line; do
		[[ $line =~ ^test\ (.+)\ \.\.\.\ (ok|FAILED|ignored) ]] || continue
		if [[ ${BASH_REMATCH[2]} == ok ]]; then
			passed "[cargo] ${BASH_REMATCH[1]}"
		else
			failed "[cargo] ${BASH_REMATCH[1]}" "${BASH_REMATCH[2]}"
		fi
	done <"$scratch/cargo"
	if ((status != 0)); then
		grep -v '\.\.\. ok$' "$scratch/cargo" | tail -n 200
		(($(wc -l <"$scratch/failed") > before)) || failed "[cargo] test" "status $status"
	fi
}

# stoppable COMMAND...: runs it where stop_boots can find it.
stoppable() {
	local status=0 note=$scratch/running.$BASHPID
	(echo "$BASHPID" >"$note" && exec "$@") || status=$?
	rm -f "$note"
	return $status
}

# A signal to this script alone reaches neither its jobs nor their guests.
stop_boots() {
	jobs -p | xargs -r kill 2>/dev/null || true
	cat "$scratch"/running.* 2>/dev/null | xargs -r kill 2>/dev/null || true
}

# start_runner MACHINE CONSOLE: prints what tests/lib/runner does.
start_runner() {
	local kernel cpus memory append qemu word tests options words
	IFS='|' read -r kernel cpus memory append qemu _ <<<"$1"
	read -ra tests <<<"${BOOT_TESTS[$1]}"
	local runner=(env "TEST_VERBOSE=$verbose" "TEST_KERNEL=$kernel" "TEST_SERIES=$series" tests/lib/runner)
	if [[ $kernel == host ]]; then
		stoppable "${runner[@]}" "${tests[@]}"
		return
	fi
	read -ra options <<<"${BOOT_OPTIONS[$1]:-}"
	read -ra words <<<"$qemu"
	for word in "${words[@]}"; do options+=(--qemu "$word"); done
	if [[ $cpus == icount ]]; then
		options+=(--icount)
		cpus=1
	fi
	[[ ${BOOT_TOOLS[$1]:-} ]] || local -x KMEMLEAK_NO_TOOLS=1
	KMEMLEAK_CONSOLE=$2 stoppable scripts/vm --kernel "$kernel" "${kernel_options[@]}" \
		--cpus "$cpus" --memory "$memory" --append "log_buf_len=4M printk.devkmsg=on $append$more_append" \
		--timeout "${BOOT_SECONDS[$1]}" "${options[@]}" -- "${runner[@]}" "${tests[@]}"
}

# A test's name in the results, from FILE:FUNCTION:TIMEOUT.
describe_test() {
	local file=${1%%:*} test=${1#*:test_}
	file=${file##*/}
	echo "${file%.sh}:${test%:*}"
}

run_boot() {
	local machine=$1 console=$scratch/console.$2 label line verdict entry seconds status='' any_failed=''
	local -A reported=()
	label="[$(describe_boot "$machine")]"
	while IFS= read -r line; do
		read -r verdict entry seconds <<<"$line"
		case $line in
		'pass '*) passed "$label $(describe_test "$entry")" "$seconds s" ;;
		'fail '*) failed "$label $(describe_test "$entry")" "$seconds s" && any_failed=1 ;;
		'status '*) status=$entry ;;
		*) echo "        ${line#| }" ;;
		esac
		[[ $verdict != pass && $verdict != fail ]] || reported[$entry]=1
	done < <(
		start_runner "$machine" "$console" </dev/null && echo "status 0" || echo "status $?"
	)
	for entry in ${BOOT_TESTS[$machine]}; do
		[[ -v reported[$entry] ]] || { failed "$label $(describe_test "$entry")" "never reported" && any_failed=1; }
	done
	# The console also has what came before the first test and after the last.
	if [[ -z $any_failed ]]; then
		if [[ -f $console ]] && grep -aP -A40 "$SPLATS" "$console"; then
			failed "$label the kernel's console is clean"
		elif [[ $status != 0 ]]; then
			failed "$label the guest ends normally" "status $status"
		fi
	fi
}

# run_plan [FUNCTION]: that runs first, as one of the --jobs.
run_plan() {
	local index running=$#
	if (($#)); then
		"$1" &
	fi
	for index in "${!BOOTS[@]}"; do
		if ((running == jobs)); then
			wait -n || failed "tests/run runs each boot"
			running=$((running - 1))
		fi
		run_boot "${BOOTS[index]}" "$index" &
		running=$((running + 1))
	done
	for (( ; running > 0; running--)); do
		wait -n || failed "tests/run runs each boot"
	done
}

summarise() {
	echo
	sed 's/^/FAILED  /' "$scratch/failed"
	echo "$(wc -l <"$scratch/passed") passed, $(wc -l <"$scratch/failed") failed"
	[[ ! -s $scratch/failed ]]
}
