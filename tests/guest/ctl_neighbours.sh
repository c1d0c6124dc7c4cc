# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# kmemleakctl with other people's programs: a debuginfod server, pprof and SVG renderers.
#
# modules: tests/fixtures/accounting
# tools: yes
# packages: jq debuginfod golang-go librsvg2-bin cairosvg
# suite: long
# boot: report

. tests/fixtures/accounting/helpers.sh
. tests/lib/debuginfod.sh

leak() {
	load_detector
	modprobe acct_shapes
	plugged fixture shapes plain plain tree
	scan 2
	LINE="acct_shapes.c:$(line_of 'line: inlined' acct_shapes.c)"
}

test_debug_info_comes_from_a_debuginfod_server_and_then_from_the_cache() {
	local file id server
	leak
	file=$(modinfo -n acct_shapes)
	mkdir "$TMP/served"
	cp "$file" "$TMP/served"
	objcopy --strip-debug "$file" "$TMP/stripped.ko"
	mount --bind "$TMP/stripped.ko" "$file"
	defer umount "$file"
	ctl 1 report -o "$TMP/saved.json"
	assert_lacks "$OUT$ERR" "$LINE"
	assert_lacks "$ERR" debuginfod
	id=$(jq -r .build_ids.acct_shapes "$TMP/saved.json")
	assert_contains "$(readelf -n "$file")" "Build ID: $id"
	report >"$TMP/saved.txt"

	serve_debug_info "$TMP/served" "$id"
	server=$!
	ctl 1 report --no-scan
	assert_contains "$OUT" "$LINE in inlined_helper"
	ctl 1 report "$TMP/saved.txt"
	assert_matches "$ERR" 'debuginfod gave nothing for [^:]*acct_shapes: no build ID is known'
	ctl 1 report "$TMP/saved.txt" --build-id acct_shapes=0123456789abcdef
	assert_contains "$ERR" 'acct_shapes: no server in DEBUGINFOD_URLS has it'

	kill -STOP $server
	DEBUGINFOD_CACHE_PATH=$TMP/empty ctl 1 report "$TMP/saved.json" --debuginfod-timeout 1
	assert_contains "$ERR" 'acct_shapes: the time limit of 1 s ran out'
	kill -KILL $server
	wait $server || true
	DEBUGINFOD_CACHE_PATH=$TMP/empty ctl 1 report "$TMP/saved.json"
	assert_contains "$ERR" 'acct_shapes: Connection refused; check DEBUGINFOD_URLS'

	ctl 1 report "$TMP/saved.json"
	assert_contains "$OUT" "$LINE in inlined_helper"
	ctl 1 report "$TMP/saved.txt" --build-id "acct_shapes=$id"
	assert_contains "$OUT" "$LINE in inlined_helper"
}

pprof() {
	HOME=$TMP go tool pprof "$@" 2>&1
}

test_pprof_reads_the_profiles_of_report_and_allocinfo() {
	local top
	leak
	ctl 1 report -o "$TMP/leaks.pprof"
	top=$(pprof -top -lines -unit=B -tagfocus=role=^direct "$TMP/leaks.pprof")
	assert_contains "$top" 'Type: inuse_space'
	assert_matches "$top" "160B, [0-9.]+% of 1184B total.* 128B +[0-9.% ]+ 128B +[0-9.%]+ +inlined_helper [^ ]*$LINE \(inline\)"
	kmemleakctl allocinfo --by stack --module acct_shapes -f pprof >"$TMP/live"
	assert_matches "$(pprof -top -sample_index=inuse_objects "$TMP/live")" $'\n'" +2 +[0-9.% ]+ make_child"
}

test_flame_graph_has_its_colours_in_each_renderer() {
	local image
	ctl 1 report --no-debug-info tools/tests/data/current.txt -o "$TMP/graph.svg"
	rsvg-convert "$TMP/graph.svg" -o "$TMP/rsvg.png"
	cairosvg "$TMP/graph.svg" -o "$TMP/cairo.png"
	for image in rsvg cairo; do
		python3 - "$TMP/graph.svg" "$TMP/$image.png" <<'END'
import re, sys
from PIL import Image, ImageColor
image = Image.open(sys.argv[2]).convert('RGB')
boxes = re.findall(r'<rect x="(\S+)" y="(\S+)" width="(\S+)" .* fill="(\S+)"', open(sys.argv[1]).read())
assert len(boxes) == 6, boxes
for x, y, width, fill in boxes:
    seen = image.getpixel((int(float(x) + float(width) / 2), int(y) + 2))
    assert seen == ImageColor.getrgb(fill) and min(seen) > 80, (fill, seen)
END
	done
}
