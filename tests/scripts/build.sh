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

# More arguments for make.
CHOICES=()

# assert_unsuitable MESSAGE CONFIG_LINE...: for a kernel whose .config is suitable but for those lines.
assert_unsuitable() {
	local line option
	: >"$WORK/.config"
	for option in X86_64 SMP MODULES RUST TRACEPOINTS FPROBE KALLSYMS_ALL DEBUG_FS; do
		[[ " ${*:2} " == *" CONFIG_$option="* ]] || echo "CONFIG_$option=y" >>"$WORK/.config"
	done
	for line in "${@:2}"; do echo "$line"; done >>"$WORK/.config"
	assert_fails "$1" scripts/toolchain make KDIR="$WORK" O="$WORK/output" "${CHOICES[@]}"
	[[ ! -e $WORK/output ]] || fail "the build started"
}

test_unsuitable_kernel_is_refused_with_what_it_lacks() {
	scratch_directory
	assert_fails "not a kernel build directory" scripts/toolchain make KDIR="$WORK"
	assert_unsuitable "has CONFIG_RANDSTRUCT" CONFIG_RANDSTRUCT=y
	assert_unsuitable "lacks CONFIG_FPROBE" CONFIG_FPROBE=n
	assert_unsuitable "lacks CONFIG_X86_64" CONFIG_X86_64=n
	assert_unsuitable "has CONFIG_SLUB_TINY" CONFIG_SLUB_TINY=y
	assert_unsuitable "has CONFIG_CFI" CONFIG_CFI=y
	assert_unsuitable "has CONFIG_CFI_CLANG" CONFIG_CFI_CLANG=y
	CHOICES=(RUSTC=/bin/true)
	assert_unsuitable "rustc 1.85 or later is needed" CONFIG_RUST=n
	CHOICES=(RUNTIME=other)
	assert_unsuitable "RUNTIME takes kernel or stand-in" CONFIG_RUST=n
	CHOICES=(RUNTIME=kernel)
	assert_unsuitable "lacks CONFIG_RUST" CONFIG_RUST=n
	assert_unsuitable "'rustc 1.0.0 (old)'" 'CONFIG_RUSTC_VERSION_TEXT="rustc 1.0.0 (old)"'
	assert_unsuitable "lacks the Rust metadata" "CONFIG_RUSTC_VERSION_TEXT=\"$(scripts/toolchain rustc --version)\""
}

kernel_directory() {
	# shellcheck disable=SC2016 # the guest's shell expands this
	vm --memory 512M -- bash -c 'readlink "/lib/modules/$(uname -r)/build"'
}

# build_cleanly ARGUMENT...: neither a compiler nor objtool has anything to say.
build_cleanly() {
	scripts/toolchain make O="$WORK" -j2 "$@" 2>&1 | tee "$TMP/build"
	! grep -iE 'warning|objtool' "$TMP/build" || fail "the build was not clean"
}

# It also builds kmemleakctl and all that that uses, beside other builds.
# timeout: 2400
test_default_off_build_stays_off_until_it_is_asked_for() {
	# shellcheck disable=SC2016 # the guest's shell expands these
	local states='for parameter in "" kmemleak=on kmemleak=off; do
		insmod "$0" $parameter
		if echo scan 2>/dev/null >/sys/kernel/debug/kmemleak; then echo -n "on "; else echo -n "off "; fi
		rmmod kmemleak
	done'
	scratch_directory
	build_cleanly KDIR="$(kernel_directory)" DEFAULT_OFF=y all
	assert_eq "$(vm --memory 512M -- bash -ec "$states" "$WORK/kmemleak.ko")" "off on off "
	assert_eq "$(vm --memory 512M --append kmemleak=on -- bash -ec "$states" "$WORK/kmemleak.ko")" "on on off "
}

# 6.12's Kbuild can only write beside the source.
# kernel: custom
test_driver_is_built_for_6_12_with_headers_outside_it_and_is_not_written_to() {
	local TEST_SERIES=6.12 before
	scratch_directory
	mkdir -p "$WORK"/{include,driver/{core,tools}}
	echo '#define ONE 1' >"$WORK/include/one.h"
	echo '#define TWO 2' >"$WORK/include/two.h"
	echo 'fn main() {}' >"$WORK/driver/tools/stray.rs"
	# shellcheck disable=SC2016 # make expands this
	printf '%s\n' 'obj-m += acme.o' 'acme-y := core/main.o' 'ccflags-y := -I$(src)/../include' >"$WORK/driver/Makefile"
	printf '%s\n' '#include <linux/module.h>' '#include <one.h>' '#include "../../include/two.h"' \
		'static_assert(ONE + TWO == 3);' 'MODULE_LICENSE("GPL");' >"$WORK/driver/core/main.c"
	echo 'from an earlier build' >"$WORK/driver/core/main.o"
	before=$(find "$WORK" -type f -exec sha256sum {} +)
	assert_contains "$(vm --memory 512M --module "$WORK/driver" -- sh -c 'modprobe acme; cat /proc/modules')" acme
	assert_eq "$(find "$WORK" -type f -exec sha256sum {} +)" "$before" "the driver's files"

	: >"$WORK/driver/Makefile"
	assert_fails "has no obj-m" vm --module "$WORK/driver" -- true
}

# The macro adds a parameter to the function's declaration, as a backport might.
# timeout: 900
test_hook_that_would_read_the_wrong_argument_stops_the_build() {
	scratch_directory
	assert_fails "the signature of remove_vm_area has changed" scripts/toolchain make modules \
		KDIR="$(kernel_directory)" O="$WORK" "KCPPFLAGS='-Dremove_vm_area(area)=remove_vm_area(int flags, area)'"
}

# A copy of the project has not been tested on this series, and its pahole overlooks the key that
# free lists are encoded with.
# kernel: custom
# timeout: 1800
test_untested_series_is_built_on_request_and_leans_on_the_self_test() {
	local TEST_SERIES=6.12 copy output
	scratch_directory
	copy=(-C "$WORK/copy" KDIR="$(kernel_directory)" O="$PWD/$WORK" PAHOLE="$PWD/$WORK/pahole" modules)
	mkdir "$WORK/copy"
	cp -r Kbuild Makefile include runtime samples scripts src "$WORK/copy"
	sed -i "/^tested=/s/6\.12 //" "$WORK/copy/scripts/kbuild/series"
	printf '%s\n' '#!/bin/sh' 'pahole "$@" | sed "/ random;/d"' >"$WORK/pahole"
	chmod +x "$WORK/pahole"

	assert_fails "'make UNTESTED=y' builds it" scripts/toolchain make "${copy[@]}"
	build_cleanly "${copy[@]}" UNTESTED=y
	# shellcheck disable=SC2016 # the guest's shell expands these
	output=$(vm --memory 512M -- bash -c 'insmod "$0" kmemleak=off; cat /sys/kernel/debug/kmemleak.d/stats
		rmmod kmemleak; insmod "$0" 2>&1; dmesg
		echo "left: $(cat /sys/kernel/tracing/enabled_functions; ls /sys/kernel/debug | grep kmemleak)."' "$WORK/kmemleak.ko")
	assert_contains "$output" "kernel_series untested"
	assert_contains "$output" "No such device"
	assert_contains "$output" 'the self-test "free lists" failed'
	assert_contains "$output" "left: ."
}

# kernel: custom
# boot: source
# timeout: 2400
test_ksource_makes_the_metadata_once_and_headers_that_have_it_need_no_source() {
	local TEST_SERIES=7.3 headers made
	scratch_directory
	headers=$(kernel_directory)
	build_cleanly KDIR="$headers" KSOURCE=/usr/src/linux-source-7.3.tar.xz modules
	assert_contains "$(<"$TMP/build")" "Making the Rust metadata"
	build_cleanly KDIR="$headers" KSOURCE=/usr/src/linux-source-7.3.tar.xz modules
	assert_lacks "$(<"$TMP/build")" "Making the Rust metadata"

	# shellcheck disable=SC2016 # the guest's shell expands these
	made=$(vm --memory 512M -- bash -ec 'insmod "$0/kmemleak.ko" min_age_ms=0; insmod "$0/samples/kmemleak-test.ko"
		cd /sys/kernel/debug; echo scan >kmemleak; echo scan >kmemleak; cat kmemleak.d/stats kmemleak' "$WORK")
	assert_contains "$made" "runtime kernel"
	assert_contains "$made" "[kmemleak_test]"

	made=$(echo "$WORK"/kernel/????????????)
	assert_eq "$(scripts/toolchain scripts/kbuild/runtime "$made")" kernel
	assert_eq "$(scripts/toolchain env RUSTC=/bin/true scripts/kbuild/runtime "$made")" stand-in "with another rustc"
	build_cleanly KDIR="$PWD/$made" O="$WORK/second" KSOURCE=/nowhere modules
	[[ -s $WORK/second/kmemleak.ko && ! -e $WORK/second/kernel ]] || fail "the metadata was not used as it is"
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
