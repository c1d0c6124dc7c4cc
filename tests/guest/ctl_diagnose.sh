# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# kmemleakctl diagnose. It sees what earlier tests lost, so these come first in their boot, and
# give everything back. They share it with workloads.sh, since its modules are slow to load.
#
# memory: 2G
# boot: workloads
# modules: tests/fixtures/losing
# tools: yes
# packages: jq e2fsprogs xfsprogs btrfs-progs nftables bpftool stress-ng

. tests/fixtures/accounting/helpers.sh
. tests/lib/workloads.sh

JSON=/tmp/diagnosis.json

# lose WHAT COUNT
lose() {
	echo "$2" >"/sys/module/losing/parameters/$1"
}

# diagnose STATUS ARGUMENT...
diagnose() {
	ctl "$1" diagnose -T 100 -o $JSON "${@:2}"
	assert_json '(.memory.lines | map(.bytes) | add) == .memory.total' true $JSON
}

# assert_finding LIST KIND FILTER EXPECTED: of the one finding of that kind for which FILTER gives anything.
assert_finding() {
	[[ $(jq -c "[.$1[] | select(.kind == \"$2\") | $3]" $JSON) == "[$4]" ]] ||
		fail "expected $4 for $3 of $2 in:"$'\n'"$OUT"
}

is_loaded() {
	[[ -e $KMEMLEAK ]]
}

has_scan_thread() {
	pgrep -x "$DETECTOR" >/dev/null
}

test_a_clean_guest_under_the_workloads_gets_no_finding() {
	workloads start "${WORKLOADS[@]}"
	workloads work "${WORKLOADS[@]}" &
	diagnose 0 10
	wait $!
	workloads stop "${WORKLOADS[@]}"
	assert_json '.findings' '[]' $JSON
	assert_matches "$OUT" '^The kernel is not the problem'
	assert_json '.memory | (.lines[] | select(.name == "unaccounted").bytes | fabs) < .total / 25' true $JSON
	assert_eq "$(jq .memory.total $JSON)" "$(awk '/^MemTotal/ { print $2 * 1024 }' /proc/meminfo)" MemTotal
}

test_each_way_of_losing_memory_is_a_finding_with_its_cause() {
	modprobe losing
	lose buffers 5000
	while :; do
		lose buffers 2
		lose pages 10
		lose hoard 10
		(lose references 1)
		pause 0.1
	done &
	diagnose 1 4 -o "$TMP/page.html"
	kill $!
	! is_loaded || fail 'the detector stayed loaded'

	# The old buffers and the new are one finding, which is the largest.
	assert_matches "$(head -n 24 <<<"$OUT" | tr -s ' \n' ' ')" \
		'^The kernel is losing memory.* 1\. .*losing.c:[0-9]+ in lose_buffer \[losing\].*kmemleakctl diagnose --keep .*kmemleakctl report --older'
	assert_between "$(jq '.findings[0].bytes' $JSON)" $((4900 * 4096)) $((5500 * 4096)) 'bytes of buffers'
	assert_finding findings lost_pages '.site.symbol' '"lose_page"'
	assert_finding findings growth '[.site.symbol, .processes[0].pid, (.holders[0] | test("module losing"))]' "[\"hoard_buffer\",$!,true]"
	# shellcheck disable=SC2016 # jq expands it
	assert_finding findings leak 'select(.site.symbol == "alloc_pid") | .id as $id | any(.next[]; .command | startswith("kmemleakctl refs \($id) -- "))' true

	assert_contains "$OUT" confidential
	assert_contains "$(<"$TMP/page.html")" 'hoard_buffer [losing]'
	assert_lacks "$(<"$TMP/page.html")" confidential
}

test_processes_that_have_gone_lead_to_the_missed_put() {
	local id
	modprobe losing
	while :; do
		(printf -v _ %300000s '' && lose spaces 1)
		pause 0.1
	done &
	diagnose 1 --keep 4
	id=$(jq -r '.findings[] | select(.kind == "dead_address_spaces").id' $JSON)
	assert_contains "$OUT" "kmemleakctl refs --count mm_users $id -- "
	ctl 1 refs --count mm_users --wait 0 -f json "$id" -- sleep 2
	kill $!
	assert_json '.suspects[0].site.symbol' '"keep_space"'
}

has_scanned() {
	(($(statistic scans) > 0))
}

test_a_loaded_detector_is_left_as_it_was() {
	modprobe "$DETECTOR" min_age_ms=0
	# The first automatic scan would come after a minute. This has it now, and the next in an hour.
	send scan=3600
	eventually 100 has_scanned
	modprobe losing
	lose strand 20
	rmmod losing
	modprobe losing
	lose buffers 20
	grep -r . "$PARAMETERS" >"$TMP/parameters"
	diagnose 1 0.5
	assert_finding findings leak '.site.symbol' '"lose_buffer"'
	assert_finding findings left_by_module '[.site.symbol, .next[0].command]' '["strand_buffer","kmemleakctl module losing"]'
	assert_eq "$(statistic scans) $(report)" '1 ' 'scans, and the report'
	assert_eq "$(grep -r . "$PARAMETERS")" "$(<"$TMP/parameters")" parameters
	has_scan_thread || fail 'the automatic scans were stopped'
}

test_a_signal_unloads_the_detector_unless_it_is_to_be_kept() {
	local options status
	for options in INT TERM 'TERM --keep'; do
		# shellcheck disable=SC2086 # for its second word
		env --default-signal=INT kmemleakctl diagnose 600 ${options:4} 2>"$TMP/err" &
		eventually 30 logged 'scanning thread ended'
		forget_kernel_log
		kill "-${options% *}" $!
		wait $! && status=0 || status=$?
		assert_eq "$status $(tail -n 1 "$TMP/err")" '2 kmemleakctl: interrupted'
		[[ $options == *keep ]] || ! is_loaded || fail "the detector stayed loaded after SIG$options"
	done
	assert_eq "$(statistic state)" on
	! has_scan_thread || fail 'the detector scans by itself'
}

test_without_the_detector_it_says_why_and_names_what_it_can() {
	mkdir "$TMP/bin"
	printf '#!/bin/sh\necho no such luck >&2; exit 1\n' >"$TMP/bin/modprobe"
	chmod +x "$TMP/bin/modprobe"
	mount --mkdir -t tmpfs none "$TMP/ram"
	defer umount -l "$TMP/ram"
	perl -e '$0 = "glutton"; open(F, ">", $ARGV[0]) && unlink $ARGV[0] or die; syswrite(F, "x" x 2**20) for 1 .. 30;
		open(G, ">", "$ARGV[0].ready"); while (1) { push @all, "x" x 300000; select undef, undef, undef, .05 }' "$TMP/ram/log" &
	eventually 30 test -e "$TMP/ram/log.ready"
	PATH=$TMP/bin:$PATH diagnose 2 3
	assert_matches "$(tr '\n' ' ' <<<"$OUT")" '^Cannot tell.*no such luck'
	assert_finding elsewhere processes '.details[0] | startswith("Growing most: \"glutton\"")' true
	assert_finding elsewhere unlinked_files '[.bytes, (.details[0] | test("ram/log.*glutton"))]' "[$((30 << 20)),true]"
	assert_fails 'run this with sudo' setpriv --reuid=65534 --clear-groups kmemleakctl diagnose
}

test_growing_dentries_are_no_fault_of_the_kernel() {
	ext4_start
	perl -e '$0 = "prober"; while (1) { -e sprintf "$ARGV[0]/%0100d", $n++ for 1 .. 500; select undef, undef, undef, .05 }' "$TMP/ext4" &
	diagnose 0 4
	kill $!
	wait $! || true
	ext4_stop
	assert_matches "$OUT" '^The kernel is not the problem'
	assert_finding elsewhere reclaimable 'select(.cache == "dentry") | .processes[0].comm' '"prober"'
}

test_pinned_cgroups_namespaces_and_devices_are_found() {
	modprobe -a losing veth
	defer sysctl -q net.core.netdev_unregister_timeout_secs=10
	sysctl -q net.core.netdev_unregister_timeout_secs=1
	# A socket keeps the cgroup and the namespace that it was made in.
	perl -e '$0 = "keeper"; chdir "/sys/fs/cgroup" or die; open(HOME, "<", "/proc/self/ns/net") or die;
		sub enter { open(G, ">", "$_[0]/cgroup.procs") && syswrite(G, 0) && close(G) or die $! }
		for (1 .. 520) {
			mkdir "job$_" or die $!; enter "job$_"; rmdir "job" . ($_ - 1);
			$_ > 110 or syscall(272, 0x40000000) == 0 or die $!; socket($all[$_], 1, 1, 0) or die $!;
		}
		enter "."; rmdir "job520"; syscall(308, fileno HOME, 0) == 0 or die $!; open(F, ">", $ARGV[0]); sleep' "$TMP/ready" &
	eventually 120 test -e "$TMP/ready"
	ip link add 'v;0' type veth peer name peer0
	printf 'v;0' >/sys/module/losing/parameters/device
	defer lose device none
	ip link delete 'v;0' &
	eventually 30 logged 'to become free'
	diagnose 1 3
	assert_finding findings dying_cgroups '.title | scan("^[0-9]+") | tonumber >= 520' true
	assert_finding findings dead_namespaces '.details[0] | test("keeper")' true
	assert_finding findings stuck_device '.next[-1].command | contains("refs --netdev '\''v;0'\'' ")' true
}
