# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# shellcheck disable=SC2154,SC2034 # tests/run parses the options, and execute.sh reads the plan
#
# Finds the tests, reads what they declare, and groups them into boots.

DECLARATION='^# (kernel|long-kernel|cpus|memory|append|qemu|boot|packages|modules|programs|source|tools|timeout|suite): *(.*)$'
DEFAULT_TIMEOUT=300

# Each boot's machine, as `kernel|cpus|memory|append|qemu|boot`, and what it runs and needs.
BOOTS=()
declare -A BOOT_TESTS=() BOOT_OPTIONS=() BOOT_TOOLS=() BOOT_SECONDS=() NAME_MATCHED=()

# is_selected FILE TEST SUITES
is_selected() {
	local file=$1 test=$2 name base=${1##*/} selected=1
	[[ -z $suite || " $3 " == *" $suite "* ]] || return 1
	((${#names[@]})) || return 0
	for name in "${names[@]}"; do
		local place=${name%%:*} pattern='*'
		[[ $name != *:* ]] || pattern=${name#*:}
		if [[ $place != "${base%.sh}" && $place != "$base" && ! $place -ef $file ]]; then
			[[ $name != *:* ]] || continue
			pattern=$name
		fi
		# shellcheck disable=SC2053 # a pattern
		if [[ $test == $pattern || $test == test_$pattern ]]; then
			NAME_MATCHED[$name]=1
			selected=0
		fi
	done
	return $selected
}

# add_to_boot MACHINE FILE TEST: the test's declarations are in `needs`.
add_to_boot() {
	local machine=$1 word
	[[ -v BOOT_TESTS[$machine] ]] || BOOTS+=("$machine")
	BOOT_TESTS[$machine]+=" $2:$3:${needs[timeout]:-$DEFAULT_TIMEOUT}"
	BOOT_SECONDS[$machine]=$((${BOOT_SECONDS[$machine]:-$DEFAULT_TIMEOUT} + ${needs[timeout]:-20}))
	[[ ${needs[tools]:-no} == no ]] || BOOT_TOOLS[$machine]=1
	local options=()
	for word in ${needs[packages]:-}; do options+=("--package=$word"); done
	for word in ${needs[modules]:-}; do options+=("--module=$word"); done
	for word in ${needs[programs]:-}; do options+=("--programs=$word"); done
	for word in ${needs[source]:-}; do options+=("--source=$word"); done
	for word in "${options[@]}"; do
		[[ "${BOOT_OPTIONS[$machine]:-} " == *" $word "* ]] || BOOT_OPTIONS[$machine]+=" $word"
	done
}

# is_in_set KERNEL: whether --kernels leaves it in.
is_in_set() {
	case $kernel_set in
	prebuilt) [[ $1 == stock ]] ;;
	custom) [[ $1 != stock ]] ;;
	esac
}

plan_test() {
	local file=$1 test=$2 kernels='' boot=${needs[boot]:-} kernel cpus
	! is_selected "$file" "$test" "${needs[suite]:-default}" || kernels=${needs[kernel]:-stock}
	if [[ ${needs[long-kernel]:-} && $suite$only_kernel ]] && is_selected "$file" "$test" long; then
		kernels+=" ${needs[long-kernel]}"
	fi
	[[ $kernels ]] || return 0
	if [[ $file == tests/scripts/* ]]; then
		[[ $only_kernel$tree ]] || ! is_in_set "$kernels" || add_to_boot "host|||||$boot" "$file" "$test"
		return 0
	fi
	if [[ $only_kernel ]]; then
		[[ " $kernels " == *" $only_kernel "* ]] || ((${#names[@]})) || return 0
		kernels=$only_kernel
	fi
	[[ $boot != own ]] || boot="$boot $test"
	for kernel in $kernels; do
		is_in_set "$kernel" || continue
		# KASAN makes a scan slow, in proportion to memory.
		local memory=1G
		[[ $kernel != debug ]] || memory=512M
		for cpus in ${only_cpus:-${needs[cpus]:-2}}; do
			add_to_boot "$kernel|$cpus|${needs[memory]:-$memory}|${needs[append]:-}|${needs[qemu]:-}|$boot" \
				"$file" "$test"
		done
	done
}

# The file's opening comment declares for all its tests, and a test's own comment overrides that.
plan_file() {
	local file=$1 lines line key in_header=1 found=''
	local -A shared=() own=() needs=()
	mapfile -t lines <"$file"
	for line in "${lines[@]}"; do
		if [[ $line =~ $DECLARATION ]]; then
			if [[ $in_header ]]; then
				shared[${BASH_REMATCH[1]}]=${BASH_REMATCH[2]}
			else
				own[${BASH_REMATCH[1]}]=${BASH_REMATCH[2]}
			fi
		elif [[ $line =~ ^(test_[A-Za-z0-9_]+)\(\) ]]; then
			local test=${BASH_REMATCH[1]}
			[[ "$found " != *" $test "* ]] || die "$file defines $test twice"
			found+=" $test" needs=()
			for key in "${!shared[@]}"; do needs[$key]=${shared[$key]}; done
			for key in "${!own[@]}"; do needs[$key]=${own[$key]}; done
			plan_test "$file" "$test"
			in_header='' own=()
		elif [[ $line != '#'* ]]; then
			((${#own[@]} == 0)) || die "$file: '${!own[*]}' is declared neither at the top nor above a test"
			in_header=''
		fi
	done
	[[ $found ]] || die "$file has no test_ function"
}

make_plan() {
	local file name
	# The host's tests take longest, so they go first and leave no core waiting at the end.
	for file in ${TEST_FILES:-tests/scripts/*.sh tests/guest/*.sh}; do
		[[ ! -f $file ]] || plan_file "$file"
	done
	for name in "${names[@]}"; do
		[[ -v NAME_MATCHED[$name] ]] || die "no file or test matches '$name'${suite:+ in the suite $suite}"
	done
	((${#BOOTS[@]})) || die "no test is in the suite '$suite'${only_kernel:+ on $only_kernel}"
}

# A boot's name in the results.
describe_boot() {
	local kernel cpus memory append qemu boot
	IFS='|' read -r kernel cpus memory append qemu boot <<<"$1"
	[[ ${cpus:-2} == 2 ]] || kernel+=" cpus=$cpus"
	echo "$kernel${append:+ $append}"
}

show_plan() {
	local machine entry
	for machine in "${BOOTS[@]}"; do
		echo "$(describe_boot "$machine")${BOOT_OPTIONS[$machine]:-}"
		for entry in ${BOOT_TESTS[$machine]}; do
			echo "    ${entry%:*}"
		done
	done
}
