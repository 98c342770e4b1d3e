# SPDX-License-Identifier: GPL-2.0-only
#
# make KERNEL_SRC=DIR OUTPUT=DIR
#
# The harness comes from the kernel's source tree, which need not be built.

ifeq ($(KERNEL_SRC),)
$(error Set KERNEL_SRC to a kernel source tree, which holds kselftest_harness.h)
endif

OUTPUT ?= .
UAPI := ../../fs/uapi

CFLAGS ?= -O2
override CFLAGS += -Wall -Werror -D_GNU_SOURCE -I$(UAPI) -I$(KERNEL_SRC)/tools/testing/selftests

$(OUTPUT)/amfs_abi_test: amfs_abi_test.c $(UAPI)/amfs.h
	$(CC) $(CFLAGS) $(LDFLAGS) -o $@ $<
