# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# What scripts/vm promises its callers.
#
# boot: vm

export KMEMLEAK_NO_TOOLS=1

# Leaves the output in $TMP/{stdout,stderr}, and the status in $status.
vm() {
	status=0
	scripts/vm ${TEST_SERIES:+--series "$TEST_SERIES"} "$@" >"$TMP/stdout" 2>"$TMP/stderr" || status=$?
}

test_arguments_input_output_and_status_pass_unchanged() {
	# shellcheck disable=SC2016 # these must arrive as they are
	local arguments=('two words' '' '$HOME' '*' "'\"\\" $'new\nline' --kernel $'\xff')
	head -c 300000 /dev/urandom >"$TMP/input"
	vm -- bash -c 'printf "[%s]" "$@"; cat; printf "to\r\nstderr" >&2; exit 42' - "${arguments[@]}" <"$TMP/input"
	assert_eq "$status" 42 status
	assert_eq "$(sha256sum <"$TMP/stdout")" \
		"$({ printf '[%s]' "${arguments[@]}" && cat "$TMP/input"; } | sha256sum)" "digest of stdout"
	assert_eq "$(grep -v '^==> ' "$TMP/stderr")" $'to\r\nstderr' stderr
}

# With no command it runs a shell, which here reads its commands from a pipe.
test_guest_has_what_is_promised_and_obeys_the_options() {
	vm --cpus 3 --memory 700M --append 'first=1 second' --module tests/fixtures/leaker --package nftables <<-'END'
		echo "user $(id -u), cpus $(nproc), memory $(awk '/MemTotal/ { print int($2 / 102400) }' /proc/meminfo)"
		grep -o 'first=1 second' /proc/cmdline
		stat -f -c %T /proc /sys /sys/kernel/debug /dev/pts /dev/shm | xargs
		touch /tmp/file /dev/shm/file && echo writable
		echo /sys/class/net/* "$(</sys/class/net/lo/flags)"
		echo "loaded: $(grep -c kmemleak /proc/modules)"
		modinfo -F name kmemleak kmemleak-test | xargs
		modprobe -a leaker dummy && echo modules
		command -v nft
		ls /usr/src/linux/mm/kmemleak.c
	END
	assert_eq "$status $(<"$TMP/stdout")" "0 user 0, cpus 3, memory 6
first=1 second
proc sysfs debugfs devpts tmpfs
writable
/sys/class/net/lo 0x9
loaded: 0
kmemleak kmemleak_test
modules
/usr/sbin/nft
/usr/src/linux/mm/kmemleak.c"
}

test_crash_fails_and_shows_the_console() {
	vm -- bash -c 'echo before; sleep 0.5; echo c >/proc/sysrq-trigger'
	assert_eq "$status $(<"$TMP/stdout")" "125 before"
	assert_contains "$(<"$TMP/stderr")" "Kernel panic"
	assert_contains "$(<"$TMP/stderr")" "the guest crashed"
}

test_timeout_fails() {
	vm --timeout 2 -- sleep 1000
	assert_eq "$status" 125 status
	assert_contains "$(<"$TMP/stderr")" "timed out after 2 s"
}

# timeout: 900
test_kernel_that_stalls_before_any_program_is_booted_once_more() {
	# The kernel prints its command line, and then waits.
	vm --timeout 400 --append 'loglevel=7 rootdelay=2 note="rcu: INFO: a stall"' -- echo ran
	cat "$TMP/stderr"
	assert_eq "$status $(<"$TMP/stdout")" "0 ran" "status and output"
	assert_eq "$(grep -c 'reported a stall.*booted once more' "$TMP/stderr")" 1 "boots that were ended for the report"
}

# assert_refused MESSAGE ARGUMENT...
assert_refused() {
	vm "${@:2}"
	assert_eq "$status $(<"$TMP/stdout")" "125 " "status and output of: ${*:2}"
	assert_contains "$(<"$TMP/stderr")" "$1"
}

test_bad_options_are_named() {
	assert_refused "'fast'" --kernel fast -- true
	assert_refused "'0'" --cpus 0 -- true
	assert_refused "'lots'" --memory lots -- true
	assert_refused "'new'" --source new -- true
	assert_refused "no kernel source there" --tree docs -- true
	assert_refused "no such file" --kernel fp --config absent -- true
	assert_refused "--config needs --tree" --config scripts/kernels/fp.config -- true
	assert_refused "--frobnicate" --frobnicate -- true
	assert_refused "--append needs a value" --append
	assert_refused "one processor" --icount --cpus 2 -- true
	mkdir "$TMP/two words"
	touch "$TMP/two words/Kbuild"
	assert_refused "no space or colon" --module "$TMP/two words" -- true
	assert_refused "no Kbuild" --module docs -- true
	assert_refused "not a Debian package name" --package 'two words' -- true
	assert_refused "put -- before" true
}

test_module_that_does_not_build_fails_with_the_compilers_message() {
	mkdir "$TMP/broken"
	echo 'obj-m += broken.o' >"$TMP/broken/Kbuild"
	echo '#error this one is broken' >"$TMP/broken/broken.c"
	assert_refused "this one is broken" --module "$TMP/broken" -- true
}

# suite: long
test_demo_shows_the_samples_leaks_and_the_real_one() {
	make -s demo >"$TMP/stdout"
	assert_eq "$(grep -c '^unreferenced object' "$TMP/stdout")" 15 records
	assert_eq "$(grep -c ' phram_setup+' "$TMP/stdout")" 1 "records from phram"
}

# choose_kernel SERIES NAME=VERSION...: from an archive that has just those packages.
# shellcheck disable=SC2317 # the library calls it
choose_kernel() (
	local archive=("${@:2}") SUITE=trixie
	. scripts/lib/common.sh
	. scripts/lib/kernels.sh
	in_sysroot() {
		printf '%s\n' "${archive[@]}" | awk -F= -v verb="$2" -v name="$3" '
			verb == "pkgnames" && index($1, name) == 1 { print $1 }
			verb == "madison" && $1 == name { print $1 " | " $2 " | main" }'
	}
	newest_signed "$1"
)

test_newest_kernel_is_passed_over_until_it_is_signed() {
	local old=7.3.4+deb13-amd64 new=7.3.10+deb13-amd64
	local archive=("linux-"{headers,binary,image}"-$old=7.3.4-1" linux-source-7.3=7.3.{4,10}-1
		"linux-"{headers,modules,binary-unsigned}"-$new=7.3.10-1")
	assert_eq "$(choose_kernel 7.3 "${archive[@]}")" \
		"$old linux-binary-$old linux-modules-$old linux-headers-$old linux-source-7.3=7.3.4-1"
	assert_eq "$(choose_kernel 7.3 "${archive[@]}" "linux-image-$new=7.3.10-1")" \
		"$new linux-image-$new linux-headers-$new linux-source-7.3=7.3.10-1"
	assert_fails 'no signed 7.3 kernel' choose_kernel 7.3 "${archive[@]:3}"
}
