# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# shellcheck disable=SC2034 # for those who source this

# Kernel messages that fail a test, for grep -P. The one exception is a fault in the kernel's unwind
# tables, which its function_graph tracer shows just as well; see docs/robustness.md.
SPLATS='WARNING:(?! stack going in the wrong direction\? at return_to_handler\+)'
SPLATS+='|BUG:|kernel BUG|Oops|Kernel panic|general protection|UBSAN:|rust_kernel: panicked'
SPLATS+='|INFO: task .* blocked|rcu.*: INFO:|INFO: trying to register|list_(add|del) corruption|BUG .*\(.*aint'

# Bad page, oops, warning and soft lock-up, in /proc/sys/kernel/tainted.
SPLAT_TAINTS=$((1 << 5 | 1 << 7 | 1 << 9 | 1 << 14))
