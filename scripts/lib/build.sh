# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# Builds the project and the user's modules for a prepared kernel, into the
# cache, and lays them out as the guest will see them.

kernel_stamp() {
	stat -c %Y "$KERNEL_HOME/vmlinuz"
}

# Where this checkout's output for the current kernel goes.
kernel_output() {
	echo "$(build_directory)/$(digest <<<"$KERNEL_HOME")"
}

# make_modules OUTPUT TARGET [VARIABLE=VALUE]...
make_modules() {
	mkdir -p "$1"
	in_sysroot make --no-print-directory -j"$(nproc)" KDIR="$KERNEL_BUILD" \
		O="$(kernel_output)/detector" KCFLAGS=-g "${@:2}"
}

# install_modules OUTPUT STAGE: copies what Kbuild made in OUTPUT.
install_modules() {
	local object
	while read -r object; do
		# An older Kbuild lists whole paths.
		object=${object#"$1/"}
		cp "$1/${object%.o}.ko" "$2/modules/extra/"
	done <"$1/modules.order"
}

build_detector() {
	local stage=$1 output
	output=$(kernel_output)/detector
	step "build-$(digest <<<"$output")" \
		"$(kernel_stamp) ${KMEMLEAK_UNTESTED:-n} $(fingerprint "$PROJECT"/{Kbuild,Makefile,src,include,runtime,samples,scripts/kbuild})" \
		"Building the detector for $KERNEL_RELEASE" make_modules "$output" modules UNTESTED="${KMEMLEAK_UNTESTED:-n}"
	install_modules "$output" "$stage"
}

build_module() {
	local stage=$1 source=$2 output kernel=$KERNEL_BUILD
	output=$(kernel_output)/$(digest <<<"$source")
	SHARED+=("$source")
	# Debian's headers have neither Rust metadata nor the rest of the source.
	if "$PROJECT/scripts/kbuild/has-rust" "$source" || grep -qs srctree "$source"/{Kbuild,Makefile}; then
		prepare_rust_build
		kernel=$RUST_BUILD
	fi
	step "build-$(digest <<<"$output")" "$(kernel_stamp) $(fingerprint "$source" "$PROJECT/include")" \
		"Building $source" make_modules "$output" external KDIR="$kernel" DIR="$source" DIR_OUTPUT="$output"
	[[ -s $output/modules.order ]] || die "--module $source: its Kbuild or Makefile has no obj-m, so nothing was built"
	install_modules "$output" "$stage"
}

make_programs() {
	# A program that the Makefile no longer has must not stay on the PATH.
	rm -rf "$2"
	mkdir -p "$2/bin"
	in_sysroot make --no-print-directory -j"$(nproc)" -C "$1" O="$2"
}

# build_programs STAGE DIRECTORY: compiling in an emulated guest would take minutes.
build_programs() {
	local stage=$1 source=$2 output
	output=$(build_directory)/programs/$(digest <<<"$source")
	SHARED+=("$source")
	step "build-$(digest <<<"$output")" "$(fingerprint "$source")" "Building $source" make_programs "$source" "$output"
	[[ $(ls "$output/bin") ]] || die "--programs $source: its Makefile put nothing in \$(O)/bin"
	cp -r "$output"/bin/* "$stage/bin/"
}

compile_tools() {
	in_sysroot cargo install --locked --force --no-track --path tools --root "$1"
}

build_tools() {
	local stage=$1 output
	output=$(build_directory)/tools
	[[ -f $PROJECT/tools/Cargo.toml && -z ${KMEMLEAK_NO_TOOLS:-} ]] || return 0
	step "build-$(digest <<<"$output")" "$(fingerprint "$PROJECT"/{tools,src/engine,Cargo.toml,Cargo.lock})" \
		"Building kmemleakctl" compile_tools "$output"
	cp "$output"/bin/* "$stage/bin/"
}

run_depmod() {
	local stage=$1 index=$2
	rm -rf "$index"
	mkdir -p "$index/lib/modules/$KERNEL_RELEASE"
	index=$index/lib/modules/$KERNEL_RELEASE
	ln -s "$KERNEL_HOME/modules/kernel" "$stage/modules/extra" "$index/"
	cp "$KERNEL_HOME/modules/"modules.{builtin,builtin.modinfo,order} "$index/"
	in_sysroot depmod -b "$2" "$KERNEL_RELEASE"
}

# depmod reads every module of the kernel, so its result is kept for each set of extra ones.
index_modules() {
	local stage=$1 key
	key=$({
		echo "$KERNEL_HOME"
		ls "$stage/modules/extra"
		in_sysroot modinfo "$stage"/modules/extra/*.ko | grep -E '^(name|depends|alias|softdep):'
	} | digest)
	step "depmod-$key" "$(kernel_stamp)" "Indexing modules" run_depmod "$stage" "$CACHE/depmod/$key"
	cp "$CACHE/depmod/$key/lib/modules/$KERNEL_RELEASE"/modules.* "$stage/modules/"
}

# build_all STAGE [MODULE_DIRECTORY]...: fills STAGE/modules and STAGE/bin.
build_all() {
	local stage=$1 source
	mkdir -p "$stage"/{modules/{extra,kernel},bin}
	build_detector "$stage"
	for source in "${@:2}"; do
		build_module "$stage" "$source"
	done
	build_tools "$stage"
	index_modules "$stage"
}
