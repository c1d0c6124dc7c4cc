# SPDX-License-Identifier: GPL-2.0

# BENCH holds options, such as '--load pair --detector ours'; see tests/bench/run --help.
.PHONY: bench
bench:
	@tests/bench/run $(BENCH)

# The benchmark's program is a workspace of its own, so that it is built for speed.
.PHONY: lint-bench
lint: lint-bench
lint-bench:
	@scripts/toolchain sh -c 'cd tests/bench && cargo fmt --all --check && \
		cargo clippy --quiet --all-targets --locked -- -D warnings'
