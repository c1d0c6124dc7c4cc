# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# The benchmark's arithmetic and options. Its figures are for `make bench` to judge.

test_verdicts_follow_from_the_samples() {
	scripts/toolchain cargo test --locked --manifest-path tests/bench/Cargo.toml
}

test_unknown_names_are_refused() {
	assert_fails "no load is called 'pear'" tests/bench/run --load pair,pear
	assert_fails "no detector is called 'ours:depth'" tests/bench/run --detector ours:depth
	assert_fails "not 'debug'" tests/bench/run --kernel debug
	assert_fails "--load needs a value" tests/bench/run --load
}
