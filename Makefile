# SPDX-License-Identifier: GPL-2.0

# The kernel to build for, and where the output goes.
KDIR ?= /lib/modules/$(shell uname -r)/build
O ?= build
# That kernel's source, as a directory or an archive. It is needed only if KDIR lacks the Rust
# metadata, and Debian's linux-source package is found without it.
KSOURCE ?=
# y: stay off unless kmemleak=on is given at boot or to modprobe.
DEFAULT_OFF ?= n
CARGO ?= cargo

output := $(abspath $(O))
CARGO_TARGET_DIR ?= $(output)/cargo

# The tree that modules are built against: KDIR, or one made from it that has the Rust metadata.
# An update can change a kernel and keep its name, so the latter is named by content.
kernel := $(if $(wildcard $(KDIR)/rust/libkernel.rmeta),$(KDIR),$(output)/kernel/$(shell \
	cat $(KDIR)/.config $(KDIR)/Module.symvers $(KDIR)/vmlinux 2>/dev/null | sha256sum | cut -c1-12))
# Modules must be built by the compiler that built the kernel, and carry its release name.
kbuild = $(MAKE) -C $(kernel) $(shell scripts/kbuild/kernel-settings $(KDIR)) \
	KMEMLEAK_DIR=$(CURDIR) KMEMLEAK_DEFAULT_OFF=$(DEFAULT_OFF)

# Variables given to this Makefile, O above all, mean other things to Kbuild.
MAKEOVERRIDES := $(filter-out O=% KDIR=%,$(MAKEOVERRIDES))
unexport O

.PHONY: all modules tools kernel external demo clean

all: modules tools

modules: kernel
	+$(kbuild) M=$(CURDIR) MO=$(output) modules

kernel:
	@KSOURCE='$(KSOURCE)' scripts/kbuild/check-kernel $(KDIR) $(kernel)
	+@test -f $(kernel)/Module.symvers || scripts/rust-metadata $(KDIR) \
		"$$(KSOURCE='$(KSOURCE)' scripts/kbuild/find-source $(KDIR))" $(kernel)

# kmemleakctl, with its manual and completions, in $(O)/tools.
tools:
	@command -v $(CARGO) >/dev/null || \
		{ echo "kmemleak: kmemleakctl needs cargo. 'make modules' builds the detector alone." >&2; exit 1; }
	$(CARGO) build --release --locked --package kmemleakctl --target-dir $(CARGO_TARGET_DIR)
	packaging/stage-tools $(CARGO_TARGET_DIR)/release/kmemleakctl $(output)/tools

# Another Kbuild directory, with its calls to the annotation API connected.
external: kernel
	+$(kbuild) M=$(abspath $(DIR)) MO=$(abspath $(DIR_OUTPUT)) \
		NOSTDINC_FLAGS="-nostdinc -I$(CURDIR)/include" modules

demo:
	@KMEMLEAK_NO_TOOLS=1 scripts/vm -- scripts/demo

-include tests/tests.mk tests/bench/bench.mk packaging/packaging.mk

clean:
	rm -rf $(output)
