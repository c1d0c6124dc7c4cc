# SPDX-License-Identifier: GPL-2.0
#
# Installing. These build nothing, so that root neither needs the compilers nor owns the output.

PREFIX ?= /usr/local
DESTDIR ?=
# A private key and its certificate, to sign the modules with as they are installed.
SIGN_KEY ?=
SIGN_CERT ?=

installer = DESTDIR='$(DESTDIR)' PREFIX='$(PREFIX)' SIGN_KEY='$(SIGN_KEY)' SIGN_CERT='$(SIGN_CERT)' \
	packaging/install

.PHONY: install install-modules install-tools install-initramfs uninstall deb test-install

install:
	@$(installer) $(output) modules tools

install-modules install-tools install-initramfs: install-%:
	@$(installer) $(output) $*

uninstall:
	@$(installer) --remove

deb:
	@mkdir -p $(output)/deb
	@scripts/toolchain --package debhelper --package dh-dkms --package build-essential \
		packaging/build-debs $(output)/deb

# The systems that the tests made stay behind after a failure, to be looked at.
test-install:
	@tests/run --suite install $(TESTS)
	@tests/install/machine remove
