# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# kmemleakctl why. A stale pointer may hold any object too, so the right holder must be among
# those of --all, and need not be the only one.
#
# modules: tests/fixtures/accounting tests/fixtures/holders
# tools: yes
# packages: jq libxml2-utils
# boot: report

. tests/fixtures/accounting/helpers.sh

# why ARGUMENT...: sets OUT to the text, and leaves the JSON for assert_holder.
why() {
	ctl 0 why --no-debug-info -o "$TMP/why.json" "$@"
}

# assert_holder CONDITION FILTER EXPECTED: of the first holder that meets the condition.
assert_holder() {
	[[ $(jq -c "first(.holders[] | select($1)) | $2" "$TMP/why.json") == "$3" ]] ||
		fail "no holder with $1 has $2 = $3"$'\n'"$OUT"
}

# allocated_by FUNCTION [MIN_SIZE]: the address of one of that function's objects.
allocated_by() {
	query samples 1 "min_size=${2:-1}" | grep -E "\"site\":[^}]*\"$1[\".]|\"type\":\"object\"" | jq -rs '
		[.[] | select(.type == "stack").id] as $stacks |
		first(.[] | select(.type == "object" and (.stack | IN($stacks[])))).address'
}

test_why_names_the_root() {
	# Loaded first, the fixture has an object that the detector does not track.
	modprobe acct_shapes
	load_detector
	plugged fixture shapes variable
	why --all "$(printf '%#x' $(($(noted) + 100)))"
	assert_matches "$OUT" "^$(noted) .*It is referenced, through this chain:"
	assert_matches "$OUT" "the variable chain_head \[acct_shapes\].*from make_parent.*offset 8 of 0x.*-> $(noted) "
	assert_holder '.variable == "chain_head"' '[.kind, .module, (.links[] | .holder, .offset)]' \
		'["module","acct_shapes","symbol",0,"object",8]'
	plugged fixture shapes stack
	why --all "$(noted)"
	assert_contains "$OUT" 'the stack of task "acct_sleeper"'
	plugged fixture shapes elder
	why --all "$(noted)"
	assert_holder '.variable == "elder"' '.links[1] | [.holder, .cache, .offset]' '["cache","acct_node",8]'
}

test_why_lists_the_leaks_that_point_to_a_leak() {
	local address id
	load_detector
	modprobe acct_shapes
	for _ in {1..20}; do fixture shapes tree; done
	ctl 1 report --no-debug-info -f json
	address=$(jq -r '[.leaks[] | select(.site.symbol == "make_child").objects[].points_to[]?][0]' "$TMP/out")
	id=$(jq -r 'first(.leaks[] | select(.site.symbol == "make_parent")).fingerprint' "$TMP/out")
	ctl 0 why "$address"
	assert_matches "$OUT" 'These leaked objects point to it:.*  offset 0 of 0x[0-9a-f]+ \(512 bytes.* in make_child \[acct_shapes\]'
	why "$id"
	assert_matches "$OUT" 'make_parent.*It is leaked, and no other leak points to it.'
	ctl 2 why 0x1000
	assert_contains "$ERR" 'no tracked object contains 0x1000'
	ctl 2 why 0123456789abcdef
	assert_contains "$ERR" 'none has the id 0123456789abcdef'
}

test_why_finds_the_head_of_a_list_and_leaks_that_point_into_a_module() {
	local entry clues='[.leaks[] | select(.site.symbol == "lose_requests").points_into[] | [.at, .symbol, .module, .unloaded]]'
	load_detector
	modprobe acct_holders
	fixture holders list requests
	entry=$(printf '%#x' $((~$(</sys/module/acct_holders/parameters/inverted))))
	why --all "$entry"
	assert_holder '.variable == "entries"' '[.module, (.links[] | .listed, .into)]' '["acct_holders",true,40]'
	assert_holder '.kind == "leak"' '[.name, .objects]' '["lose_requests",1]'

	ctl 1 report --no-debug-info -o "$TMP/live.json"
	assert_contains "$OUT" 'points to  request_names [acct_holders], from offset 16'
	assert_json "$clues" '[[8,"lose_requests","acct_holders",null],[16,"request_names","acct_holders",null]]' "$TMP/live.json"
	ctl 1 report "$TMP/live.json" -f json
	assert_json "$clues" "$(jq -c "$clues" "$TMP/live.json")"

	# The next module may well be given the same addresses.
	rmmod acct_holders
	modprobe acct_shapes
	why "$(jq -r 'first(.leaks[] | select(.site.symbol == "lose_requests")).fingerprint' "$TMP/live.json")"
	assert_contains "$OUT" 'At offset 8 it points into a module: lose_requests [acct_holders], since unloaded'
	assert_contains "$OUT" 'At offset 16 it points into a module: somewhere in [acct_holders], since unloaded'
}

test_why_leads_from_a_namespace_to_a_process_that_is_older_than_the_detector() {
	local pid id
	mkfifo "$TMP/go" "$TMP/done"
	# Six times: unshare(CLONE_NEWNET), open a socket as descriptor 40 and up, and setns() back.
	# shellcheck disable=SC2016 # Perl expands these
	perl -MPOSIX -e '$0 = "keeper"; open my $home, "<", "/proc/self/ns/net"; open my $go, "<", shift;
		for (40..45) { syscall(272, 0x40000000) == 0 or die $!; socket my $s, 2, 2, 0 or die $!;
			dup2(fileno $s, $_); syscall(308, fileno $home, 0) == 0 or die $! }
		open my $done, ">", shift; close $done; sleep' "$TMP/go" "$TMP/done" &
	pid=$!
	load_detector
	: >"$TMP/go"
	: <"$TMP/done"

	why "$(allocated_by copy_net_ns 2048)"
	assert_contains "$OUT" 'It is a struct net.'
	# It looks no further if the shortest chain is from a module.
	jq -e '.links[0].module' "$TMP/why.json" >/dev/null || assert_contains "$OUT" 'It is also held by '

	ctl 0 allocinfo --by stack --no-debug-info -f prometheus
	id=$(sed -n 's/^kmemleak_live_bytes{site="copy_net_ns.*fingerprint="\([0-9a-f]*\)".*/\1/p' "$TMP/out" | sed -n 1p)
	why --all "$id"
	assert_matches "$OUT" "Held by process \"keeper\" \(pid $pid\), through fd 4[0-5] \(\"socket:"
	assert_json '.holders[0] | [.comm, .count > 2, ([.fd, .alike[].fd] - [range(40; 46)])]' '["keeper",true,[]]' "$TMP/why.json"
	# The last is a udp_sock, or only a sock where its cache is merged with another.
	assert_holder '.kind == "fd"' '[.links[1:4][].member | sub(".*__sk_common"; "")]' '["private_data","sk",".skc_net.net"]'
}

test_why_names_a_mount_and_a_cgroup() {
	if ! mountpoint -q /sys/fs/cgroup; then
		mount -t cgroup2 none /sys/fs/cgroup
		defer umount /sys/fs/cgroup
	fi
	load_detector
	mkdir "$TMP/point" /sys/fs/cgroup/held
	defer rmdir /sys/fs/cgroup/held
	mount -t tmpfs none "$TMP/point"
	defer umount "$TMP/point"
	why --all "$(allocated_by shmem_fill_super 128)"
	assert_holder '.kind == "mount"' '[.name, .path]' "[\"tmpfs\",\"$TMP/point\"]"
	why --all "$(allocated_by psi_cgroup_alloc)"
	assert_contains "$OUT" 'Held by the cgroup "/sys/fs/cgroup/held"'
}
