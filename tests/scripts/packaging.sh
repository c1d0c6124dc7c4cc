# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# The refusals on the way to an installation. `make test-install` covers the rest.

unset MAKEFLAGS MAKELEVEL

# fake_headers MAJOR PATCHLEVEL SUBLEVEL
fake_headers() {
	mkdir -p "$TMP/headers/include/generated/uapi/linux"
	echo CONFIG_RUST=y >"$TMP/headers/.config"
	printf '#define LINUX_VERSION_%s %s\n' CODE $(($1 << 16 | $2 << 8 | $3)) MAJOR "$1" PATCHLEVEL "$2" SUBLEVEL "$3" \
		>"$TMP/headers/include/generated/uapi/linux/version.h"
}

# fake_source VERSION PATCHLEVEL SUBLEVEL: as a directory and as an archive.
fake_source() {
	mkdir -p "$TMP/linux/Documentation"
	touch "$TMP/linux/Documentation/Makefile"
	printf '%s = %s\n' VERSION "$1" PATCHLEVEL "$2" SUBLEVEL "$3" >"$TMP/linux/Makefile"
	tar -C "$TMP" --sort=name -czf "$TMP/linux.tar.gz" linux
}

find_source() {
	KSOURCE=${1:-} scripts/kbuild/find-source "$TMP/headers"
}

test_only_the_source_of_the_same_version_is_accepted() {
	local source
	fake_source 7 3 4
	for source in "$TMP/linux" "$TMP/linux.tar.gz"; do
		fake_headers 7 3 4
		assert_eq "$(find_source "$source")" "$source"
		fake_headers 7 3 5
		assert_fails "KSOURCE is Linux 7.3.4, and this kernel is 7.3.5" find_source "$source"
	done
	assert_fails "does not exist" find_source "$TMP/absent"
	assert_fails "not a kernel's source" find_source "$TMP/headers"
	assert_fails "not a kernel's source" find_source "$TMP/headers/.config"
}

test_missing_source_is_named_with_its_version() {
	fake_headers 7 3 1
	assert_fails "Set KSOURCE to the source of Linux 7.3.1" find_source
	echo '#define LINUX_PACKAGE_ID " Debian 7.3.1-9"' >"$TMP/headers/include/generated/package.h"
	assert_fails "apt install linux-source-7.3=7.3.1-9" make RUNTIME=kernel KDIR="$TMP/headers" O="$TMP/output"
}

test_an_old_kernel_is_refused() {
	fake_headers 6 6 48
	assert_fails "Linux 6.6, and the detector has been tested only on 6.12, " make KDIR="$TMP/headers" O="$TMP/output"
}

# DKMS asks this script, and skips the kernel. A build that failed would fail that kernel's upgrade.
test_an_untested_series_is_refused_before_any_build_unless_it_is_asked_for() {
	local version
	for version in '6 1 2' '6 13 0' '7 1 9' '7 4 0' '8 0 1'; do
		# shellcheck disable=SC2086 # three words
		fake_headers $version
		assert_fails "'make UNTESTED=y' builds it" scripts/kbuild/check-kernel "$TMP/headers"
		assert_lacks "$(UNTESTED=y scripts/kbuild/check-kernel "$TMP/headers" 2>&1)" "this kernel is Linux"
	done
	for version in '6 12 0' '6 18 15' '7 0 13' '7 2 0' '7 3 255'; do
		# shellcheck disable=SC2086 # three words
		fake_headers $version
		assert_lacks "$(scripts/kbuild/check-kernel "$TMP/headers" 2>&1)" "this kernel is Linux"
	done
}

test_nothing_is_installed_before_it_is_built() {
	local target
	for target in install install-modules install-tools; do
		assert_fails "Run make first" make "$target" O="$TMP/output" DESTDIR="$TMP/root"
	done
	[[ ! -e $TMP/root ]] || fail "something was installed"
}

test_uninstall_leaves_other_files_alone() {
	mkdir -p "$TMP"/{lib/modules/7.3/updates/kmemleak,usr/local/bin}
	touch "$TMP"/lib/modules/7.3/updates/{other.ko,kmemleak/kmemleak.ko} "$TMP"/usr/local/bin/{other,kmemleakctl}
	make uninstall DESTDIR="$TMP"
	assert_eq "$(find "$TMP" -type f -printf '%f\n' | sort | xargs)" "other other.ko"
}
