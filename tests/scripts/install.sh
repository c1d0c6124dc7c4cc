# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# shellcheck disable=SC2016 # the machines' shells expand these
#
# Follows docs/install.md on clean Debian systems. Each test makes sure of the steps that it
# builds on, and those are done once in a run.
#
# suite: install
# timeout: 3600

machine() {
	tests/install/machine "$@"
}

in_clone() {
	machine run source "cd kmemleak-rs; $1"
}

# documented HEADING [BLOCK]: the commands in a section's first block of them, or a later one.
documented() {
	awk -v heading="$1" -v wanted="${2:-1}" '
		/^#/ { sub(/^#+ /, ""); inside = $0 == heading; block = 0 }
		/^    / { if (!code) block++; code = 1; if (inside && block == wanted) { print; found = 1 }; next }
		{ code = 0 }
		END { if (!found) print "echo docs/install.md lacks these commands; false" }' docs/install.md
}

# once FUNCTION: runs it unless an earlier test has.
once() {
	[[ ! -e $TMP/../$1.done ]] || return 0
	"$1"
	touch "$TMP/../$1.done"
}

# list_files MACHINE: all but logs, caches, the package manager's records and DKMS's own key.
list_files() {
	machine run "$1" 'sudo find /usr /etc /boot /var/lib ! -type d -o -iname "*kmemleak*" |
		grep -vE "^/var/lib/(apt/|dpkg/[^/]*$|dkms/mok\.)" | sort'
}

# assert_nothing_is_left MACHINE FILE_LIST
assert_nothing_is_left() {
	list_files "$1" | diff "$2" - || fail "the files are not those from before the installation"
	assert_lacks "$(machine run "$1" 'cat /lib/modules/*/modules.dep; sudo lsinitramfs /boot/initrd.img-*')" kmemleak
}

# assert_finds_the_phram_leak MACHINE
assert_finds_the_phram_leak() {
	local output
	output=$(machine boot "$1" --timeout 600 -- bash -ec '
		modprobe kmemleak min_age_ms=0
		modprobe phram
		for _ in 1 2 3; do
			perl -e "syswrite STDOUT, q(p0,x,1)" >/sys/module/phram/parameters/phram
		done
		echo scan >/sys/kernel/debug/kmemleak
		echo scan >/sys/kernel/debug/kmemleak
		echo "records: $(grep -c "^unreferenced object" /sys/kernel/debug/kmemleak)."
		kmemleakctl report || echo "status: $?."')
	assert_contains "$output" "records: 3."
	assert_contains "$output" phram_setup
	assert_contains "$output" "status: 1."
}

# boot_early MACHINE KERNEL_PARAMETERS: the oldest module, and the sample's leaks if there is a report.
boot_early() {
	machine boot "$1" --initrd --append "kmemleak.min_age_ms=0 $2" --timeout 600 -- bash -ec '
		echo "first: $(tail -n1 /proc/modules)"
		[[ -e /sys/kernel/debug/kmemleak ]] || { echo "no report" && exit; }
		echo scan >/sys/kernel/debug/kmemleak
		echo scan >/sys/kernel/debug/kmemleak
		cat /sys/kernel/debug/kmemleak'
}

clone_is_ready() {
	machine create source
	machine run source "git config --global safe.directory '*'; git clone --quiet /mnt kmemleak-rs"
	in_clone "$(documented "The kernel's headers")"
	in_clone "$(documented "From a clone" | grep -v 'make install')"
}

packages_are_installed() {
	make deb
	machine create packages
	machine run packages "$(documented "The kernel's headers")"
	# Apart from ours, so that the list of files is taken with them in it.
	machine run packages 'cp /mnt/build/deb/*.deb .
		sudo apt-get satisfy "$(dpkg-deb --field kmemleak-dkms_*.deb Depends)"'
	list_files packages >"$TMP/../before-packages"
	machine run packages "$(documented "As Debian packages")"
}

hook_is_installed() {
	once packages_are_installed
	machine run packages 'echo kmemleak-test | sudo tee -a /etc/initramfs-tools/modules
		sudo apt install ./kmemleak-initramfs_*.deb'
}

test_a_clone_installs_finds_a_leak_and_uninstalls() {
	once clone_is_ready
	list_files source >"$TMP/before"
	assert_fails "Use sudo" in_clone 'make install'
	in_clone "$(documented "From a clone" | grep 'make install')"
	in_clone 'test -z "$(git status --porcelain; find . ! -user user)"
		test -s /usr/local/share/man/man8/kmemleakctl.8'
	assert_finds_the_phram_leak source

	in_clone 'sudo make install-initramfs'
	assert_contains "$(boot_early source '')" "first: kmemleak "
	in_clone 'sudo make uninstall'
	assert_nothing_is_left source "$TMP/before"
}

test_a_leak_in_a_driver_of_ones_own_is_found_with_its_line() {
	once packages_are_installed
	machine run packages 'mkdir driver; cd driver; echo "obj-m += mine.o" >Kbuild
		printf "%s\n" "#include <linux/module.h>" "#include <linux/slab.h>" \
			"static int mine_init(void) {" "return !kstrdup(THIS_MODULE->name, GFP_KERNEL);" "}" \
			"static void mine_exit(void) {}" "module_init(mine_init); module_exit(mine_exit);" \
			"MODULE_LICENSE(\"GPL\");" >mine.c
		make -C "/lib/modules/$(uname -r)/build" M="$PWD" modules'
	machine boot packages --timeout 600 -- bash -c 'cd /var/home/driver
		modprobe kmemleak min_age_ms=0; insmod mine.ko; kmemleakctl report --debug-info .; echo "status: $?."' >"$TMP/output"
	assert_matches "$(<"$TMP/output")" 'mine\.c:4 in mine_init'
	assert_contains "$(<"$TMP/output")" "status: 1."
}

test_modules_are_signed_as_they_are_installed() {
	once clone_is_ready
	defer in_clone 'sudo make uninstall; rm signing.*'
	in_clone "$(documented "Signing the modules" 2)"
	assert_fails "Nothing was installed" in_clone 'sudo make install SIGN_KEY=Makefile SIGN_CERT=signing.der'
	assert_eq "$(in_clone 'sudo modinfo -k "$(uname -r)" -F signer kmemleak')" kmemleak
}

test_cargo_installs_the_tool_from_git() {
	once clone_is_ready
	# Only the crates that it depends on are taken from the earlier build.
	machine run source "export CARGO_TARGET_DIR=~/kmemleak-rs/build/cargo
		(cd kmemleak-rs; cargo clean --release --package kmemleakctl)
		$(documented "From a clone" 3 | sed 's|URL|"file://$HOME/kmemleak-rs"|')"
	machine boot source --timeout 600 -- bash -c '
		insmod /var/home/kmemleak-rs/build/kmemleak.ko
		/var/home/.cargo/bin/kmemleakctl check -- insmod /var/home/kmemleak-rs/build/samples/kmemleak-test.ko
		echo "status: $?."' >"$TMP/output"
	assert_contains "$(<"$TMP/output")" "[kmemleak_test]"
	assert_contains "$(<"$TMP/output")" "status: 1."
}

test_the_packages_find_a_leak_away_from_the_checkout() {
	once packages_are_installed
	machine run packages 'cd /usr/share
		ls man/man8/kmemleakctl.8.gz bash-completion/completions/kmemleakctl zsh/vendor-completions/_kmemleakctl'
	assert_contains "$(machine run packages 'sudo modinfo -k "$(uname -r)" -F signer kmemleak')" DKMS
	assert_finds_the_phram_leak packages
}

test_dkms_skips_a_kernel_of_an_untested_series() {
	once packages_are_installed
	defer machine run packages 'sudo rm -r /lib/modules/7.9.0'
	local output
	output=$(machine run packages 'sudo mkdir /lib/modules/7.9.0
		sudo cp -a "/usr/src/linux-headers-$(uname -r)" /lib/modules/7.9.0/build
		echo "#define LINUX_VERSION_CODE $((7 << 16 | 9 << 8))" |
			sudo tee /lib/modules/7.9.0/build/include/generated/uapi/linux/version.h
		sudo /etc/kernel/header_postinst.d/dkms 7.9.0' 2>&1)
	assert_contains "$output" "this kernel is Linux 7.9"
}

test_the_hook_loads_the_detector_before_any_other_module() {
	once hook_is_installed
	local output parameters
	for parameters in '' 'kmemleak=off kmemleak=on'; do
		output=$(boot_early packages "$parameters")
		assert_contains "$output" "first: kmemleak "
		# The initramfs loaded the sample, so only a detector that was there first can know.
		assert_contains "$output" "[kmemleak_test]"
	done
	assert_matches "$(machine run packages 'sudo unmkinitramfs /boot/initrd.img-* /tmp/early
		sudo find /tmp/early -path "*/init-top/ORDER" -exec cat {} +')" 'init-top/kmemleak.*init-top/udev'
}

test_the_hook_obeys_kmemleak_off() {
	once hook_is_installed
	local output
	output=$(boot_early packages kmemleak=off)
	assert_contains "$output" "no report"
	assert_lacks "$output" "first: kmemleak "
}

test_the_hook_takes_the_module_under_its_other_name() {
	once hook_is_installed
	defer machine run packages 'sudo rm -f /lib/modules/*/updates/kmemleak_rs.ko* /tmp/other.img; sudo depmod "$(uname -r)"'
	assert_contains "$(machine run packages 'module=$(sudo modinfo -k "$(uname -r)" -n kmemleak)
		sudo cp "$module" "${module%/*}/../kmemleak_rs.${module##*/kmemleak.}"
		sudo depmod "$(uname -r)"
		sudo mkinitramfs -o /tmp/other.img "$(uname -r)"
		sudo lsinitramfs /tmp/other.img')" updates/kmemleak_rs.ko
}

test_purging_the_packages_leaves_nothing() {
	once hook_is_installed
	rm "$TMP"/../{packages_are_installed,hook_is_installed}.done
	machine run packages 'sudo sed -i /kmemleak-test/d /etc/initramfs-tools/modules
		sudo apt purge kmemleak-dkms kmemleakctl kmemleak-initramfs'
	assert_nothing_is_left packages "$TMP/../before-packages"
}
