# SPDX-License-Identifier: GPL-2.0

# The kernel to build for, and where the output goes.
KDIR ?= /lib/modules/$(shell uname -r)/build
O ?= build
# `kernel` builds on that kernel's own Rust, and `stand-in` without it. By default it is used where
# KDIR has its metadata, or KSOURCE is given.
RUNTIME ?=
# The kernel's source, as a directory or an archive, to make that metadata from.
KSOURCE ?=
# y: build for a series of Linux that the detector has not been tested on.
UNTESTED ?= n
# y: stay off unless kmemleak=on is given at boot or to modprobe.
DEFAULT_OFF ?= n
CARGO ?= cargo

output := $(abspath $(O))
CARGO_TARGET_DIR ?= $(output)/cargo

choices = RUNTIME='$(runtime)' KSOURCE='$(KSOURCE)' UNTESTED='$(UNTESTED)'
runtime := $(or $(RUNTIME),$(shell KSOURCE='$(KSOURCE)' RUSTC='$(RUSTC)' scripts/kbuild/runtime $(KDIR)))
# Others' Rust gets the kernel's own, and C needs none.
ifeq ($(MAKECMDGOALS),external)
$(if $(DIR),,$(error make external needs DIR, the directory of a Kbuild file))
runtime := $(shell scripts/kbuild/has-rust $(DIR) && echo kernel || echo stand-in)
UNTESTED := y
endif

# The tree that modules are built against: KDIR, or one made from it that has the Rust metadata.
# An update can change a kernel and keep its name, so the latter is named by content.
kernel := $(if $(filter-out kernel,$(runtime))$(wildcard $(KDIR)/rust/libkernel.rmeta),$(KDIR),$(output)/kernel/$(shell \
	cat $(KDIR)/.config $(KDIR)/Module.symvers $(KDIR)/vmlinux 2>/dev/null | sha256sum | cut -c1-12))

# kbuild SOURCE,OUTPUT. Modules must be built by the compiler that built the kernel, and carry its
# release name.
kbuild = KMEMLEAK_DIR=$(CURDIR) MAKE='$(MAKE)' scripts/kbuild/kbuild $(kernel) $(1) $(2) \
	$(shell scripts/kbuild/kernel-settings $(KDIR))

# Variables given to this Makefile, O above all, mean other things to Kbuild.
MAKEOVERRIDES := $(filter-out O=% KDIR=%,$(MAKEOVERRIDES))
unexport O

.PHONY: all modules tools kernel external demo clean

all: modules tools

modules: kernel
	+@KMEMLEAK_PARTS='Kbuild include runtime samples scripts/kbuild src' $(call kbuild,$(CURDIR),$(output)) \
		KMEMLEAK_RUNTIME=$(runtime) KMEMLEAK_DEFAULT_OFF=$(DEFAULT_OFF)

kernel:
	@$(choices) scripts/kbuild/check-kernel $(KDIR) $(kernel)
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
	+@$(call kbuild,$(abspath $(DIR)),$(abspath $(or $(DIR_OUTPUT),$(DIR)))) \
		NOSTDINC_FLAGS="-nostdinc -I$(CURDIR)/include"

demo:
	@KMEMLEAK_NO_TOOLS=1 scripts/vm -- scripts/demo

-include tests/tests.mk tests/bench/bench.mk packaging/packaging.mk

clean:
	rm -rf $(output)
