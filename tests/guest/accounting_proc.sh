# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# /proc/allocinfo, its ioctls and vm.mem_profiling behave as Linux's do.
#
# modules: tests/fixtures/accounting

. tests/fixtures/accounting/helpers.sh

PROFILING=/proc/sys/vm/mem_profiling

start() {
	load_detector "$@"
	modprobe acct_ways
	fixture ways take
}

test_file_has_the_format_of_version_2() {
	local lines
	start
	cat /proc/allocinfo >"$TMP/table"
	mapfile -t lines <"$TMP/table"
	assert_eq "${lines[0]}" 'allocinfo - version: 2.0'
	assert_eq "${lines[1]}" '#     <size>  <calls> <tag info>'
	assert_eq "$(tail -n +3 "$TMP/table" | grep -vE '^[ 0-9]{11}[0-9] [ 0-9]{7}[0-9] [^ :]+:0 (\[\w+\] )?func:[^ ]+ $')" '' 'odd rows'
	assert_matches "$(sort -g /proc/allocinfo | tail | numfmt --to=iec)" \
		' 66M +11 take_kvmalloc_big\+0x[0-9a-f]+:0 \[acct_ways\] func:take_kvmalloc_big'
	assert_eq "$(stat -c %a /proc/allocinfo)" 400 mode
	rmmod acct_ways "$DETECTOR"
	[[ ! -e /proc/allocinfo && ! -e $PROFILING ]] || fail 'the files outlive the module'
}

# source: 7.3
test_ioctls_filter_the_same_rows() {
	local ioctls=$TMP/ioctls all row id
	gcc -o "$ioctls" "$FIXTURES/ioctls.c"
	start
	all=$("$ioctls" rows module acct_ways)
	assert_eq "$(sort <<<"$all")" "$(awk '$4 == "[acct_ways]" { $1 = $1; print }' /proc/allocinfo | sort)" rows
	assert_eq "$("$ioctls" rows module acct_ways pos 3)" "$(tail -n +4 <<<"$all")" 'rows from the fourth'

	row=$("$ioctls" rows function take_large)
	assert_matches "$row" '^360448 11 (take_large\+0x[0-9a-f]+):0 \[acct_ways\] func:take_large$'
	assert_eq "$("$ioctls" rows file "${BASH_REMATCH[1]}" line 0)" "$row" 'by file and line'
	assert_eq "$("$ioctls" rows module acct_ways min 360448 max 360448)" "$row" 'by size'
	assert_eq "$("$ioctls" rows function take_large inaccurate 0)" "$row" 'accurate rows'
	assert_eq "$("$ioctls" rows inaccurate 1)$("$ioctls" rows line 7)$("$ioctls" rows pos 999999)" '' 'no rows'

	assert_fails 'Invalid argument' "$ioctls" rows mask 128
	assert_fails 'Invalid argument' "$ioctls" rows min 2 max 1
	assert_fails 'Bad address' "$ioctls" raw 0x8008A600
	assert_fails 'Inappropriate ioctl' "$ioctls" raw 0x8008A67f

	id=$("$ioctls" id)
	assert_eq "$("$ioctls" id)" "$id" 'content id'
	modprobe acct_load
	[[ $("$ioctls" id) != "$id" ]] || fail 'loading a module kept the content id'
}

test_sampled_rows_are_marked() {
	start sample=2
	assert_matches "$(grep -F '[acct_ways]' /proc/allocinfo)" 'func:take_[a-z_]+ accurate:no '
	assert_eq "$(tail -n +3 /proc/allocinfo | grep -v ' accurate:no $')" '' 'unmarked rows'
}

test_profiling_can_pause_while_leaks_are_still_found() {
	start
	modprobe acct_shapes
	assert_eq "$(<$PROFILING)" 1
	echo 0 >$PROFILING
	plugged fixture shapes other
	fixture ways release take
	read_rows acct_ways
	assert_row take_kmalloc 0 0
	assert_row take_page 0 0
	scan 2
	assert_leaks 1 acct_shapes

	echo 1 >$PROFILING
	fixture ways release take
	read_rows acct_ways
	assert_row take_kmalloc $((128 * EACH)) $EACH
	assert_row take_page $((4096 * EACH)) $EACH
	assert_fails 'Invalid argument' sysctl vm.mem_profiling=2
}

# append: sysctl.vm.mem_profiling=never
test_never_at_boot_leaves_out_the_file() {
	load_detector
	modprobe acct_shapes
	[[ ! -e /proc/allocinfo ]] || fail '/proc/allocinfo exists'
	if echo 1 >$PROFILING; then fail 'profiling could be turned on'; fi
	assert_eq "$(<$PROFILING)" 0
	plugged fixture shapes other
	scan 2
	assert_leaks 1 acct_shapes
}

# The kernel charges these to a line within the wrapper or container, and per-CPU memory not at all
# if it is in the first chunk.
UNLIKE_THE_KERNEL='kstrdup|kasprintf|devm|charged|container_insert|percpu|ways_init'

# by_line FILE [theirs]: "file:line bytes calls" for the rows of acct_ways that hold something.
by_line() {
	awk -v skip="^func:(take_)?($UNLIKE_THE_KERNEL)$" -v theirs="${2:-}" -v each=$EACH '
		$4 != "[acct_ways]" || $1 == 0 || $5 ~ skip { next }
		# The kernel counts each page of a vmalloc area, and its array of pages, as a call.
		theirs && $5 ~ /take_(vmalloc|kvmalloc_big)/ { $1 = int($1 / each / 4104) * 4096 * each; $2 = each }
		{ sub(/.*\//, "", $3); bytes[$3] += $1; calls[$3] += $2 }
		END { for (line in bytes) print line, bytes[line], calls[line] }' "$1" | sort
}

# kernel: ref
# append: sysctl.vm.mem_profiling=1
# tools: yes
test_rows_agree_with_the_kernels_own_by_file_and_line() {
	start
	ctl 0 allocinfo --module acct_ways
	by_line /proc/allocinfo theirs >"$TMP/theirs"
	by_line "$TMP/out" >"$TMP/ours"
	diff "$TMP/theirs" "$TMP/ours"
	assert_at_least "$(wc -l <"$TMP/ours")" 30 'lines compared'

	read_rows acct_ways "$KMEMLEAK.d/allocinfo"
	assert_row take_kmalloc $((128 * EACH)) $EACH
	assert_eq "$(</proc/sys/vm/kmemleak_mem_profiling)" 1
}
