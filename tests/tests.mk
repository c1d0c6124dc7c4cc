# SPDX-License-Identifier: GPL-2.0

# More arguments for tests/run, such as TESTS="--series 6.12" or TESTS=commands.
TESTS ?=
TEST_JOBS ?= $(shell nproc)

.PHONY: test test-custom test-long accuracy lint

test:
	@tests/run --jobs $(TEST_JOBS) --kernels prebuilt $(TESTS)

test-custom:
	@tests/run --jobs $(TEST_JOBS) --kernels custom $(TESTS)

test-long:
	@tests/run --jobs $(TEST_JOBS) --suite long $(TESTS)

accuracy:
	@tests/accuracy

lint:
	@tests/lint

include tests/soak/soak.mk
