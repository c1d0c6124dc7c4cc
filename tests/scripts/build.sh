# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# `make KDIR=...`: its options, and what it says of a kernel that will not do.
#
# boot: build

export KMEMLEAK_NO_TOOLS=1

# Set apart from the caller's make, whose variables and job server are not for this build.
unset MAKEFLAGS MAKELEVEL

vm() {
	scripts/vm ${TEST_SERIES:+--series "$TEST_SERIES"} "$@"
}

# The sysroot sees the project's directory, and not $TMP.
scratch_directory() {
	WORK=build/test-$BASHPID
	defer scripts/toolchain rm -rf "$WORK"
	scripts/toolchain install -d -o "$UID" "$WORK"
}

# assert_unsuitable MESSAGE CONFIG_LINE...: for a kernel whose .config is suitable but for those lines.
assert_unsuitable() {
	local line option
	: >"$WORK/.config"
	for option in X86_64 SMP MODULES RUST TRACEPOINTS FPROBE KALLSYMS_ALL DEBUG_FS; do
		[[ " ${*:2} " == *" CONFIG_$option="* ]] || echo "CONFIG_$option=y" >>"$WORK/.config"
	done
	for line in "${@:2}"; do echo "$line"; done >>"$WORK/.config"
	assert_fails "$1" scripts/toolchain make KDIR="$WORK" O="$WORK/output"
	[[ ! -e $WORK/output ]] || fail "the build started"
}

test_unsuitable_kernel_is_refused_with_what_it_lacks() {
	scratch_directory
	assert_fails "not a kernel build directory" scripts/toolchain make KDIR="$WORK"
	assert_unsuitable "lacks CONFIG_RUST" CONFIG_RUST=n
	assert_unsuitable "lacks CONFIG_FPROBE" CONFIG_FPROBE=n
	assert_unsuitable "lacks CONFIG_X86_64" CONFIG_X86_64=n
	assert_unsuitable "has CONFIG_SLUB_TINY" CONFIG_SLUB_TINY=y
	assert_unsuitable "has CONFIG_CFI" CONFIG_CFI=y
	assert_unsuitable "'rustc 1.0.0 (old)'" 'CONFIG_RUSTC_VERSION_TEXT="rustc 1.0.0 (old)"'
	assert_unsuitable "lacks the Rust metadata" "CONFIG_RUSTC_VERSION_TEXT=\"$(scripts/toolchain rustc --version)\""
}

kernel_directory() {
	# shellcheck disable=SC2016 # the guest's shell expands this
	vm --memory 512M -- bash -c 'readlink "/lib/modules/$(uname -r)/build"'
}

# timeout: 600
test_default_off_build_stays_off_until_it_is_asked_for() {
	# shellcheck disable=SC2016 # the guest's shell expands these
	local states='for parameter in "" kmemleak=on kmemleak=off; do
		insmod "$0" $parameter
		if echo scan 2>/dev/null >/sys/kernel/debug/kmemleak; then echo -n "on "; else echo -n "off "; fi
		rmmod kmemleak
	done'
	scratch_directory
	scripts/toolchain make KDIR="$(kernel_directory)" O="$WORK" DEFAULT_OFF=y
	assert_eq "$(vm --memory 512M -- bash -ec "$states" "$WORK/kmemleak.ko")" "off on off "
	assert_eq "$(vm --memory 512M --append kmemleak=on -- bash -ec "$states" "$WORK/kmemleak.ko")" "on on off "
}

# suite: long
test_driver_built_by_plain_kbuild_needs_one_more_line_for_its_annotations() {
	local kernel settings
	scratch_directory
	kernel=$(kernel_directory)
	cp -L tests/fixtures/annotated/* "$WORK"
	echo "NOSTDINC_FLAGS += -I$(pwd -P)/include" >>"$WORK/Kbuild"
	mapfile -t settings < <(scripts/toolchain scripts/kbuild/kernel-settings "$kernel")
	scripts/toolchain make -C "$kernel" "${settings[@]}" M="$(pwd -P)/$WORK" modules
	vm -- bash -ec "cd /sys/kernel/debug; modprobe kmemleak min_age_ms=0; insmod '$(pwd -P)/$WORK/annotated.ko'
		echo not_leak >annotated/run; echo control >annotated/run
		echo scan >kmemleak; echo scan >kmemleak; cat kmemleak" >"$TMP/report"
	assert_eq "$(grep -c '^unreferenced' "$TMP/report")" 1 records
	assert_contains "$(<"$TMP/report")" lose_control
}
