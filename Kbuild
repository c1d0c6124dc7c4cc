# SPDX-License-Identifier: GPL-2.0

# A kernel with its own kmemleak owns that name, even while it is turned off.
detector := $(if $(CONFIG_DEBUG_KMEMLEAK),kmemleak_rs,kmemleak)

obj-m += $(detector).o samples/
$(detector)-y := src/kmemleak_main.o \
	$(addprefix src/sys/glue/,cpu.o files.o memory.o modules.o probes.o read.o unwind.o worker.o)

# The glue runs inside ftrace's callbacks.
ccflags-remove-y := $(CC_FLAGS_FTRACE)

export KMEMLEAK_OUTPUT := $(abspath $(obj))
rustflags-y += $(if $(filter y,$(KMEMLEAK_DEFAULT_OFF)),--cfg default_off)

# An overflow check ends in BUG(). A wrong count does a running machine less harm than that,
# so only a kernel that is meant for finding faults keeps the checks.
RUSTFLAGS_src/kmemleak_main.o += $(if $(CONFIG_RUST_DEBUG_ASSERTIONS),,-Coverflow-checks=n)

# The kernel's usual scheme spells out every type argument. A name of more than 255 characters in
# /proc/kallsyms crashes bcc's libbpf-tools, and the kernel itself keeps only 511.
RUSTFLAGS_src/kmemleak_main.o += -Csymbol-mangling-version=legacy

generated := glue.rs constants.rs layout.rs
targets += $(generated) $(addprefix src/sys/glue/,constants.s layout.o layout_rcu.o)
$(obj)/src/kmemleak_main.o: $(addprefix $(obj)/,$(generated))

quiet_cmd_glue = BINDGEN $@
      cmd_glue = $(BINDGEN) $< -o $@ --rust-target 1.85 --use-core --ctypes-prefix kernel::ffi \
	--no-layout-tests --no-doc-comments --with-derive-default --no-prepend-enum-name \
	--allowlist-item '(kml|KML)_.*' -- -std=gnu11 -funsigned-char
$(obj)/glue.rs: $(src)/src/sys/glue/glue.h FORCE
	$(call if_changed,glue)

# What the kernel's headers define, extracted as asm-offsets.h is.
quiet_cmd_constants = GEN     $@
      cmd_constants = sed -n 's/.*"->\([A-Z_]*\) [$$]*\([0-9-]*\) .*/pub(crate) const \1: usize = \2_isize as usize;/p' $< >$@
$(obj)/constants.rs: $(obj)/src/sys/glue/constants.s FORCE
	$(call if_changed,constants)

# What they do not: the allocators' private structures. These come from the
# kernel's source where it is at hand, and otherwise from its BTF.
ifneq ($(and $(if $(CONFIG_DEBUG_INFO_BTF),,y),$(wildcard $(srctree)/mm/slub.c)),)
layout-types := $(addprefix $(obj)/src/sys/glue/,layout.o layout_rcu.o)
CFLAGS_src/sys/glue/layout.o := -g -w -UMODULE -I$(srctree)/mm
CFLAGS_src/sys/glue/layout_rcu.o := $(CFLAGS_src/sys/glue/layout.o)
else
layout-types := $(firstword $(wildcard $(objtree)/vmlinux) \
	$(if $(filter $(KERNELRELEASE),$(shell uname -r)),$(wildcard /sys/kernel/btf/vmlinux)))
endif

quiet_cmd_layout = PAHOLE  $@
      cmd_layout = PAHOLE=$(PAHOLE) $< "$(layout-types)" >$@
$(obj)/layout.rs: $(src)/scripts/kbuild/layout $(layout-types) FORCE
	$(call if_changed,layout)
