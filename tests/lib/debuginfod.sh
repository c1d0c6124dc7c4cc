# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# A debuginfod server on the guest's loopback. No other is ever asked.

unset DEBUGINFOD_URLS

# The client remembers a miss, so each try has a new cache.
is_served() {
	DEBUGINFOD_CACHE_PATH=$(mktemp -d -p "$TMP") debuginfod-find debuginfo "$1"
}

# serve_debug_info DIRECTORY BUILD_ID: returns once the server, which is $!, has that.
serve_debug_info() {
	ip link set lo up
	debuginfod -p 8002 -d "$TMP/index" -c 1 -F "$1" >"$TMP/server.log" 2>&1 &
	export DEBUGINFOD_URLS=http://127.0.0.1:8002 DEBUGINFOD_CACHE_PATH=$TMP/cache
	eventually 120 is_served "$2"
}
