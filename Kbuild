# SPDX-License-Identifier: GPL-2.0

# A kernel with its own kmemleak owns that name, even while it is turned off.
detector := $(if $(CONFIG_DEBUG_KMEMLEAK),kmemleak_rs,kmemleak)
stand-in := $(filter stand-in,$(or $(KMEMLEAK_RUNTIME),$(if $(CONFIG_RUST),,stand-in)))

crates := src/kmemleak_main.o samples/kmemleak_test.o
glue := $(addprefix src/sys/glue/,cpu.o devices.o files.o memory.o modules.o probes.o read.o spares.o specimens.o \
		watchpoints.o worker.o) \
	$(addprefix src/sys/arch/$(SRCARCH)/,machine.o unwind.o)

obj-m += $(detector).o samples/kmemleak-test.o
$(detector)-y := src/kmemleak_main.o $(glue) $(if $(stand-in),runtime/helpers.o)
samples/kmemleak-test-y := samples/kmemleak_test.o $(if $(stand-in),samples/helpers.o)

ccflags-y += -iquote $(obj) -iquote $(src)/src/sys -iquote $(src)/src/sys/arch/$(SRCARCH)
# The glue runs inside ftrace's callbacks.
ccflags-remove-y := $(CC_FLAGS_FTRACE)

export KMEMLEAK_OUTPUT := $(abspath $(obj))
rustflags-y += @$(obj)/features.cfg $(if $(filter y,$(KMEMLEAK_DEFAULT_OFF)),--cfg default_off)

# An overflow check ends in BUG(). A wrong count does a running machine less harm than that,
# so only a kernel that is meant for finding faults keeps the checks.
overflow-checks := $(if $(CONFIG_RUST_DEBUG_ASSERTIONS)$(CONFIG_KASAN),y,n)

# The kernel's usual scheme spells out every type argument. A name of more than 255 characters in
# /proc/kallsyms crashes bcc's libbpf-tools, and the kernel itself keeps only 511.
RUSTFLAGS_src/kmemleak_main.o += -Coverflow-checks=$(overflow-checks) -Csymbol-mangling-version=legacy

compat := src/sys/compat
generated := glue.rs constants.rs layout.rs percpu.rs
targets += $(generated) features.h features.cfg btf-percpu \
	$(addprefix $(compat)/,constants.s layout.o layout_rcu.o)
$(obj)/src/kmemleak_main.o: $(addprefix $(obj)/,$(generated))
$(addprefix $(obj)/,$(crates)): $(obj)/features.cfg
$(addprefix $(obj)/,$(glue) $(compat)/constants.s): $(obj)/features.h

# What this kernel has, for C and for Rust.
quiet_cmd_features = PROBE   $@
      cmd_features = $(src)/scripts/kbuild/features $< $(objtree) \
	"$(if $(stand-in),,$(objtree)/rust/libkernel.rmeta)" $(CC) $(c_flags) >$@
$(obj)/features.h: $(src)/$(compat)/features.c $(src)/scripts/kbuild/features $(src)/scripts/kbuild/series \
		$(objtree)/Module.symvers $(objtree)/.config FORCE
	$(call if_changed,features)

quiet_cmd_cfg = GEN     $@
      cmd_cfg = sed -n 's/^.define \([A-Z_]*\) 1$$/--cfg=\1/p' $< >$@
$(obj)/features.cfg: $(obj)/features.h FORCE
	$(call if_changed,cfg)

# Not every machine has rustfmt, and the output must be the same on all.
bindgen-flags := --formatter none --use-core --no-layout-tests --no-doc-comments --with-derive-default \
	$(if $(shell $(BINDGEN) --version | grep ' 0\.\(6[0-9]\|70\)\.'),,--rust-target 1.85)

quiet_cmd_glue = BINDGEN $@
      cmd_glue = $(BINDGEN) $< -o $@ $(bindgen-flags) --ctypes-prefix kernel::ffi --no-prepend-enum-name \
	$(foreach kind,function type var,--allowlist-$(kind) '(kml|KML)_.*') -- -std=gnu11 -funsigned-char
$(obj)/glue.rs: $(src)/src/sys/glue/glue.h FORCE
	$(call if_changed,glue)

# What the kernel's headers define, extracted as asm-offsets.h is.
quiet_cmd_constants = GEN     $@
      cmd_constants = sed -n 's/.*"->\([A-Z_]*\) [$$]*\([0-9-]*\) .*/pub(crate) const \1: usize = \2_isize as usize;/p' $< >$@
$(obj)/constants.rs: $(obj)/$(compat)/constants.s FORCE
	$(call if_changed,constants)

# What they do not: the allocators' private structures. These come from the
# kernel's source where it is at hand, and otherwise from its BTF.
image := $(firstword $(wildcard $(objtree)/vmlinux) \
	$(if $(filter $(KERNELRELEASE),$(shell uname -r)),$(wildcard /sys/kernel/btf/vmlinux)))
ifneq ($(and $(if $(CONFIG_DEBUG_INFO_BTF),,y),$(wildcard $(srctree)/mm/slub.c)),)
layout-types := $(addprefix $(obj)/$(compat)/,layout.o layout_rcu.o)
CFLAGS_$(compat)/layout.o := -g -w -UMODULE -I$(srctree)/mm
CFLAGS_$(compat)/layout_rcu.o := $(CFLAGS_$(compat)/layout.o) -I$(srctree)/kernel/rcu \
	$(if $(shell grep -l 'struct kfree_rcu_cpu' $(srctree)/mm/slab_common.c),,-DKFREE_RCU_IN_TREE_C)
else
layout-types := $(image)
endif

quiet_cmd_layout = PAHOLE  $@
      cmd_layout = PAHOLE=$(PAHOLE) $< "$(layout-types)" >$@
$(obj)/layout.rs: $(src)/scripts/kbuild/layout $(layout-types) FORCE
	$(call if_changed,layout)

host-rustc = $(RUSTC_OR_CLIPPY) --edition=2021 -Clinker=$(firstword $(filter-out ccache,$(CC))) $(KRUSTFLAGS)

quiet_cmd_tool = RUSTC   $@
      cmd_tool = $(host-rustc) --crate-name=btf_percpu -o $@ $<
$(obj)/btf-percpu: $(src)/scripts/kbuild/btf_percpu.rs FORCE
	$(call if_changed,tool)

quiet_cmd_percpu = GEN     $@
      cmd_percpu = NM=$(NM) OBJCOPY=$(OBJCOPY) $< $(obj) "$(image)" >$@
$(obj)/percpu.rs: $(src)/scripts/kbuild/percpu $(obj)/features.h $(obj)/btf-percpu $(image) FORCE
	$(call if_changed,percpu)

ifneq ($(stand-in),)
include $(src)/runtime/stand-in.mk
endif
