# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# shellcheck disable=SC2154 # the options are those that scripts/vm parsed
#
# Boots a guest and relays its output.
#
# The guest's root is the sysroot, read-only, over virtiofs. It can write to two
# places: the caller's directory, and /.vm/io, through which it returns its
# output and status. Files lose nothing at power-off, as a serial port can.

SERVICES=()

stop_services() {
	((${#SERVICES[@]} == 0)) || kill "${SERVICES[@]}" 2>/dev/null || true
}

stop_guest() {
	stop_services
	umount --lazy "$CACHE/root" 2>/dev/null || true
}

share_read_only() {
	share "$@"
	mount -o remount,bind,ro "$1${3:-$2}"
}

# The caller's directory, unless sharing it would cover up the guest's own system.
working_directory() {
	local path
	path=$(pwd -P)
	case $path in
	/ | /usr | /usr/bin | /usr/sbin | /usr/lib* | /etc | /etc/* | /var | /proc* | /sys* | /dev | /run) ;;
	*) echo "$path" ;;
	esac
}

# add_project STAGE ROOT: what was built, and the kernel's modules and source.
add_project() {
	local stage=$1 root=$2 modules_directory=/usr/lib/modules/$KERNEL_RELEASE
	share_read_only "$root" "$guest_source" /usr/src/linux
	ln -s "$KERNEL_BUILD" "$stage/modules/build"
	share_read_only "$root" "$stage/modules" "$modules_directory"
	[[ ! -d $KERNEL_HOME/modules/kernel ]] ||
		share_read_only "$root" "$KERNEL_HOME/modules/kernel" "$modules_directory/kernel"
	share_read_only "$root" "$stage/bin" /usr/local/bin
}

assemble_guest() {
	local stage=$1 root=$2 directory=$3 path paths=(${3:+"$3"})
	assemble_root "$root"
	if [[ $system ]]; then
		for path in usr etc var opt boot; do
			share "$root" "$system/$path" "/$path"
		done
	else
		add_project "$stage" "$root"
		paths+=("$KERNEL_SOURCE" "$PROJECT" "${modules[@]}")
		[[ $KERNEL_BUILD == /usr/src/* ]] || paths+=("$KERNEL_BUILD")
	fi
	share "$root" "$stage/io" /.vm/io
	cp "$PROJECT/scripts/guest-init" "$root/.vm/init"
	# The guest mounts these at their host paths, once it has its own /tmp.
	for path in "${paths[@]}"; do
		printf '%s\0' "$path"
	done | sort -zu >"$root/.vm/shared"
	local count=0
	while IFS= read -rd '' path; do
		mkdir -p "$root$path"
		if [[ $directory && $path/ == "$directory"/* ]]; then
			share "$root" "$path" "/.vm/host/$count"
		else
			share_read_only "$root" "$path" "/.vm/host/$count"
		fi
		count=$((count + 1))
	done <"$root/.vm/shared"
	printf '%s\0' "${directory:-/}" "${TERM:-dumb}" "${command[@]}" >"$root/.vm/command"
	for path in usr etc var opt boot ''; do
		mount -o remount,bind,ro "$root/$path"
	done
}

accelerator() {
	if [[ $icount ]]; then
		echo "-accel tcg -icount shift=0,sleep=off"
	# /dev/kvm can open and still hang the guest where the CPU cannot virtualise.
	elif [[ -w /dev/kvm && -z ${KMEMLEAK_NO_KVM:-}$plugin ]] && grep -qwE 'vmx|svm' /proc/cpuinfo; then
		echo "-accel kvm"
	else
		echo "-accel tcg,thread=multi"
	fi
}

# While identify_cpu() clears the boot processor's features, a kernel with 5-level paging takes
# itself for one with 4. An interrupt in that moment draws a KASAN report, after which KASAN and
# lockdep are silent for the whole boot.
processor() {
	if [[ $kind == debug ]]; then echo max,la57=off; else echo max; fi
}

serve_root() {
	local stage=$1 tools=$2 tries
	rm -f "$tools/run/root.sock"
	chroot "$tools" /usr/libexec/virtiofsd --socket-path=/run/root.sock --shared-dir=/guest \
		--sandbox=chroot --cache=always --inode-file-handles=never --no-announce-submounts \
		--rlimit-nofile="$(ulimit -Hn)" </dev/null >"$stage/virtiofsd.log" 2>&1 &
	SERVICES+=($!)
	for ((tries = 0; tries < 500; tries++)); do
		[[ -S $tools/run/root.sock ]] && break
		sleep 0.02
	done
	[[ -S $tools/run/root.sock ]] || die "virtiofsd did not start: $(<"$stage/virtiofsd.log")"
}

# On a busy host, an emulated CPU very rarely loses its timer early in a boot, and never goes on.
# If that is before RCU watches for stalls, it says nothing.
# A later boot gets all of its time, in case the report is no sign of that.
end_if_stalled() {
	local stage=$1 guest=$2 attempt=$3 minutes=$(($3 * (2 + cpus / 4)))
	local deadline=$((SECONDS + 60 * minutes))
	while sleep 1 && kill -0 "$guest" && [[ ! -e $stage/io/started ]]; do
		if ((SECONDS > deadline)); then
			echo "ran no program in $minutes minutes" >"$stage/stalled"
		elif ((attempt == 1)) && grep -q 'rcu: INFO: .* stall' "$stage/console"; then
			echo "reported a stall before it ran any program" >"$stage/stalled"
		else
			continue
		fi
		kill "$guest"
		return
	done
}

# boot_unattended STAGE TOOLS ATTEMPT QEMU...
boot_unattended() {
	local stage=$1 tools=$2 attempt=$3 io=$1/io status=0
	rm -f "$stage/stalled"
	serve_root "$stage" "$tools"
	timeout --foreground --kill-after=5 "$timeout" \
		chroot "$tools" "${@:4}" -device virtserialport,chardev=input,name=stdin \
		<&0 >/dev/null 2>"$stage/qemu.log" &
	local guest=$! relays=()
	SERVICES+=("$guest")
	# An initrd may load modules, whose stalls must show.
	if [[ -z $initrd ]]; then
		end_if_stalled "$stage" "$guest" "$attempt" </dev/null >/dev/null 2>&1 &
		SERVICES+=($!)
	fi
	tail -c +1 -f -s 0.05 --pid="$guest" "$io/stdout" &
	relays+=($!)
	tail -c +1 -f -s 0.05 --pid="$guest" "$io/stderr" >&2 &
	relays+=($!)
	wait "$guest" || status=$?
	wait "${relays[@]}" || true
	return "$status"
}

run_guest() {
	local stage=$1 root=$CACHE/root tools=$CACHE/root/.tools status=0 qemu attempt
	local io=$stage/io parameters="console=ttyS0 panic=-1 oops=panic no_timer_check loglevel=5"
	mkdir "$io"
	touch "$io/stdout" "$io/stderr" "$stage/console"

	# QEMU and virtiofsd run from the sysroot too, and see the guest's root as /guest.
	mkdir -p "$root"
	mount -t tmpfs root "$root"
	assemble_root "$tools"
	mount --rbind /dev "$tools/dev"
	mount --rbind /proc "$tools/proc"
	share "$tools" "$stage" /stage
	share "$tools" "$KERNEL_HOME" /kernel
	assemble_guest "$stage" "$tools/guest" "$(working_directory)"

	read -ra qemu <<<"qemu-system-x86_64 $(accelerator) -cpu $(processor)"
	qemu+=(
		-machine q35 -smp "$cpus" -m "$memory" -nodefaults -no-user-config -display none -no-reboot -nic none
		-chardev "socket,id=root,path=/run/root.sock" -device "vhost-user-fs-pci,chardev=root,tag=root"
		-serial file:/stage/console -device virtio-serial-pci -chardev "stdio,id=input,signal=off"
		-kernel /kernel/vmlinuz
		-append "$parameters rootfstype=virtiofs root=root rw init=/.vm/init$append"
	)
	# virtiofsd maps the guest's memory. A caller who lays out NUMA nodes does this too.
	[[ ${qemu_args[*]} == *memdev=* && ${qemu_args[*]} == *-numa* ]] ||
		qemu+=(-object "memory-backend-memfd,id=ram,size=$memory,share=on" -machine memory-backend=ram)
	if [[ $initrd ]]; then
		cp "$initrd" "$stage/initrd"
		qemu+=(-initrd /stage/initrd)
	fi
	if [[ $plugin ]]; then
		cp "$plugin" "$stage/plugin.so"
		qemu+=(-plugin "/stage/plugin.so,directory=/stage/io")
	fi
	qemu+=("${qemu_args[@]}")

	if ((${#command[@]} == 0)) && [[ -t 0 ]]; then
		stty size >"$io/terminal"
		serve_root "$stage" "$tools"
		chroot "$tools" "${qemu[@]}" -device virtconsole,chardev=input || status=$?
	else
		# A terminal stays with the caller, so that Ctrl-C stops the guest.
		[[ ! -t 0 && -e /dev/stdin ]] || exec </dev/null
		for attempt in 1 2 3; do
			status=0
			boot_unattended "$stage" "$tools" "$attempt" "${qemu[@]}" || status=$?
			[[ -e $stage/stalled && $attempt != 3 ]] || break
			say "The kernel $(<"$stage/stalled"), so it is booted once more"
			# They have nothing to save, and this wait must end.
			kill -KILL "${SERVICES[@]}" 2>/dev/null || true
			wait "${SERVICES[@]}" 2>/dev/null || true
			SERVICES=()
		done
	fi

	[[ -z ${KMEMLEAK_CONSOLE:-} ]] || cp "$stage/console" "$KMEMLEAK_CONSOLE"
	if [[ -s $io/status ]] && ((status == 0)) && ! grep -q 'Kernel panic' "$stage/console"; then
		return "$(<"$io/status")"
	fi
	tail -n 150 "$stage/console" | tr -d '\r' >&2
	[[ ! -s $stage/qemu.log ]] || cat "$stage/qemu.log" >&2
	[[ ! -e $stage/stalled ]] || die "the kernel $(<"$stage/stalled"); its console is above"
	((status != 124 && status != 137)) || die "the guest timed out after $timeout s; its console is above"
	die "the guest crashed; its console is above"
}
