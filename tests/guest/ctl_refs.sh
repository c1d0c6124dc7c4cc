# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# kmemleakctl refs, and the watchpoints behind it.
#
# modules: tests/fixtures/refs
# tools: yes
# packages: jq

. tests/fixtures/accounting/helpers.sh

FIXTURES=tests/fixtures/refs
GADGETS=/sys/module/refs_gadgets/parameters
BORROWER=/sys/module/refs_borrower/parameters
# Where struct refs_gadget has its kref, and how it is allocated.
PINS='offset=204 stack=__kmalloc_cache_noprof<gadget_new'

# id_of FUNCTION COMMAND: the id of what that function leaks under the command.
id_of() {
	ctl 1 check --no-debug-info -f json -- bash -c "$2"
	jq -r --arg name "$1" '[.leaks[] | select(.site.symbol | split(".")[0] == $name)][0].fingerprint' "$TMP/out"
}

# The first suspect, which must be within the first screen, was taken there.
assert_taken_at() {
	assert_matches "$(head -n 24 <<<"$OUT" | grep -m 1 '^  taken')" "$1"
}

open_refs() {
	exec 3<>"$KMEMLEAK.d/refs"
}

tell() {
	echo "$*" >&3
}

# Ends the watch, and leaves its lines in $TMP/out as one array.
stop_refs() {
	tell stop
	jq -s . <&3 >"$TMP/out"
}

# Succeeds if so many debug registers are free.
registers_are_free() {
	echo "$1" 2>/dev/null >"$GADGETS/hog" && echo 0 >"$GADGETS/hog"
}

test_missing_put_is_found_among_objects_that_end_well() {
	local id cycle="echo 400 >$GADGETS/cycle"
	load_detector
	modprobe refs_gadgets fail_every=20
	id=$(id_of gadget_new "$cycle")

	ctl 1 refs -o "$TMP/refs.json" "$id" -- bash -c "$cycle"
	assert_taken_at "refs_gadgets.c:$(line_of 'line: submit' refs_gadgets.c) in submit \[refs_gadgets\]"
	assert_matches "$OUT" 'usual put  at [^ ]* in finish '
	assert_json '[.format, .type, .objects, [.counts[].member], [.suspects[].site.symbol]]' \
		'["kmemleakctl-refs","refs_gadget",400,["pins"],["submit"]]' "$TMP/refs.json"
	assert_at_least "$(jq '.counts[0].freed' "$TMP/refs.json")" 76 'objects that ended well'
	# A scan has found them, so the watch has left no address behind.
	assert_at_least "$(jq '.suspects[0].stuck' "$TMP/refs.json")" 2 'leaked objects'

	# The same, while another CPU changes the count too, and a list holds the objects.
	echo 1 >"$GADGETS/listed"
	echo 1 >"$GADGETS/other_cpu"
	echo 2 >"$GADGETS/fail_every"
	ctl 1 refs --wait 0 -f json "$id" -- taskset -c 0 bash -c "echo 4 >$GADGETS/cycle"
	assert_json '[.suspects[] | [.site.symbol, .references, .stuck]]' '[["submit",2,0]]'
	assert_json '[.balanced[] | select(.get.site.symbol == "begin_inspection").references] | add' $((4 * 601))

	# Frames keep their names after their module has gone.
	echo 0 >"$GADGETS/fail_every"
	ctl 0 refs --type refs_gadget --count pins "$id" -- bash -c "echo 3 >$GADGETS/cycle; rmmod refs_gadgets"
	assert_contains "$OUT" '3  submit -> finish'
	assert_contains "$OUT" 'Watched pins in 3 of 3 objects: 3 freed.'

	ctl 2 refs "$id" -- true
	assert_contains "$ERR" 'give --type STRUCT. These have a count and the right size: '
	modprobe refs_gadgets
	ctl 2 refs "$id" -- true
	assert_contains "$ERR" 'no object was allocated from that stack'
	ctl 2 refs --type task_struct "$id" -- true
	assert_matches "$ERR" 'struct task_struct has [0-9]+ bytes, and these objects only 256'
	ctl 2 refs --count label "$id" -- true
	assert_contains "$ERR" 'has no member label that is an integer'
	ctl 2 refs 0123456789abcdef -- true
	assert_contains "$ERR" 'knows no stack with the id 0123456789abcdef'
	# shellcheck disable=SC2016 # for the inner shell
	assert_fails 'has no BTF' unshare -m sh -c 'mount -t tmpfs none /sys/kernel/btf && kmemleakctl refs "$0" -- true' "$id"
}

test_module_that_keeps_pids_comes_first() {
	local id borrow="for i in {1..20}; do (echo 1 >$BORROWER/borrow_pid); done"
	load_detector
	modprobe refs_borrower
	id=$(id_of alloc_pid "$borrow")
	ctl 1 refs --wait 1 "$id" -- bash -c "$borrow"
	assert_contains "$OUT" 'struct pid, allocated at'
	assert_taken_at "refs_borrower.c:$(line_of 'line: pid' refs_borrower.c) in borrow_pid_once \[refs_borrower\]"
}

test_module_that_keeps_packets_is_their_last_user() {
	local id send='for i in {1..20}; do echo >/dev/udp/127.0.0.1/PORT; done'
	load_detector
	modprobe refs_borrower
	id=$(id_of __ip_append_data "${send/PORT/7}")
	ctl 1 refs --uses head --wait 0 "$id" -- bash -c "${send/PORT/7}"
	assert_matches "$OUT" 'last used  at [^ ]*refs_borrower.c:[0-9]+ in borrow_packet \[refs_borrower\]'
	ctl 0 refs --uses head -f json "$id" -- bash -c "${send/PORT/9}"
	assert_json '[.type, .member, .watched > 0, .last_uses]' '["sk_buff","head",true,[]]'
	ctl 2 refs --uses tale "$id" -- true
	assert_contains "$ERR" 'struct sk_buff has no member tale'
}

# append: isolcpus=1 tsc=reliable preempt=full
test_isolated_cpu_that_never_yields_gets_no_watchpoint() {
	local hog
	load_detector
	modprobe refs_gadgets
	taskset -c 1 chrt -f 50 perl -e '1 while 1' &
	hog=$!
	open_refs
	tell objects "$PINS"
	echo 2 >"$GADGETS/cycle"
	stop_refs
	kill $hog
	assert_json '[.[-1].blind_cpus, (map(select(.type == "freed")) | length)]' '[1,2]'
}

test_holder_of_a_device_is_found_and_the_device_can_still_go() {
	local make='ip link add refs0 type veth peer name refs1'
	modprobe -a veth refs_borrower
	defer sh -c 'ip link del refs0 2>/dev/null || :'
	load_detector
	ctl 0 refs --netdev refs0 -f json -- bash -c "$make; ip link set refs0 up; ip link del refs0"
	assert_json '.counts[0] | [.watched, .freed]' '[1,1]'

	# This namespace cannot end, which would hold up whoever removes a netdevice notifier.
	ctl 1 refs --netdev refs0 --wait 3 -- unshare -n bash -c "$make; printf refs0 >$BORROWER/borrow_device"
	assert_contains "$OUT" '1 unregistered and still held'
	assert_taken_at "refs_borrower.c:$(line_of 'line: device' refs_borrower.c) in borrow_device \[refs_borrower\]"
	echo 1 >"$BORROWER/give_back"

	# One that is there already, and whose count is changed on both CPUs.
	$make
	ctl 0 refs --netdev refs0 --wait 20 -f json -- bash -c "printf refs0 | taskset -c 0 tee $BORROWER/borrow_device
		echo 1 | taskset -c 1 tee $BORROWER/give_back; ip link del refs0"
	assert_json '[.counts[0].freed, (.balanced[] | select(.get.site.symbol == "borrow_device").put.site.symbol)]' \
		'[1,"give_back_once"]'

	ctl 2 refs --netdev refs0 -- true
	assert_contains "$ERR" 'there was no network device refs0'
}

test_registers_are_given_back_on_a_kill_and_missed_when_taken() {
	local tool
	load_detector
	modprobe refs_gadgets
	kmemleakctl refs --netdev lo -- bash -c ": >$TMP/running; exec sleep 100" &
	tool=$!
	eventually 60 test -e "$TMP/running"
	! registers_are_free 1 || fail 'a register is free during the watch'
	ctl 2 refs --netdev lo -- true
	assert_contains "$ERR" 'has the debug registers'
	kill -KILL $tool
	wait $tool || :
	registers_are_free 4 || fail 'a register outlived the tool'

	echo 4 >"$GADGETS/hog"
	ctl 2 refs --netdev lo -- touch "$TMP/ran"
	assert_contains "$ERR" 'no debug register is free'
	[[ ! -e $TMP/ran ]] || fail 'the command was run unwatched'
	echo 3 >"$GADGETS/hog"
	open_refs
	tell objects "$PINS"
	echo 2 >"$GADGETS/cycle"
	stop_refs
	assert_json '[.[-1].registers, (map(select(.type == "write")) | length)]' '[1,12]'
}

test_watch_follows_cpus_keeps_within_objects_and_ends_with_off() {
	load_detector
	modprobe refs_gadgets fail_every=1 listed=1
	open_refs
	tell objects offset=256 "${PINS#* }"
	echo 2 >"$GADGETS/cycle"
	stop_refs
	assert_json '[length, .[0].too_small]' '[1,2]'
	assert_fails 'Invalid argument' tell objects offset=202 "${PINS#* }"
	assert_fails 'No such file' tell stop

	# Two quiet objects give up their registers, and are looked at again at the end.
	defer sh -c 'echo 1 >/sys/devices/system/cpu/cpu1/online'
	echo 0 >/sys/devices/system/cpu/cpu1/online
	tell objects "$PINS"
	echo 4 >"$GADGETS/cycle"
	echo 1 >/sys/devices/system/cpu/cpu1/online
	pause 0.6
	taskset -c 1 bash -c "echo 2 >$GADGETS/cycle"
	echo 0 >/sys/devices/system/cpu/cpu1/online
	stop_refs
	assert_json 'map(select(.type == "write" and .cpu == 1)) | length' 10
	assert_json 'map(select(.type == "left").watch) | sort' '[3,4]'
	assert_json 'map(select(.type == "kept").value)' '[1,1,1,1,1,1]'

	tell objects "$PINS"
	echo 1 >"$GADGETS/cycle"
	assert_fails 'in use' rmmod "$DETECTOR"
	send off
	assert_fails 'not permitted' tell stop
	registers_are_free 4 || fail 'a register outlived the watch'
}
