# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# The sysroot: a Debian 13 tree in the cache. It holds the compilers and QEMU,
# so the host needs neither, and it is the guests' root file system.

SUITE=trixie
BASE_PACKAGES=(
	gcc g++ make libc6-dev binutils flex bison bc pahole libelf-dev libdw-dev libssl-dev
	rustc cargo rust-src rust-clippy rustfmt bindgen libclang-dev
	qemu-system-x86 virtiofsd
	kmod mount iproute2 procps psmisc less file xz-utils zstd cpio python3-minimal
	libpython3-stdlib ca-certificates gawk
)

sysroot() {
	echo "$CACHE/sysroot"
}

# The Debian mirror that the host's apt uses. Where it uses none, as on Ubuntu,
# this prints nothing and mmdebstrap takes its own default.
host_mirror() {
	if [[ -n ${KMEMLEAK_MIRROR:-} ]]; then
		echo "$KMEMLEAK_MIRROR"
		return
	fi
	# shellcheck disable=SC2016 # apt expands this
	apt-get indextargets --format '$(REPO_URI)' 'Origin: Debian' 'Label: Debian' |
		grep -m1 -E '^(https?|ftp)://' || true
}

bootstrap() {
	local root mirror keyring=${KMEMLEAK_KEYRING:-/usr/share/keyrings/debian-archive-keyring.gpg}
	root=$(sysroot)
	if ! command -v mmdebstrap || [[ ! -f $keyring || -z $(host_mirror) ]]; then
		apt-get update
		DEBIAN_FRONTEND=noninteractive \
			apt-get install -y --no-install-recommends mmdebstrap debian-archive-keyring
	fi
	mirror=$(host_mirror)
	rm -rf --one-file-system "$root"
	mmdebstrap --mode=root --variant=apt --architectures=amd64 --keyring="$keyring" \
		--include=ca-certificates --dpkgopt=force-unsafe-io \
		--aptopt='APT::Install-Recommends "false"' \
		--aptopt='Acquire::Retries "3"' --aptopt='Acquire::Languages "none"' \
		"$SUITE" "$root" ${mirror:+"$mirror"}

	mirror=$(grep -m1 -oE '[a-z]+://[^ ]+' "$root/etc/apt/sources.list")
	printf 'deb %s %s main\n' "$mirror" "$SUITE" "$mirror" "$SUITE-backports" \
		>"$root/etc/apt/sources.list"
	apt-config dump | grep -iE '^Acquire::https?::Proxy ' >"$root/etc/apt/apt.conf.d/proxy" || true
	# Installing a package must not start its service on the host.
	printf '#!/bin/sh\nexit 101\n' >"$root/usr/sbin/policy-rc.d"
	chmod +x "$root/usr/sbin/policy-rc.d"
	mkdir -p "$root/usr/src/linux" "$root/usr/lib/modules"
}

# share ROOT DIRECTORY [PLACE]: makes a host directory appear under ROOT.
share() {
	mkdir -p "$1${3:-$2}"
	mount --bind "$2" "$1${3:-$2}"
}

# assemble_root ROOT: mounts a disposable root made of the sysroot's directories.
assemble_root() {
	local root=$1 name
	mkdir -p "$root"
	mount -t tmpfs -o mode=755 root "$root"
	for name in usr etc var opt boot; do
		share "$root" "$(sysroot)/$name" "/$name"
	done
	for name in bin sbin lib lib64; do
		ln -s "usr/$name" "$root/$name"
	done
	mkdir -p "$root"/{dev,proc,sys,run,root,home,mnt}
	mkdir -m 1777 "$root/tmp"
}

# Directories that `in_sysroot` shows at their host paths, besides the project and the cache.
SHARED=()

# in_sysroot COMMAND...: runs COMMAND with the sysroot's tools, in the project's directory.
in_sysroot() {
	# shellcheck disable=SC2016 # the inner shell expands these
	KMEMLEAK_CACHE=$CACHE unshare --mount --propagation private bash -euc '
		. "$1/scripts/lib/common.sh"
		. "$1/scripts/lib/sysroot.sh"
		enter_sysroot "${@:2}"' "$0" "$PROJECT" "${#SHARED[@]}" "${SHARED[@]}" "$@"
}

enter_sysroot() {
	local root=$CACHE/root count=$1 path name settings=()
	local authorities=/etc/ssl/certs/ca-certificates.crt
	assemble_root "$root"
	mount --rbind /dev "$root/dev"
	mount --rbind /proc "$root/proc"
	for path in "${@:2:count}" "$PROJECT" "$CACHE"; do
		share "$root" "$path"
	done
	# Reach the network as the host does.
	for path in /etc/resolv.conf /etc/hosts; do
		if [[ -f $path ]]; then
			[[ -e $root$path ]] || touch "$root$path"
			mount --bind "$path" "$root$path"
		fi
	done
	if [[ -f $authorities ]]; then
		cp "$authorities" "$root/run/host-ca.crt"
		settings+=(SSL_CERT_FILE=/run/host-ca.crt CARGO_HTTP_CAINFO=/run/host-ca.crt)
	fi
	for name in http_proxy https_proxy no_proxy TERM INITRD "${!KMEMLEAK_@}"; do
		[[ -z ${!name:-} ]] || settings+=("$name=${!name}")
	done
	exec chroot "$root" /usr/bin/env -i -C "$PROJECT" HOME=/root LC_ALL=C.UTF-8 \
		PATH=/usr/sbin:/usr/bin DEBIAN_FRONTEND=noninteractive \
		CARGO_HOME="$CACHE/cargo" CARGO_TARGET_DIR="$(build_directory)/cargo" \
		"${settings[@]}" "${@:count+2}"
}

apt_install() {
	in_sysroot dpkg --configure -a
	in_sysroot apt-get update
	in_sysroot apt-get install -y --fix-broken "$@"
	in_sysroot apt-get clean
}

# need_packages NAME...: installs in the sysroot those that are not there yet.
need_packages() {
	local name missing=()
	for name; do
		[[ $name =~ ^[a-z0-9][a-z0-9+.-]*[a-z0-9+]$ ]] || die "'$name' is not a Debian package name"
		[[ -e $CACHE/done/packages/$name ]] || missing+=("$name")
	done
	((${#missing[@]})) || return 0
	if ((${#missing[@]} > 12)); then
		say "Installing ${#missing[@]} packages in the sysroot"
	else
		say "Installing ${missing[*]} in the sysroot"
	fi
	logged apt apt_install "${missing[@]}"
	mkdir -p "$CACHE/done/packages"
	touch "${missing[@]/#/$CACHE/done/packages/}"
}

prepare_sysroot() {
	[[ $(uname -m) == x86_64 ]] || die "the host must be x86-64"
	[[ -d $(sysroot) ]] || rm -rf "${CACHE:?}/done/sysroot" "$CACHE/done/packages"
	step sysroot "$SUITE" "Creating a Debian $SUITE sysroot in $CACHE" bootstrap
	need_packages "${BASE_PACKAGES[@]}"
}
