# SPDX-License-Identifier: GPL-2.0

.PHONY: soak

# SOAK_KERNELS and SOAK_CPUS narrow it down; see docs/robustness.md.
soak:
	@tests/soak/run --jobs=$(TEST_JOBS) $(TESTS)
