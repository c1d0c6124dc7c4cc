# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# Processors and memory that come and go. Nodes 0 and 1 have memory, and node 2 has none at first.
# The guest plugs devices into itself, through a serial port that leads to its own QEMU's monitor.
#
# kernel: debug
# modules: tests/fixtures/leaker tests/fixtures/survive/strain
# suite: long soak-debug soak-stock
# timeout: 900
# memory: 512M
# append: memhp_default_state=offline
# qemu: -smp sockets=8,maxcpus=8 -m slots=2,maxmem=4G -object memory-backend-memfd,id=m0,size=256M,share=on -object memory-backend-memfd,id=m1,size=256M,share=on -numa node,memdev=m0 -numa node,memdev=m1 -numa node -device virtio-balloon-pci -chardev socket,id=monitor,path=/run/monitor.sock,server=on,wait=off -mon monitor -chardev socket,id=port,path=/run/monitor.sock -device virtserialport,chardev=port,nr=2

. tests/lib/survive.sh

CPUS=/sys/devices/system/cpu

# monitor COMMAND...: its answer is part of the test's output.
monitor() {
	local line
	[[ -v MONITOR ]] || exec {MONITOR}<>"$(echo /dev/vport*p2)"
	# The sum marks the end of the answer. Lines with escapes are echoes of the input.
	printf '%s\n' "$*" 'print /d 12344+1' >&"$MONITOR"
	while read -r -t 60 -u "$MONITOR" line; do
		[[ $line != 12345* ]] || return 0
		[[ $line == *$'\e'* ]] || echo "$line"
	done
	fail "no answer from the monitor"
}

# assert_judged_on_node NODE
assert_judged_on_node() {
	strain hold_on_node 50 "$1"
	assert_eq "$(measure leak_on_node 1 "$1")" 3 "objects on node $1"
	assert_strain_leaks_found
}

set_processors() {
	local cpu
	for cpu in "$CPUS"/cpu[1-9]; do write_to "$cpu/online" "$1"; done
}

# Two of the four are first started after the detector is loaded. Under emulation, Linux takes
# no processor that was absent at boot.
# qemu: -smp 4
# append: maxcpus=2
test_processors_are_added_and_go_offline_during_scans() {
	local turn
	begin
	keep_scanning
	set_processors 1
	# What a processor allocated, and what is on its lists, outlasts it.
	(
		taskset -pc $(($(nproc) - 1)) $BASHPID
		strain hold 500
		plugged strain leak_on_node 1 0
	)
	for ((turn = $(scaled 1 20); turn > 0; turn--)); do
		set_processors 0
		set_processors 1
	done
	defer set_processors 1
	set_processors 0
	stop_scanning
	assert_strain_leaks_found
	assert_unharmed
}

has_blocks() {
	local blocks=(/sys/devices/system/node/node2/memory[0-9]*)
	[[ -e ${blocks[0]} ]]
}

has_no_blocks() {
	! has_blocks
}

# plug_memory NAME online_movable|online_kernel
plug_memory() {
	local block
	monitor object_add "memory-backend-memfd,id=$1-ram,size=128M,share=on"
	monitor device_add "pc-dimm,id=$1,memdev=$1-ram,node=2"
	eventually 60 has_blocks
	for block in /sys/devices/system/node/node2/memory[0-9]*; do
		write_to "$block/state" "$2"
	done
}

test_memory_is_plugged_in_and_pulled_out_during_scans() {
	local turn
	begin
	keep_scanning
	for ((turn = $(scaled 1 10); turn > 0; turn--)); do
		plug_memory "movable$turn" online_movable
		# Pages that must migrate before the memory can go.
		mount --mkdir -t tmpfs -o mpol=bind:2 plugged "$TMP/plugged"
		head -c 4M /dev/zero >"$TMP/plugged/file"
		monitor device_del "movable$turn"
		eventually 120 has_no_blocks
		umount "$TMP/plugged"
		monitor object_del "movable$turn-ram"
	done
	plug_memory lasting online_kernel
	stop_scanning
	assert_judged_on_node 2
	assert_unharmed
}

test_objects_are_judged_on_both_numa_nodes() {
	begin
	strain hold_on_node 50 0
	plugged strain leak_on_node 1 0
	assert_judged_on_node 1
	assert_unharmed
}

total_mib() {
	local kib
	read -r _ kib _ </proc/meminfo
	echo $((kib / 1024))
}

# total_is -le|-ge MIB
total_is() {
	test "$(total_mib)" "$1" "$2"
}

test_balloon_inflates_and_deflates_during_scans() {
	local turn total size
	modprobe virtio_balloon
	begin
	total=$(total_mib)
	size=$(monitor info balloon | sed -n 's/.*actual=\([0-9]*\).*/\1/p')
	keep_scanning
	for ((turn = $(scaled 1 10); turn > 0; turn--)); do
		monitor balloon $((size - 32))
		eventually 120 total_is -le $((total - 32))
		monitor balloon "$size"
		eventually 120 total_is -ge "$total"
	done
	monitor balloon $((size - 16))
	stop_scanning
	assert_unharmed
}

# is_holding_unplugged MIB
is_holding_unplugged() {
	awk -v mib="$1" '/func:virtio_mem_fake/ { bytes += $1 } END { exit bytes != mib * 1048576 }' /proc/allocinfo
}

# Unplugged blocks are out of the guest's reach, though they lie amid memory that is online.
# kernel: stock
# append: memhp_default_state=online
# qemu: -m slots=2,maxmem=4G -object memory-backend-memfd,id=spare,size=512M,share=on -device virtio-mem-pci,id=elastic,memdev=spare,dynamic-memslots=on,unplugged-inaccessible=on -chardev socket,id=monitor,path=/run/monitor.sock,server=on,wait=off -mon monitor -chardev socket,id=port,path=/run/monitor.sock -device virtserialport,chardev=port,nr=2
# suite: long soak-stock
test_virtio_mem_grows_and_shrinks_during_scans() {
	local turn total
	modprobe virtio_mem
	begin
	total=$(total_mib)
	keep_scanning
	for ((turn = $(scaled 3 20); turn > 0; turn--)); do
		monitor qom-set elastic requested-size 300M
		eventually 120 total_is -ge $((total + 300))
		head -c 100M /dev/zero >"$TMP/file"
		rm "$TMP/file"
		monitor qom-set elastic requested-size 200M
		eventually 120 total_is -le $((total + 200))
	done
	stop_scanning
	assert_eq "$(statistic unreadable_roots)" 0 "roots that could not be read"

	# The driver holds what it has unplugged, until the whole block goes.
	eventually 60 is_holding_unplugged $((256 - 200))
	assert_unharmed
}
