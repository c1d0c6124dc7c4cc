# SPDX-License-Identifier: GPL-2.0
#
# Part of Kbuild: how rustc must generate code for this kernel, where that is on the stand-in.

base-target := x86_64-unknown-none
codegen-y := -Ccode-model=kernel -Cno-redzone=y -Zplt=yes

# A table of jumps needs an indirect branch, which these two make slow or forbid.
ifneq ($(CONFIG_X86_KERNEL_IBT)$(CONFIG_MITIGATION_RETPOLINE),)
codegen-y += $(if $(call rustc-has,C,jump-tables),-Cjump-tables=n,-Zno-jump-tables)
endif
codegen-$(CONFIG_X86_KERNEL_IBT) += -Zcf-protection=branch
target-features-$(CONFIG_MITIGATION_RETPOLINE) += $(addprefix retpoline-,external-thunk indirect-branches indirect-calls)
codegen-$(CONFIG_MITIGATION_RETHUNK) += -Zfunction-return=thunk-extern
target-features-$(CONFIG_MITIGATION_SLS) += harden-sls-ret harden-sls-ijmp
codegen-$(CONFIG_CALL_PADDING) += -Zpatchable-function-entry=$(CONFIG_FUNCTION_PADDING_BYTES),$(CONFIG_FUNCTION_PADDING_BYTES)
