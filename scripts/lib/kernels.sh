# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# The guests' kernels: Debian's signed image (`stock`), and those built from Debian's source or
# from a tree of the user's.
#
# A prepared kernel's home is a directory with `vmlinuz` and `modules` (its own, laid out as
# /lib/modules/<release>).

# More fragments of configuration, for a kernel that is built here.
CONFIGS=()

# versions_of PACKAGE: those that can be installed, newest last.
versions_of() {
	in_sysroot apt-cache madison "$1" | awk '{ print $3 }' | sort -V
}

# newest_signed SERIES: prints a release, and then its packages.
#
# Debian drops old versions, and signs a new one some days after its headers have come.
newest_signed() {
	local series=$1 release version images
	while read -r release; do
		images=("linux-"{binary,modules}"-$release")
		[[ $(versions_of "${images[0]}") ]] || images=("linux-image-$release")
		version=$(versions_of "${images[0]}" | tail -n1)
		if [[ $version ]] && grep -qxF "$version" <(versions_of "linux-source-$series"); then
			echo "$release ${images[*]} linux-headers-$release linux-source-$series=$version"
			return
		fi
	done < <(in_sysroot apt-cache pkgnames "linux-headers-$series." |
		sed -n 's/^linux-headers-\(.*+deb[0-9]*-amd64\)$/\1/p' | sort -rV)
	die "Debian $SUITE and its backports have no signed $series kernel with headers; --tree takes its source"
}

install_series() {
	local series=$1 choice packages
	in_sysroot apt-get update
	choice=$(newest_signed "$series")
	read -ra packages <<<"${choice#* }"
	# Guests boot without an initramfs.
	INITRD=No apt_install "${packages[@]}"
	mkdir -p "$CACHE/linux-$series"
	echo "${choice%% *}" >"$CACHE/linux-$series/release"
}

unpack_source() {
	rm -rf "$CACHE/linux-$1/source"
	mkdir "$CACHE/linux-$1/source"
	in_sysroot tar -C "$CACHE/linux-$1/source" --strip-components=1 \
		-I 'xz -T0' -xf "/usr/src/linux-source-$1.tar.xz"
}

unpack_stock() {
	local home=$1 installed image
	installed=$(sysroot)/usr/lib/modules/$2 image=$(sysroot)/boot/vmlinuz-$2
	[[ ! -f $installed/vmlinuz ]] || image=$installed/vmlinuz
	rm -rf "$home/modules"
	mkdir -p "$home/modules"
	cp "$image" "$home/vmlinuz"
	cp -a "$installed/"{kernel,modules.builtin*,modules.order} "$home/modules"
	# Unpacked once here, modules load faster under emulation, and depmod is quick.
	find "$home/modules" -name '*.ko.xz' -print0 | in_sysroot xargs -0 -r -P"$(nproc)" -n200 xz -d
}

# has_option SOURCE CONFIG_NAME
has_option() {
	grep -rqE --include='Kconfig*' "^\s*(menu)?config ${2#CONFIG_}\$" "$1"
}

# configure HOME SOURCE MAKE... reads the fragments from standard input.
configure() {
	local home=$1 source=$2 option wanted refused=''
	wanted=$(grep '^CONFIG_')
	has_option "$source" CONFIG_PREEMPT_LAZY || wanted=${wanted//CONFIG_PREEMPT_LAZY=/CONFIG_PREEMPT=}
	# Without a format for the versions, such a kernel loads no module.
	[[ $wanted != *CONFIG_MODVERSIONS=y* || $wanted == *CONFIG_BASIC_MODVERSIONS=* ]] || wanted+=$'\nCONFIG_BASIC_MODVERSIONS=y'
	cat "$source/kernel/configs/tiny-base.config" - <<<"$wanted" >"$home/wanted.config"
	"${@:3}" KCONFIG_ALLCONFIG="$home/wanted.config" allnoconfig
	# Options come and go between series, and the detector does without the kernel's Rust.
	while read -r option; do
		grep -qxF "$option" "$home/build/.config" || [[ $option == CONFIG_RUST* ]] ||
			! has_option "$source" "${option%%=*}" || refused+=" $option"
	done < <(tac <<<"$wanted" | awk -F= '!seen[$1]++ && $2 != "n"')
	[[ -z $refused ]] || die "Kconfig did not accept$refused"
}

build_kernel() {
	local home=$1 source=$2 compiler=$3 fragments=("${@:4}")
	local make=(in_sysroot make -s -C "$source" O="$home/build" CC="$compiler" -j"$(nproc)")
	mkdir -p "$home/build"
	configure "$home" "$source" "${make[@]}" < <(cat "${fragments[@]}")
	"${make[@]}" bzImage modules
	rm -rf "$home/install" "$home/modules"
	"${make[@]}" INSTALL_MOD_PATH="$home/install" INSTALL_MOD_STRIP=1 modules_install
	mv "$home"/install/lib/modules/* "$home/modules"
	rm -rf "$home/install" "$home/modules/build"
	cp "$home/build/arch/x86/boot/bzImage" "$home/vmlinuz"
}

# prepare_built KIND STEP VERSION: builds KERNEL_SOURCE in KERNEL_HOME, unless that VERSION is there.
prepare_built() {
	local kind=$1 compiler=gcc fragments=("$PROJECT/scripts/kernels/"{base,"$1"}.config "${CONFIGS[@]}")
	if [[ $kind == debug ]]; then
		# The kernel allows Rust together with KASAN only under Clang.
		compiler=clang
		need_packages clang
	fi
	step "$2" "$3 $(grep -h '^CONFIG_' "${fragments[@]}" | digest)" \
		"Building the $kind kernel (10 minutes or more on 2 cores, the first time)" \
		build_kernel "$KERNEL_HOME" "$KERNEL_SOURCE" "$compiler" "${fragments[@]}"
	KERNEL_BUILD=$KERNEL_HOME/build
	KERNEL_RELEASE=$(<"$KERNEL_BUILD/include/config/kernel.release")
}

# Each set of fragments has a build of its own.
variant() {
	((${#CONFIGS[@]} == 0)) || echo "-$(printf '%s\n' "${CONFIGS[@]##*/}" | digest)"
}

prepare_series() {
	step "linux-$1" "$1" "Downloading Debian's $1 kernel and its source" logged apt install_series "$1"
}

prepare_source() {
	local series=$1 release
	prepare_series "$series"
	release=$(<"$CACHE/linux-$series/release")
	step "source-$series" "$release" "Unpacking the source of $release" unpack_source "$series"
}

# prepare_kernel KIND SERIES: sets KERNEL_HOME, KERNEL_SOURCE, KERNEL_RELEASE, and KERNEL_BUILD,
# which is what modules are built against in the sysroot.
prepare_kernel() {
	local kind=$1 series=$2 release
	prepare_source "$series"
	release=$(<"$CACHE/linux-$series/release")
	KERNEL_HOME=$CACHE/linux-$series/$kind$(variant)
	KERNEL_SOURCE=$CACHE/linux-$series/source
	if [[ $kind == stock ]]; then
		step "image-$series" "$release" "Unpacking $release" unpack_stock "$KERNEL_HOME" "$release"
		KERNEL_BUILD=/usr/src/linux-headers-$release KERNEL_RELEASE=$release
	else
		prepare_built "$kind" "$kind$(variant)-$series" "$release"
	fi
}

# Kbuild writes to another directory only from a source that has not been built in.
copy_clean() {
	mkdir -p "$2"
	in_sysroot rsync -a --delete --exclude=/.git --exclude='*.'{o,a,ko,cmd} "$1/" "$2"
	in_sysroot make -s -C "$2" mrproper
}

# prepare_tree KIND DIRECTORY: as prepare_kernel. The directory is only read.
prepare_tree() {
	local kind=$1 tree=$2 name version
	name=tree-$(digest <<<"$tree") version=$(fingerprint "$tree")
	SHARED+=("$tree")
	KERNEL_HOME=$CACHE/$name/$kind$(variant) KERNEL_SOURCE=$tree
	if [[ -e $tree/.config || -d $tree/include/config || -d $tree/arch/x86/include/generated ]]; then
		need_packages rsync
		KERNEL_SOURCE=$CACHE/$name/source
		step "$name" "$version" "Copying $tree, which has been built in" copy_clean "$tree" "$KERNEL_SOURCE"
	fi
	prepare_built "$kind" "$kind$(variant)-$name" "$version"
}

# Sets RUST_BUILD to what a Rust module is built against. Debian's headers lack its metadata.
# shellcheck disable=SC2034 # for the caller
prepare_rust_build() {
	RUST_BUILD=$KERNEL_BUILD
	if [[ $KERNEL_BUILD == /usr/src/* ]] && grep -qx CONFIG_RUST=y "$(sysroot)$KERNEL_BUILD/.config"; then
		RUST_BUILD=$KERNEL_HOME/build
		step "metadata-$KERNEL_RELEASE" "$KERNEL_RELEASE" \
			"Generating Rust metadata for $KERNEL_RELEASE (about 2 minutes)" \
			in_sysroot scripts/rust-metadata "$KERNEL_BUILD" "$KERNEL_SOURCE" "$RUST_BUILD"
	fi
}
