# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# A buffer that is held as a page and an offset is referenced, and its neighbours are not.
#
# modules: tests/fixtures/carrier tests/fixtures/leaker
# boot: leaks

test_buffer_is_held_by_its_page_and_offset_and_its_neighbours_are_not() {
	local way size
	load_detector
	use_fixture carrier
	for way in scatterlist bio_vecs skb_fragments pipe_buffers; do
		for size in 200 1024 4096 16384; do
			plant "in_$way" 1 "$size"
		done
	done
	plant joined 1 1024
	scan 2
	assert_reported leak
}

# qemu: -device qemu-xhci -chardev null,id=port -device usb-serial,chardev=port,always-plugged=on
# boot: own
test_pending_usb_transfer_is_no_leak() {
	local device
	load_detector
	modprobe xhci_pci
	eventually 60 sh -c 'grep -qs 0403 /sys/bus/usb/devices/*/idVendor'
	device=$(dirname "$(grep -l 0403 /sys/bus/usb/devices/*/idVendor)")
	device=$(printf /dev/bus/usb/%03d/%03d "$(<"$device/busnum")" "$(<"$device/devnum")")
	eventually 60 test -e "$device"
	pause 1
	tests/fixtures/carrier/usb-read "$device" >"$TMP/state" &
	eventually 60 test -s "$TMP/state"
	assert_eq "$(query objects min_size=16384 max_size=16384 | grep -c '"comm":"usb-read"')" 4 "buffers in flight"
	assert_finds_planted_leak
}
