# SPDX-License-Identifier: GPL-2.0

# The kernel to build for, and where the output goes.
KDIR ?= /lib/modules/$(shell uname -r)/build
O ?= build
# y: stay off unless kmemleak=on is given at boot or to modprobe.
DEFAULT_OFF ?= n

output := $(abspath $(O))
# Modules must be built by the compiler that built the kernel, and carry its release name.
kbuild = $(MAKE) -C $(KDIR) $(shell scripts/kbuild/kernel-settings $(KDIR)) \
	KMEMLEAK_DIR=$(CURDIR) KMEMLEAK_DEFAULT_OFF=$(DEFAULT_OFF)

# Variables given to this Makefile, O above all, mean other things to Kbuild.
MAKEOVERRIDES := $(filter-out O=% KDIR=%,$(MAKEOVERRIDES))
unexport O

.PHONY: modules external demo clean

modules:
	@scripts/kbuild/check-kernel $(KDIR)
	+$(kbuild) M=$(CURDIR) MO=$(output) modules

# Another Kbuild directory, with its calls to the annotation API connected.
external:
	+$(kbuild) M=$(abspath $(DIR)) MO=$(abspath $(DIR_OUTPUT)) \
		NOSTDINC_FLAGS="-nostdinc -I$(CURDIR)/include" modules

demo:
	@scripts/vm -- scripts/demo

-include tests/tests.mk tests/bench/bench.mk packaging/packaging.mk

clean:
	rm -rf $(output)
