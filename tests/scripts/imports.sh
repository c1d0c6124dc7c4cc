# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# The check that imports between the module's folders point one way.
#
# boot: vm

# assert_refused FILE LINE MESSAGE
assert_refused() {
	rm -rf "$TMP/src"
	cp -r src "$TMP/src"
	mkdir -p "$(dirname "$TMP/src/$1")"
	echo "$2" >>"$TMP/src/$1"
	assert_fails "$1: $3" tests/lib/check-imports "$TMP/src"
}

test_import_that_points_back_is_refused_however_it_is_written() {
	tests/lib/check-imports src
	assert_refused store/mod.rs 'use crate::hooks::Hooks;' 'store must not use hooks'
	assert_refused store/pool.rs 'use super::super::scan;' 'store must not use scan'
	assert_refused store/mod.rs 'use super::scan;' 'store must not use scan'
	assert_refused sys/cpu.rs $'use crate::{\n engine::{a, b},\n store::Store};' 'sys must not use store'
	assert_refused scan/pass.rs 'fn f() { crate::hooks::g() }' 'scan must not use hooks'
	assert_refused budget.rs 'use crate::*;' 'budget must not use *'
	assert_refused novel/mod.rs '' 'novel is in no layer'
}
