# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# What the kernel rightly keeps of its own modules does not fail `check`.
#
# modules: tests/fixtures/accounting
# tools: yes
# suite: long
# cpus: 1
# memory: 2G
# boot: own
# timeout: 1200

. tests/fixtures/accounting/helpers.sh

# spread COUNT REGEX: the names of so many modules, evenly spaced among those whose paths match.
spread() {
	grep -E "^kernel/($2)" "/lib/modules/$(uname -r)/modules.order" | grep -vE 'test|kunit|torture|inject' |
		sed 's,.*/,,; s/\.ko.*//' |
		awk -v count="$1" '{ name[NR] = $0 } END { for (i = 0; i < count; i++) print name[int(i * NR / count) + 1] }'
}

some_modules() {
	spread 45 'fs/[^n]'
	spread 65 net/
	spread 30 'drivers/(md|block|nvme|target)/'
	spread 10 'crypto|lib'
	spread 20 'drivers/net/[^/]*$'
	spread 60 'drivers/|sound/'
}

test_200_modules_are_loaded_and_unloaded_and_leave_nothing() {
	local batch
	# Some need hardware, and some cannot be unloaded.
	# shellcheck disable=SC2016 # the inner shell expands these
	local cycle='for name; do modprobe -q "$name" && modprobe -qr "$name" && echo "$name" >>"$0"; done; true'
	load_detector
	ip link set lo up
	some_modules | xargs -n 10 >"$TMP/batches"
	while read -ra batch; do
		ctl 0 check --no-debug-info -- sh -c "$cycle" "$TMP/cycled" "${batch[@]}" </dev/null
	done <"$TMP/batches"
	note "$(sort -u "$TMP/cycled" | wc -l) modules"
	assert_at_least "$(sort -u "$TMP/cycled" | wc -l)" 200 "modules that were loaded and unloaded"
	ctl 1 check -- sh -c "modprobe acct_shapes; echo page >$SHAPES/run; rmmod acct_shapes"
}
